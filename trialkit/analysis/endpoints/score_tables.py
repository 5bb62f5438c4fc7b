"""Assembles everything that `Analysis.fit` reports around the estimate."""

from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special

from trialkit._labels import counted, listing, quoted
from trialkit.analysis.adjusters.fixed import Unadjusted
from trialkit.analysis.adjusters.protocol import Adjustment, describe
from trialkit.analysis.analyses import (
    Analysis,
    Estimate,
    adjuster_of,
    checked_effects,
    estimate,
    mean_effects,
    target_shares,
)
from trialkit.analysis.data.encoding import Prepared, prepare_to_fit
from trialkit.analysis.endpoints.rate import as_rates
from trialkit.analysis.inference import contrasts, omnibus
from trialkit.analysis.inference.estimator import moments_of
from trialkit.analysis.inference.variance import (
    Covariance,
    covariance,
    matched_strata,
    stratum_covariance,
)
from trialkit.analysis.results.result import AnalysisResult, arm_counts, shared_fields
from trialkit.analysis.trial import Floats, Integers, Notes, TrialData, is_binary


def _events(trial: TrialData) -> Floats | None:
    """Each patient's events, if the outcome is binary or a count over follow-up."""
    if trial.events is not None:
        return trial.events
    return trial.outcome if is_binary(trial.outcome) else None


def _arms(analysis: Analysis, prepared: Prepared, fitted: Estimate, spread: Covariance) -> Any:
    trial, table = fitted.trial, arm_counts(prepared)
    events = _events(trial)
    exposure: Any = table["n"].to_numpy()
    if events is not None:
        table["events"] = np.bincount(trial.arm, events)
    if trial.follow_up is not None:
        table["follow_up"] = exposure = np.bincount(trial.arm, trial.follow_up)
    variance, freedom = spread.of(np.eye(len(table)))
    means = contrasts.Effects(
        fitted.moments.arm_means, np.sqrt(variance), np.where(variance > 0, freedom, np.inf)
    )
    low, high = contrasts.interval(means, analysis.confidence, "two-sided")
    observed = np.bincount(trial.arm, trial.outcome if events is None else events) / exposure
    return table.assign(
        observed=observed, mean=means.estimate, se=means.se, ci_low=low, ci_high=high
    )


def _against_control(means: Floats, spread: Covariance, contrast: str) -> tuple[Floats, ...]:
    """Each arm's contrast with the control, their covariance and their df."""
    matrix = contrasts.pair_matrix(means.shape[-1], "control")
    effects = contrasts.effects_of(means, spread, contrast, matrix)
    gradients = matrix * contrasts.link(means, contrast)[1][..., None, :]
    estimates = np.where(np.isnan(effects.se), np.nan, effects.estimate)
    return estimates, gradients @ spread.matrix @ gradients.swapaxes(-1, -2), effects.df


def _rarer(events: Any, sizes: Any, trial: TrialData) -> Floats:
    """Events, or for a binary outcome the patients without one if those are fewer."""
    rarer: Floats = events if trial.follow_up is not None else np.minimum(events, sizes - events)
    return rarer


def _by_stratum(analysis: Analysis, fitted: Estimate) -> tuple[Any, omnibus.OmnibusTest | None]:
    trial, moments = fitted.trial, fitted.moments
    if trial.follow_up is not None:
        moments = moments_of(as_rates(trial, by_stratum=True), fitted.adjustment, False)
    spread = stratum_covariance(moments, analysis.variance)
    events, informative = _events(trial), trial.sizes > 1
    rarer = np.zeros(len(trial.sizes))
    if events is not None:
        rarer = _rarer(np.bincount(trial.stratum, events), trial.sizes.sum(axis=1), trial)
        informative &= rarer[:, None] > 0
        if not (moments.risk_difference and analysis.variance == "small-sample"):
            # A cell whose outcomes are all alike would be given a variance near 0.
            informative &= np.bincount(trial.cell, np.abs(trial.y)).reshape(trial.sizes.shape) > 0
    matrix = contrasts.pair_matrix(len(trial.arm_labels), analysis.comparisons)
    effects = contrasts.effects_of(moments.means, spread, analysis.contrast, matrix)
    effects = attrs.evolve(effects, se=np.where(~informative @ (matrix.T != 0), np.nan, effects.se))
    table = contrasts.stratum_table(
        effects,
        analysis,
        trial.arm_labels,
        trial.stratum_labels,
        trial.sizes,
        why_not="too few patients or events for an interval",
    )
    if len(trial.sizes) == 1:
        return table, None
    estimates, *rest = _against_control(moments.means, spread, analysis.contrast)
    estimates[~informative.all(axis=1)] = np.nan
    most = len(trial.y) - len(trial.arm_labels)
    return table, omnibus.heterogeneity_test(estimates, rest[0], rest[1], rarer, most)


def _implausible(counts: Integers, expected: Floats, freedom: int) -> bool:
    statistic = ((counts - expected) ** 2 / expected).sum()
    return bool(freedom and special.chdtrc(freedom, statistic) < 0.001)


def _allocation_differs(sizes: Integers) -> bool:
    expected = np.outer(sizes.sum(axis=1), sizes.sum(axis=0)) / sizes.sum()
    return _implausible(sizes, expected, (sizes.shape[0] - 1) * (sizes.shape[1] - 1))


def _advise(analysis: Analysis, fitted: Estimate, arms: pd.DataFrame, notes: Notes) -> None:
    trial, adjuster = fitted.trial, adjuster_of(analysis)
    if "events" in arms:
        rarer = _rarer(arms["events"].to_numpy(), arms["n"].to_numpy(), trial)
        few = [
            f"{count:g} in arm {quoted(arm)}"
            for arm, count in zip(trial.arm_labels, rarer, strict=True)
            if count < omnibus.FEW_EVENTS
        ]
        if few:
            notes.warnings.append(
                f"There are very few events, or patients without one ({', '.join(few)}). The "
                "interval is a large-sample one and only approximate; consider an exact or "
                "randomization test."
            )
    if isinstance(adjuster, Unadjusted) and analysis.covariates:
        notes.remarks.append("The covariates were not used, as the adjuster is 'none'.")
    elif not isinstance(adjuster, Unadjusted) and not trial.x.size:
        notes.remarks.append("There were no covariates to adjust for.")
    target = target_shares(analysis, trial.arm_labels)
    if target is not None and _implausible(
        arms["n"].to_numpy(), target * len(trial.y), len(target) - 1
    ):
        notes.warnings.append(
            f"The arms have {listing(arms['n'])} patients, which is far from the target "
            "allocation, so the standard error may be wrong. Check the target, or leave it out."
        )
    alone = int((trial.sizes == 1).sum())
    if analysis.variance != "small-sample" and (alone or _allocation_differs(trial.sizes)):
        why = "a cell has one patient" if alone else "allocation differs between the strata"
        notes.warnings.append(
            f"The {analysis.variance} variance may be too small, as {why}. "
            'Set variance="small-sample".'
        )
    elif matched := int(matched_strata(fitted.moments.sizes).sum()):
        notes.remarks.append(
            f"{matched} strata have an arm of one patient, so their variance comes from the "
            "spread between them, as in a paired t-test."
        )
    elif alone:
        notes.remarks.append(
            f"{counted(alone, 'cell')} of one patient took the variance of the rest of the arm."
        )


def _vectors(fitted: Estimate) -> pd.DataFrame:
    trial, adjustment = fitted.trial, fitted.adjustment
    if adjustment.predictors is not None:
        trial = trial.with_covariates(adjustment.predictors)
    beta = np.broadcast_to(adjustment.beta, trial.x_means.shape)
    cells = [(stratum, arm) for stratum in trial.stratum_labels for arm in trial.arm_labels]
    return pd.DataFrame(
        beta.reshape(len(cells), -1 if beta.size else 0).astype(float),
        index=pd.MultiIndex.from_tuples(cells, names=["stratum", "arm"]),
        columns=list(trial.features.names),
    )


def _tuning(fitted: Estimate) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The chosen λ of each fit, and each fit's validation curve."""
    trial = fitted.trial
    chosen, curves = [], []
    for (stratum, arm), tuning in fitted.adjustment.tunings.items():
        place = "all" if stratum is None else trial.stratum_labels[stratum], trial.arm_labels[arm]
        chosen.append((*place, tuning.chosen, tuning.solver))
        points = zip(tuning.lambdas, tuning.errors, tuning.standard_errors, strict=True)
        curves += [(*place, *point) for point in points]
    return (
        pd.DataFrame(chosen, columns=["stratum", "arm", "lambda", "solver"]),
        pd.DataFrame(curves, columns=["stratum", "arm", "lambda", "error", "se"]),
    )


def analyze(analysis: Analysis, data: Any, design: Any) -> AnalysisResult:
    """The work of `Analysis.fit`."""
    notes = Notes()
    prepared = prepare_to_fit(analysis, data, design, notes)
    fitted = estimate(analysis, prepared.encoded, notes)
    trial, labels = fitted.trial, fitted.trial.arm_labels
    effects = checked_effects(analysis, fitted.moments, labels, analysis.variance)
    bare = trial.select(np.zeros(trial.x.shape[1], dtype=bool))
    unadjusted = mean_effects(
        analysis,
        moments_of(bare, Adjustment(beta=0.0), bool(fitted.moments.risk_difference)),
        labels,
        analysis.variance,
    )
    if np.isnan(unadjusted.se).any():
        notes.remarks.append("Without adjustment, some contrast has no standard error.")
    spread = covariance(fitted.moments, analysis.variance, target_shares(analysis, labels))
    arms = _arms(analysis, prepared, fitted, spread)
    _advise(analysis, fitted, arms, notes)

    joint = None
    if len(labels) > 2:
        joint = omnibus.joint_test(
            *_against_control(fitted.moments.arm_means, spread, analysis.contrast)
        )
    stratum_effects, heterogeneity = _by_stratum(analysis, fitted)
    vectors = _vectors(fitted)
    selected = trial.features.names
    if fitted.adjustment.predictors is None:
        selected = tuple(vectors.columns[(vectors != 0).any()])
    lambdas, curves = _tuning(fitted)
    return AnalysisResult(
        **shared_fields(analysis, prepared, trial, effects, unadjusted, notes),
        method=describe(adjuster_of(analysis)),
        arms=arms,
        joint_test=joint,
        stratum_effects=stratum_effects,
        heterogeneity=heterogeneity,
        selected=selected,
        covariance=pd.DataFrame(spread.matrix, index=arms.index, columns=arms.index),
        vectors=vectors,
        lambdas=lambdas,
        validation_curves=curves,
    )
