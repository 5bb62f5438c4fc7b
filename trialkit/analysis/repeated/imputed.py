"""The analysis of outcomes completed by conditional means, with jackknife standard errors."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

from trialkit._labels import Label, counted, label_text, listing, quoted
from trialkit.analysis.adjusters.fixed import Unadjusted
from trialkit.analysis.adjusters.glm import GLM
from trialkit.analysis.adjusters.protocol import Adjuster, describe
from trialkit.analysis.data.visits import outcomes_in
from trialkit.analysis.endpoints.protocol import Summary
from trialkit.analysis.inference.contrasts import Effects
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.repeated import intercurrent
from trialkit.analysis.repeated.endpoint import AT_RANDOM_WORDS, OverVisits, VisitsFit
from trialkit.analysis.repeated.imputation import AT_RANDOM, STRATEGIES, Imputer
from trialkit.analysis.repeated.jackknife import Jackknife, arm_means, covariance_of
from trialkit.analysis.trial import Encoded, Floats, Integers, Measured, Notes
from trialkit.errors import DataError, option
from trialkit.tables import frames

_INFERENCE = {
    "jackknife": "the jackknife's standard error, and a normal reference distribution",
    "information-anchored": "the information-anchored standard error, which keeps the loss of "
    "information that missing at random implies, and a normal reference distribution",
}
_ASSUMED = (
    "were missing at random",
    "jumped to the means of {reference}",
    "followed the means of {reference} throughout",
    "changed as the means of {reference} did",
)
#: With more of its refits failing, a jackknife would describe only the easy patients.
_MOST_FAILING = 0.1
#: Roles in `measured`, which only a trial with columns for intercurrent events has.
STRATEGY, ONSET = "strategy", "first affected visit"


@attrs.frozen(kw_only=True)
class Imputed(OverVisits):
    variances: ClassVar[tuple[str, ...]] = tuple(_INFERENCE)

    missing_outcome: str
    reference: Label | None
    intercurrent_event: str | None
    intercurrent_visit: str | None
    strategies: tuple[tuple[str, str], ...] | None

    def event_columns(self) -> dict[str, str]:
        named = {
            "intercurrent event": self.intercurrent_event,
            "intercurrent visit": self.intercurrent_visit,
        }
        return {role: name for role, name in named.items() if name is not None}

    def columns(self) -> Mapping[str, str]:
        return {**super().columns(), **self.event_columns()}

    def read_events(
        self, columns: pd.DataFrame, measured: Measured, in_table: Sequence[Any], notes: Notes
    ) -> Measured:
        """Each patient's strategy and first affected visit, from their row of `event_columns`.

        `in_table` has all the visits, of which some may not be analyzed.
        """
        visits, outcomes = outcomes_in(measured)
        onset = intercurrent.after_last_outcome(outcomes)
        if self.intercurrent_visit is not None:
            onset = intercurrent.onsets_of(columns.iloc[:, -1], visits, in_table)
        strategy, had_event = STRATEGIES.index(self.missing_outcome) * (onset >= 0), onset >= 0
        if self.intercurrent_event is not None:
            given, default = self.strategies or (), self.missing_outcome
            strategy, had_event = intercurrent.strategies_of(
                columns.iloc[:, 0], given, default, notes
            )
            if self.intercurrent_visit is not None:
                intercurrent.check_agreement(had_event, onset, columns)
        if idle := int((had_event & (strategy != AT_RANDOM) & (onset == len(visits))).sum()):
            how = f" Give its visit with {option('intercurrent_visit')}"
            notes.remarks.append(
                f"For {counted(idle, 'patient')}, the intercurrent event is taken to come after "
                f"the last visit, and changes nothing.{how * (self.intercurrent_visit is None)}"
            )
        return {STRATEGY: 1.0 * strategy, ONSET: np.where(had_event, onset, float(len(visits)))}

    def assumptions(self, measured: Measured) -> tuple[Integers, Integers]:
        """Each patient's strategy and first affected visit. Without an event, it is at random."""
        outcomes = outcomes_in(measured)[1]
        onset = intercurrent.after_last_outcome(outcomes)
        strategy = np.full(len(onset), STRATEGIES.index(self.missing_outcome))
        if STRATEGY in measured:
            strategy, onset = (measured[role].astype(np.intp) for role in (STRATEGY, ONSET))
        return np.where(onset < outcomes.shape[1], strategy, AT_RANDOM), onset

    def default_adjuster(self, has_covariates: bool) -> Adjuster:
        """ANCOVA, under which imputing at random gives the mixed model's own estimate."""
        return GLM() if has_covariates else Unadjusted()

    def assumption(self, measured: Measured) -> str:
        strategy = self.assumptions(measured)[0]
        reference = "the control" if self.reference is None else label_text(self.reference)
        assumed = [
            f"{_ASSUMED[code].replace('{reference}', reference)} ({counted(count, 'patient')})"
            for code, count in enumerate(np.bincount(strategy).tolist())
            if code != AT_RANDOM and count
        ]
        event = "an intercurrent event" if self.event_columns() else "a patient's last visit"
        if not assumed:
            return super().assumption(measured)
        return (
            f"It was assumed that missing outcomes after {event} {', or '.join(assumed)}. Any "
            f"others were assumed to be {AT_RANDOM_WORDS}."
        )

    def fit(self, trial: Encoded, settings: Settings, notes: Notes) -> "ImputedFit":
        (strategy, onset), outcomes = (
            self.assumptions(trial.measured),
            outcomes_in(trial.measured)[1],
        )
        reference = (
            0 if self.reference is None else frames.find_label(self.reference, trial.arm_labels)
        )
        if reference is None:
            raise DataError(
                f"The reference {quoted(self.reference)} is not an arm. Set {option('reference')} "
                f"to one of {listing(trial.arm_labels)}."
            )
        after = (strategy != AT_RANDOM)[:, None] & (np.arange(outcomes.shape[1]) >= onset[:, None])
        if retrieved := int((after & ~np.isnan(outcomes)).sum()):
            notes.remarks.append(
                f"{counted(retrieved, 'outcome')} seen after an intercurrent event stayed out of "
                "the imputation model's fit, but in the analysis."
            )
        model = self.model(trial, np.where(after, np.nan, outcomes))
        structure, reml = model.fit(self.covariance, notes)
        scaled = (outcomes - model.origin) / model.unit
        assumed, at_random = (
            Imputer.of(model, scaled, it, onset, reference) for it in (strategy, 0 * strategy)
        )
        jackknife = Jackknife(model, structure, reml, settings.adjuster)
        return ImputedFit(
            self, trial, settings, model, structure, reml, assumed, at_random, jackknife, notes
        )

    def name_in_study(self, adjuster: str) -> str:
        return f"imputed, {self.missing_outcome}" + f", {adjuster}" * (adjuster != "glm")


@attrs.frozen(eq=False, slots=False)
class ImputedFit(VisitsFit):
    assumed: Imputer
    at_random: Imputer
    jackknife: Jackknife
    notes: Notes

    def _complete(self, imputer: Imputer) -> Floats:
        return imputer.complete(self.reml.solution.coefficients, self.reml.solution.covariance)

    @functools.cached_property
    def _completed(self) -> Floats:
        return self._complete(self.assumed)

    def _arm_means(self, scaled: Floats, notes: Notes) -> Floats:
        return arm_means(self.trial, scaled, self.model.unit, self.settings.adjuster, notes)

    @functools.cached_property
    def _means(self) -> Floats:
        return self._arm_means(self._completed, self.notes)

    @functools.cached_property
    def _plain(self) -> Floats:
        return self.jackknife.replicates(self.assumed, np.zeros_like(self._completed))

    @functools.cached_property
    def _anchored(self) -> Floats:
        shift = self._completed - self._complete(self.at_random)
        return self.jackknife.replicates(self.at_random, shift) if shift.any() else self._plain

    def _replicates(self, variance: str) -> Floats:
        replicates = self._plain if variance == "jackknife" else self._anchored
        failures = self.jackknife.failures
        if len(failures) > max(1, _MOST_FAILING * len(replicates)):
            raise DataError(
                f"The jackknife has no estimate without any one of {len(failures)} patients. The "
                f"first reason: {next(iter(failures.values()))}"
            )
        return replicates

    def combine(self, weights: Floats, variance: str) -> tuple[Floats, Floats, Floats]:
        replicates = np.tensordot(self._replicates(variance), weights, ([1, 2], [1, 2]))
        estimates = np.tensordot(weights, self._means, 2)
        return estimates, covariance_of(replicates), np.full(len(weights), np.inf)

    def other_errors(self, weights: Floats) -> dict[str, Floats]:
        return {f"se_{it.replace('-', '_')}": self._figures(weights, it).se for it in _INFERENCE}

    def shifted(self) -> Callable[[Floats], Effects]:
        """Exact for least squares. Otherwise, linear between no shift and one of a whole SD."""
        visit, matrix, unit = self.primary_weights, self._pair_matrix, self.model.unit
        imputed = np.isnan(outcomes_in(self.trial.measured)[1]) @ visit
        marks = np.eye(matrix.shape[1])[self.trial.arm] * imputed[:, None]
        base = (self._completed @ visit)[:, None]
        both = np.hstack([base, base + marks])
        moves, moved = (
            matrix @ (it[..., 1:] - it[..., :1])
            for it in (self._arm_means(both, Notes()), self.jackknife.replicates(None, both))
        )
        effects, unshifted = self.effects(), unit * self._replicates(self.settings.variance) @ visit

        def at(shifts: Floats) -> Effects:
            covariance = covariance_of(unshifted @ matrix.T + moved @ shifts)
            se = np.sqrt(np.diagonal(covariance))
            return Effects(effects.estimate + moves @ shifts, se, effects.df)

        return at

    def summarize(self, notes: Notes) -> Summary:
        assert isinstance(self.endpoint, Imputed)
        strategy, names = self.endpoint.assumptions(self.trial.measured)[0], self.trial.patients
        outcomes = outcomes_in(self.trial.measured)[1]
        completed = pd.DataFrame(
            np.where(
                np.isnan(outcomes), self._completed * self.model.unit + self.model.origin, outcomes
            ),
            pd.Index(range(len(outcomes)) if names is None else names, name="patient"),
            list(self.model.visits),
        )
        used = [name for code, name in enumerate(STRATEGIES) if code and code in strategy]
        then = "ANCOVA" if self.settings.adjuster == GLM() else describe(self.settings.adjuster)
        summary = self._summary(
            notes,
            tables={"completed": completed},
            method=f"conditional mean imputation ({', '.join(used or STRATEGIES[:1])}) from "
            f"{self._model_text()}, and then {then}",
            source="the estimator of Liu, Tu and Ma on completed outcomes",
            inference=_INFERENCE[self.settings.variance],
        )
        if unseen := int(np.isnan(outcomes).all(axis=1).sum()):
            notes.remarks.append(
                f"Imputed at every visit: {counted(unseen, 'patient')} with no outcome."
            )
        if failures := self.jackknife.failures:
            whom, reason = listing(completed.index[list(failures)]), next(iter(failures.values()))
            notes.warnings.append(
                f"The jackknife rests on {len(outcomes) - len(failures)} of {len(outcomes)} "
                f"refits, so the standard error may be too small. There was no estimate without "
                f"patient {whom}: {reason}"
            )
        return summary
