"""From arm means and their covariance to effects, intervals and p-values."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special

from trialkit.analysis.inference.scales import Contrast
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.inference.variance import Covariance
from trialkit.analysis.trial import Encoded, Floats


@attrs.frozen
class Effects:
    """Contrasts on the scale on which they are tested: the log scale for ratios."""

    estimate: Floats
    se: Floats
    df: Floats


def pairs_of(arms: int, comparisons: str) -> list[tuple[int, int]]:
    """Each comparison as (arm, the arm it is compared with)."""
    pairs = [(arm, versus) for versus, arm in itertools.combinations(range(arms), 2)]
    return pairs if comparisons == "all-pairs" else pairs[: arms - 1]


def pair_matrix(arms: int, comparisons: str) -> Floats:
    """One row per comparison: 1 at the arm and -1 at the other."""
    first, second = np.array(pairs_of(arms, comparisons)).T
    matrix: Floats = np.eye(arms)[first] - np.eye(arms)[second]
    return matrix


def effects_of(
    means: Floats, covariance: Covariance, contrast: Contrast, matrix: Floats
) -> Effects:
    """The delta method. A contrast that is undefined, or shows no variation, has a NaN se."""
    linked, slopes, defined = contrast.apply(means)
    variance, freedom = covariance.of(matrix * slopes[..., None, :])
    undefined = ~defined @ (matrix.T != 0)
    negligible = np.sqrt(variance) <= 1e-14 * np.abs(linked).max(axis=-1, keepdims=True)
    return Effects(
        np.where(undefined, np.nan, linked @ matrix.T),
        np.where(undefined | negligible, np.nan, np.sqrt(variance)),
        freedom,
    )


def _finite(df: Floats) -> Floats:
    """Some SciPy versions reject infinite df. At this many, t is normal to double precision."""
    return np.minimum(df, 1e20)


def p_values(statistic: Floats, df: Floats, alternative: str) -> Floats:
    """The p-value of a t statistic."""
    lower_tail = {"two-sided": -np.abs(statistic), "greater": -statistic, "less": statistic}
    sides = 2 if alternative == "two-sided" else 1
    values: Floats = sides * special.stdtr(_finite(df), lower_tail[alternative])
    return values


def interval(effects: Effects, confidence: float, alternative: str) -> tuple[Floats, Floats]:
    """The interval that agrees with the test: a one-sided test has a one-sided bound."""
    level = (1 + confidence) / 2 if alternative == "two-sided" else confidence
    quantile = np.where(
        np.isinf(effects.df), special.ndtri(level), special.stdtrit(_finite(effects.df), level)
    )
    margin = quantile * effects.se
    open_end = np.where(np.isnan(margin), np.nan, np.inf)
    return (
        -open_end if alternative == "less" else effects.estimate - margin,
        open_end if alternative == "greater" else effects.estimate + margin,
    )


def reported(effects: Effects, settings: Settings) -> dict[str, Floats]:
    """The columns of a table of contrasts, with ratios back on their own scale."""
    statistic = (effects.estimate - settings.null_value) / effects.se
    limits = interval(effects, settings.confidence, settings.alternative)
    estimate, low, high = map(settings.contrast.as_reported, (effects.estimate, *limits))
    se = settings.contrast.slope(estimate) * effects.se
    p_value = p_values(statistic, effects.df, settings.alternative)
    columns = {"estimate": estimate, "se": se, "ci_low": low, "ci_high": high}
    return columns | {"p_value": p_value, "df": effects.df}


def holm(p_value: Floats) -> Floats:
    """Holm's step-down adjustment, which controls the chance of any false rejection."""
    order = np.argsort(p_value)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_value[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def arm_index(labels: Sequence[Any]) -> "pd.Index[Any]":
    index: pd.Index[Any] = pd.Index(list(labels), name="arm", tupleize_cols=False)
    return index


def contrast_index(labels: Sequence[Any], comparisons: str) -> "pd.Index[Any]":
    """By arm, or by (arm, versus) for all pairs."""
    pairs = [(labels[arm], labels[other]) for arm, other in pairs_of(len(labels), comparisons)]
    if comparisons == "all-pairs":
        return pd.MultiIndex.from_tuples(pairs, names=["arm", "versus"])
    return arm_index(labels[1:])


def contrast_table(
    effects: Effects, settings: Settings, labels: Sequence[Any], tests: Mapping[str, Floats]
) -> pd.DataFrame:
    """One row per comparison, with Holm's p-values if there are several."""
    columns = reported(effects, settings)
    if len(effects.estimate) > 1:
        columns["p_holm"] = holm(columns["p_value"])
    return pd.DataFrame({**columns, **tests}, index=contrast_index(labels, settings.comparisons))


def stratum_table(effects: Effects, settings: Settings, trial: Encoded) -> pd.DataFrame:
    """One row per stratum and comparison. `note` says why a figure is NaN."""
    flat = Effects(effects.estimate.ravel(), effects.se.ravel(), effects.df.ravel())
    labels, strata = trial.arm_labels, trial.stratum_labels
    pairs = pairs_of(len(labels), settings.comparisons)
    names = {
        "stratum": [stratum for stratum in strata for _ in pairs],
        "arm": [labels[arm] for arm, _ in pairs] * len(strata),
        "versus": [labels[other] for _, other in pairs] * len(strata),
        "n": trial.sizes()[:, np.array(pairs)].sum(axis=2).ravel(),
    }
    note = np.where(np.isnan(flat.se), "too few patients or events for an interval", "")
    return pd.DataFrame(names | reported(flat, settings) | {"note": note})
