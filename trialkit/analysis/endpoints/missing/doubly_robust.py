"""A mean or risk under outcomes missing at random, by augmented inverse probability weighting."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trialkit._labels import counted, label_key, listing, quoted
from trialkit.analysis.endpoints.missing.counts import KeepsEveryone, note_missing
from trialkit.analysis.endpoints.missing.dropout import Dropout, TooFewSeenError
from trialkit.analysis.endpoints.protocol import Summary, Wording
from trialkit.analysis.endpoints.scores import ScoreFit
from trialkit.analysis.inference.adjusting import Adjusted, adjust, mean_effects
from trialkit.analysis.inference.contrasts import Effects
from trialkit.analysis.inference.estimator import Moments, moments_of
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.trial import Encoded, Flags, Floats, Integers, Measured, Notes, TrialData
from trialkit.errors import DataError, option
from trialkit.tables import frames

#: A weight is extreme above this, if it is also over a tenth of its arm.
_LARGE_WEIGHT = 10
_SLIM_CHANCE = 0.05
_MOST_LABELS = 25


def _read_auxiliary(column: "pd.Series[Any]", role: str) -> dict[str, Floats]:
    """Numbers as they are, and labels as an indicator each."""
    numbers, stray = frames.parse_numbers(column)
    if not stray.any() or not np.isnan(numbers).all():
        return {role: frames.numeric_values(column, role="auxiliary column")}
    levels = frames.encode_levels(column)
    order = np.argsort(frames.label_ranks(levels.labels))
    real = [at for at in order if label_key(levels.labels[at]) not in frames.MISSING_NUMBERS]
    if len(real) > _MOST_LABELS:
        raise DataError(
            f"The auxiliary column {quoted(column.name)} should hold numbers or a few labels, but "
            f"has {len(real)}: {listing(levels.labels, most=3)}. Recode it."
        )
    known = np.where(np.isin(levels.codes, real), 1, np.nan)
    real = real[1:] if len(real) == 2 else real  # Yes and no then act as 1 and 0 do.
    roles = [role, *(f"{role}, level {at + 1}" for at in range(1, len(real)))]
    return {name: known * (levels.codes == at) for name, at in zip(roles, real, strict=True)}


@attrs.frozen(kw_only=True)
class DoublyRobust(KeepsEveryone):
    """What `missing_outcome="doubly-robust"` makes of a mean."""

    auxiliary: tuple[str, ...] = ()

    @property
    def _auxiliary_roles(self) -> dict[str, str]:
        return {f"auxiliary column {at + 1}": name for at, name in enumerate(self.auxiliary)}

    def columns(self) -> Mapping[str, str]:
        return {"outcome": self.outcome, **self._auxiliary_roles}

    def read(self, frame: pd.DataFrame, notes: Notes) -> Measured:
        measured = dict(super().read(frame, notes))
        for role, name in self._auxiliary_roles.items():
            measured |= _read_auxiliary(frames.find_column(frame, name, role=role), role)
            if np.isnan(measured[role]).all():
                raise DataError(f"The auxiliary column {quoted(name)} is blank. Leave it out.")
        return measured

    @property
    def uses_covariates(self) -> bool:
        return True

    def describe(self, measured: Measured) -> Wording:
        if not np.isnan(measured["outcome"]).any():
            return attrs.evolve(super().describe(measured), methods="No outcome was missing.")
        after = listing((f"{{{role}}}" for role in self._auxiliary_roles), most=99, quote=False)
        after = after or "{outcome} at earlier visits" * (len(measured) > 1)
        seen = f", and the values of {after} that were seen before dropout" if after else ""
        model = "logistic" if self.is_risk(measured) else "linear"
        methods = (
            "Missing outcomes were assumed to be missing at random, given the arm and any strata "
            f"and baseline covariates{seen}. Those patients were kept by doubly robust (augmented "
            f"inverse probability) weighting, with a {model} model for the outcome and a logistic "
            "model for being seen, fitted in each arm at each visit with dropout."
        )
        return attrs.evolve(super().describe(measured), methods=methods)

    def name_in_study(self, adjuster: str) -> str:
        return f"{adjuster}, doubly-robust"

    def _visits(self, measured: Measured, notes: Notes) -> dict[str, Floats]:
        """The auxiliary columns by name, as (patients, terms). Those without gaps come first."""
        visits = [
            (name, np.column_stack([it for k, it in measured.items() if k.split(",")[0] == role]))
            for role, name in self._auxiliary_roles.items()
        ]
        if not self.auxiliary:  # Any other roles are the outcome at earlier visits.
            return {role: it[:, None] for role, it in measured.items() if role != "outcome"}
        visits.sort(key=lambda it: bool(np.isnan(it[1]).any()))
        for (name, values), (following, later) in itertools.pairwise(visits):
            back = np.isnan(values[:, 0]) & ~np.isnan(later[:, 0])
            is_nested = not np.isnan(later[~np.isnan(values[:, 0])]).any()
            if back.sum() >= 5 and is_nested and np.isnan(measured["outcome"][back]).all():
                notes.warnings.append(
                    f"{quoted(name)} looks like a later visit than {quoted(following)}. List "
                    f"{option('auxiliary', None)} in order of time."
                )
        return dict(visits)

    def _dropout(self, trial: Encoded, notes: Notes) -> list[Dropout]:
        outcome, binary = trial.measured["outcome"], self.is_risk(trial.measured)
        visits, fitted = self._visits(trial.measured, notes), []
        for arm, label in enumerate(trial.arm_labels):
            rows = trial.arm == arm
            strata = trial.stratum[rows, None] == np.arange(len(trial.stratum_labels))
            baseline = np.hstack([strata, trial.features.values[rows]])
            own = [values[rows] for values in visits.values()]
            try:
                fitted.append(Dropout.fit(baseline, own, outcome[rows], binary))
            except TooFewSeenError as error:
                name = list(visits)[error.args[0] - 1]
                raise DataError(
                    f"In arm {quoted(label)}, fewer than two of the patients with a value for "
                    f"{quoted(name)} have a later one. Leave it out of "
                    f"{option('auxiliary' if self.auxiliary else 'visits', None)}."
                ) from None
        return fitted

    def fit(self, trial: Encoded, settings: Settings, notes: Notes) -> ScoreFit:
        seen = ~np.isnan(trial.measured["outcome"])
        for label, count in zip(trial.arm_labels, np.bincount(trial.arm, seen), strict=True):
            if count < 2:
                raise DataError(
                    f"Arm {quoted(label)} has {counted(int(count), 'patient')} with a value for "
                    f"{quoted(self.outcome)}, and needs two. Remove that arm from the data."
                )
        if seen.all():
            adjusted = super().fit(trial, settings, notes).adjusted
            return RobustFit(self, trial, settings, adjusted, (), adjusted.moments)
        self.check_contrast({"outcome": trial.measured["outcome"][seen]}, settings)
        arms = self._dropout(trial, notes)
        for label, arm in zip(trial.arm_labels, arms, strict=True):
            _warn_of_weights(arm, label, notes)
        adjusted, moments = _estimate(trial, settings, arms, np.zeros(len(arms)), notes)
        return RobustFit(self, trial, settings, adjusted, tuple(arms), moments)


def _weights(arm: Dropout) -> Floats:
    """Of the patients who have an outcome."""
    return 1 / arm.chance_of_staying()[~np.isnan(arm.outcome)]


def _warn_of_weights(arm: Dropout, label: Any, notes: Notes) -> None:
    size, largest = len(arm.outcome), _weights(arm).max()
    unlike = int((arm.chance_of_staying()[np.isnan(arm.outcome)] < _SLIM_CHANCE).sum())
    if largest > max(_LARGE_WEIGHT, size / 10):
        what = f"one patient stands for {largest:.0f} of the {size:,}, so the estimate is unstable"
    elif unlike >= max(5, size / 20):
        what = (
            f"{unlike:,} patients had under a {_SLIM_CHANCE:.0%} chance of being seen, so their "
            "outcomes are extrapolated from patients unlike them"
        )
    else:
        return
    notes.warnings.append(
        f"The weights for missing outcomes are extreme: in arm {quoted(label)}, {what}. Check for "
        "a column that all but decides who is missing, and run a tipping-point analysis."
    )


def _estimate(
    trial: Encoded, settings: Settings, arms: Sequence[Dropout], shifts: Floats, notes: Notes
) -> tuple[Adjusted, Moments]:
    """The one estimator on the scores, and the moments from which its variance follows."""
    sizes, order = trial.sizes(), trial.order()
    weights = (sizes.sum(axis=1, keepdims=True) / sizes).ravel()[trial.cells()]
    scores, completed, known = np.empty((3, len(order))), np.empty(len(order)), np.ones(len(arms))
    for at, (arm, shift) in enumerate(zip(arms, shifts, strict=True)):
        rows, own = trial.arm == at, _weights(arm)
        scores[:, rows], completed[rows] = arm.scores(weights[rows], shift), arm.completed(shift)
        known[at] = own.sum() ** 2 / (own @ own) / rows.sum()
    outcome = trial.measured["outcome"]
    completed = completed.clip(np.nanmin(outcome), np.nanmax(outcome))
    arranged = attrs.evolve(TrialData.arrange(trial, scores[0]), completed=completed[order])
    padded = settings.contrast.link == "identity" and arms[0].binary
    adjusted = adjust(arranged, settings.adjuster, notes, risk_difference=padded)
    fitted, held_out = (
        moments_of(adjusted.trial.with_outcome(it[order]), adjusted.adjustment, padded)
        for it in scores[1:]
    )
    scatters: dict[str, Any] = {
        "scatter": fitted.scatter,
        "held_out_scatter": held_out.held_out_scatter,
        "known": np.broadcast_to(known, sizes.shape),
    }
    return (
        attrs.evolve(adjusted, moments=attrs.evolve(adjusted.moments, **scatters)),
        # The influence of fitting moves no arm's mean, but does add to the spread of its strata.
        attrs.evolve(fitted, **scatters),
    )


@attrs.frozen(eq=False, slots=False)
class RobustFit(ScoreFit):
    arms: tuple[Dropout, ...]  #: empty if no outcome is missing
    _overall: Moments

    @property
    def moments(self) -> Moments:
        return self._overall

    def _moments_by_stratum(self, trial: TrialData) -> Moments:
        return self.adjusted.moments

    def _scored_by_stratum(self) -> tuple[TrialData, Flags]:
        """The strata share their arm's models, but each needs outcomes of its own."""
        seen = np.bincount(self.trial.cells(), ~np.isnan(self.trial.measured["outcome"]))
        sizes = self.trial.sizes()
        enough = seen.reshape(sizes.shape) >= np.minimum(sizes, 2)
        return self.adjusted.trial, np.asarray(enough.all(axis=1))

    def _rarer(self, events: Floats, groups: Integers) -> Floats:
        others = self.trial.measured["outcome"] == 0
        rarer: Floats = np.minimum(np.bincount(groups, events), np.bincount(groups, others))
        return rarer

    def shifted(self) -> Callable[[Floats], Effects]:
        def effects(shifts: Floats) -> Effects:
            if not self.arms:
                return self.effects()
            moments = _estimate(self.trial, self.settings, self.arms, shifts, Notes())[1]
            return mean_effects(moments, self.settings, self.trial.arm_labels)

        return effects

    def summarize(self, notes: Notes) -> Summary:
        summary, outcome = super().summarize(notes), self.trial.measured["outcome"]
        how = "They were kept by doubly robust weighting, which takes them as missing at random."
        missing = note_missing(self.trial, next(iter(self.endpoint.columns().values())), how, notes)
        arms = {"missing": missing, **summary.arms}
        if not self.arms:
            return attrs.evolve(summary, arms=arms)
        shrunk = [
            f"arm {quoted(label)}"
            for label, arm in zip(self.trial.arm_labels, self.arms, strict=True)
            for step in arm.steps
            if any(it and it.penalized for it in (step.chance_model, step.outcome_model))
        ]
        if shrunk:
            notes.remarks.append(
                "A model for missing outcomes had little data for its terms, and was steadied by a "
                f"ridge penalty, in {listing(dict.fromkeys(shrunk), quote=False)}."
            )
        totals = np.bincount(self.trial.arm, np.nan_to_num(outcome))
        arms["observed"] = totals / (np.bincount(self.trial.arm) - missing)
        arms["largest_weight"] = [_weights(arm).max() for arm in self.arms]
        return attrs.evolve(summary, arms=arms)
