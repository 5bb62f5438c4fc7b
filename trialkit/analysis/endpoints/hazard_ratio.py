"""`SurvivalAnalysis`: compares arms by the time to an event."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trialkit import _fields
from trialkit._labels import quoted
from trialkit.analysis.data.encoding import prepare_to_fit
from trialkit.analysis.data.screening import screen
from trialkit.analysis.data.strata import complete_strata
from trialkit.analysis.endpoints import risk_sets as logrank
from trialkit.analysis.inference import contrasts, omnibus
from trialkit.analysis.options import BaseAnalysis
from trialkit.analysis.results.result import SurvivalResult, arm_counts, shared_fields
from trialkit.analysis.trial import Encoded, Floats, Notes, TrialData
from trialkit.errors import DataError, SpecificationError

_EVENTS_PER_COVARIATE = 10
_optional = attrs.validators.optional


@attrs.frozen(kw_only=True)
class SurvivalAnalysis(BaseAnalysis):
    """The stratified, covariate-adjusted log-rank test and marginal hazard ratio.

    Each comparison uses the patients of its two arms alone. Covariates sharpen the estimate of
    the unadjusted hazard ratio; they do not turn it into a conditional one, as in a Cox model.
    The other parameters are those of `Analysis`.

    Parameters
    ----------
    time
        The column of times to the event or to censoring.
    event
        The column that is 1, True or yes where the event was seen. With `event_value`, it may
        have several codes, and all the others count as censoring.
    censor
        In place of `event`: a column such as ADaM's CNSR, in which 0 is the event and every other
        code is censoring.
    contrast
        "log-hazard-ratio" or "hazard-ratio".
    """

    time: str = attrs.field(validator=_fields.column_name)
    event: str | None = attrs.field(default=None, validator=_optional(_fields.column_name))
    censor: str | None = attrs.field(default=None, validator=_optional(_fields.column_name))
    contrast: str = attrs.field(
        default="log-hazard-ratio", validator=_fields.one_of("log-hazard-ratio", "hazard-ratio")
    )

    def __attrs_post_init__(self) -> None:
        if (self.event is None) == (self.censor is None):
            raise SpecificationError(
                "Give one of event=... (a column that marks the event) and censor=... (one that "
                "marks censoring, as CNSR does)."
            )
        if self.per_patient:
            raise SpecificationError(
                "Times to an event cannot be combined over rows. Leave out per_patient, and select "
                "each patient's first event with where=..."
            )
        if self.censor is not None and self.blank_means_no:
            raise SpecificationError("blank_means_no needs a flag of events: give it as event=...")
        super().__attrs_post_init__()

    def _outcome_columns(self) -> tuple[tuple[str, str], ...]:
        status = ("event", self.event) if self.censor is None else ("censor", self.censor)
        assert status[1] is not None
        return (status[0], status[1]), ("time", self.time)

    def fit(self, data: Any, *, design: Any = None) -> SurvivalResult:
        """Analyze a trial. The parameters are those of `Analysis.fit`."""
        notes = Notes()
        prepared = prepare_to_fit(self, data, design, notes)
        trial = arrange(self, prepared.encoded, notes)
        bare = trial.select(np.zeros(trial.x.shape[1], dtype=bool))
        effects, unadjusted = (hazard_effects(self, version) for version in (trial, bare))
        arms = arm_counts(prepared).assign(events=np.bincount(trial.arm, trial.outcome))
        fewest, width = int(np.sort(arms["events"])[:2].sum()), trial.x.shape[1]
        if fewest < _EVENTS_PER_COVARIATE * max(width, 1):
            notes.warnings.append(
                f"A comparison rests on only {fewest} events, so its interval may be too narrow. "
                f"Allow {_EVENTS_PER_COVARIATE} events per covariate, or use a randomization test."
            )
        fields = shared_fields(self, prepared, trial, effects, unadjusted, notes)
        for table, version in (("contrasts", trial), ("unadjusted", bare)):
            z = fields[table]["logrank_z"] = logrank_statistics(self, version)
            fields[table]["logrank_p"] = contrasts.p_values(z, effects.df, self.alternative)
        stratum_effects, heterogeneity = _by_stratum(self, bare)
        adjusted = "covariate-adjusted " if width else ""
        return SurvivalResult(
            **fields,
            method=f"{adjusted}log-rank test and marginal hazard ratio (Breslow ties)",
            arms=arms,
            joint_test=_joint_test(trial) if len(arms) > 2 else None,
            stratum_effects=stratum_effects,
            heterogeneity=heterogeneity,
            selected=trial.features.names,
            kaplan_meier=_kaplan_meier(trial),
        )


def arrange(analysis: SurvivalAnalysis, encoded: Encoded, notes: Notes) -> TrialData:
    """Pool, sort and screen. The outcome is the event, and `follow_up` is the time."""
    assert encoded.time is not None
    encoded = attrs.evolve(encoded, time=logrank.merge_near_ties(encoded.time, notes))
    return screen(TrialData.arrange(complete_strata(encoded, analysis.sparse_strata, notes)), notes)


def _pairs(analysis: SurvivalAnalysis, trial: TrialData) -> Iterator[TrialData]:
    """For each comparison, the trial of its two arms."""
    assert trial.follow_up is not None
    if len(trial.arm_labels) == 2:
        yield trial
        return
    for arm, other in contrasts.pairs_of(len(trial.arm_labels), analysis.comparisons):
        rows = (trial.arm == arm) | (trial.arm == other)
        yield TrialData.arrange(
            Encoded(
                outcome=trial.outcome[rows],
                time=trial.follow_up[rows],
                arm=(trial.arm[rows] == arm).astype(np.intp),
                stratum=trial.stratum[rows],
                features=attrs.evolve(trial.features, values=trial.features.values[rows]),
                arm_labels=(trial.arm_labels[other], trial.arm_labels[arm]),
                stratum_labels=trial.stratum_labels,
            )
        )


def _no_estimate(pair: TrialData, risk: logrank.RiskSets) -> DataError:
    names = [quoted(label) for label in pair.arm_labels]
    events = np.bincount(pair.arm, pair.outcome)
    if pair.x.size and not np.isnan(risk.solve(0)):
        return DataError(
            f"Arms {names[1]} and {names[0]} have {events.sum():.0f} events, too few to adjust for "
            f"{pair.x.shape[1]} covariates. Use fewer covariates."
        )
    why = "The arms' events do not overlap in time"
    if not events.all():
        why = f"Arm {names[events.argmin()]} has no events"
    z = logrank.logrank_z(pair.select(np.zeros(pair.x.shape[1], dtype=bool)), risk)
    test = "" if np.isnan(z) else f" The unadjusted log-rank test gives z = {z:.3f}."
    return DataError(
        f"{why}, so the hazard ratio of {names[1]} to {names[0]} has no finite estimate.{test} "
        "Compare the risks with Analysis, or use a randomization test."
    )


def hazard_effects(analysis: SurvivalAnalysis, trial: TrialData) -> contrasts.Effects:
    """The log hazard ratio of each comparison."""
    found = []
    for pair in _pairs(analysis, trial):
        risk = logrank.risk_sets(pair)
        found.append(logrank.log_hazard_ratio(pair, risk))
        if np.isnan(found[-1]).any():
            raise _no_estimate(pair, risk)
    estimate, se = np.array(found).T
    return contrasts.Effects(estimate, se, np.full(len(found), np.inf))


def logrank_statistics(analysis: SurvivalAnalysis, trial: TrialData) -> Floats:
    """The log-rank z of each comparison."""
    found = []
    for pair in _pairs(analysis, trial):
        risk = logrank.risk_sets(pair)
        found.append(logrank.logrank_z(pair, risk))
        if np.isnan(found[-1]):
            raise _no_estimate(pair, risk)
    return np.array(found)


def _joint_test(trial: TrialData) -> omnibus.OmnibusTest:
    excess, spread = logrank.risk_sets(trial).several_arms()
    test = omnibus.joint_test(excess, spread, np.full(len(excess), np.inf))
    return attrs.evolve(test, note=test.note or "Log-rank test, without covariates.")


def _within(risk: logrank.RiskSets, rows: slice, arms: list[int]) -> logrank.RiskSets:
    """One stratum's tables for two arms, at the times when either has someone at risk."""
    at_risk, events = risk.at_risk[rows, arms], risk.events[rows, arms]
    return attrs.evolve(
        risk, at_risk=at_risk[at_risk.any(axis=1)], events=events[at_risk.any(axis=1)]
    )


def _by_stratum(
    analysis: SurvivalAnalysis, trial: TrialData
) -> tuple[pd.DataFrame, omnibus.OmnibusTest | None]:
    strata, arms = trial.sizes.shape
    pairs = contrasts.pairs_of(arms, analysis.comparisons)
    risk = logrank.risk_sets(trial)
    edges = np.searchsorted(risk.stratum, np.arange(strata + 1))
    estimate, se = np.full((2, strata, len(pairs)), np.nan)
    for stratum, place in np.ndindex(estimate.shape):
        part = _within(risk, slice(*edges[stratum : stratum + 2]), list(pairs[place][::-1]))
        estimate[stratum, place] = part.solve(0)
        se[stratum, place] = 1 / np.sqrt(part.information(estimate[stratum, place]))
    effects = contrasts.Effects(estimate, se, np.full(se.shape, np.inf))
    why_not = "too few events for an estimate"
    table = contrasts.stratum_table(
        effects, analysis, trial.arm_labels, trial.stratum_labels, trial.sizes, why_not
    )
    if strata == 1:
        return table, None
    events = np.bincount(trial.cell, trial.outcome).reshape(strata, arms)
    # Comparisons with the same control are correlated, so each is tested, and Holm's rule applied.
    tests = [
        omnibus.heterogeneity_test(
            estimate[:, [at]], se[:, [at], None] ** 2, effects.df, events[:, 0] + events[:, at + 1]
        )
        for at in range(arms - 1)
    ]
    test = min(tests, key=lambda test: -1 if test.p_value is None else test.p_value)
    if test.p_value is None:
        return table, test
    note = "Without covariates."
    if arms > 2:
        note += f" The largest of {arms - 1} comparisons with the control, with p times {arms - 1}."
    p_value = min(1, test.p_value * (arms - 1))
    return table, attrs.evolve(test, p_value=p_value, note=f"{note} {test.note}".strip())


def _kaplan_meier(trial: TrialData) -> pd.DataFrame:
    risk = logrank.risk_sets(attrs.evolve(trial, stratum=0 * trial.stratum))
    curves = []
    for arm, label in enumerate(trial.arm_labels):
        rows = np.unique(risk.place[trial.arm == arm])
        at_risk, events = risk.at_risk[rows, arm], risk.events[rows, arm]
        columns = {"arm": [label] * len(rows), "time": risk.time[rows]}
        counts = {"at_risk": at_risk.astype(int), "events": events.astype(int)}
        curves.append(
            pd.DataFrame(columns | counts | {"survival": np.cumprod(1 - events / at_risk)})
        )
    return pd.concat(curves, ignore_index=True)
