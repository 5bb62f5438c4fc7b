"""`Analysis`: compares arms by the mean of a continuous, binary or count outcome."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from trialkit import _fields
from trialkit._labels import label_key, label_text, listing, quoted
from trialkit.analysis.adjusters.fixed import Unadjusted
from trialkit.analysis.adjusters.ols import OLS
from trialkit.analysis.adjusters.penalized.base import exempt_columns
from trialkit.analysis.adjusters.protocol import (
    ADJUSTERS,
    Adjuster,
    Adjustment,
    adjuster_to_dict,
    checked_fit,
)
from trialkit.analysis.data.encoding import is_risk_difference
from trialkit.analysis.data.screening import screen
from trialkit.analysis.data.strata import complete_strata
from trialkit.analysis.endpoints.rate import as_rates
from trialkit.analysis.inference import contrasts
from trialkit.analysis.inference.estimator import Moments, moments_of
from trialkit.analysis.inference.variance import VARIANCES, covariance
from trialkit.analysis.options import BaseAnalysis
from trialkit.analysis.trial import Encoded, Floats, Notes, TrialData, is_binary
from trialkit.errors import DataError, SpecificationError

if TYPE_CHECKING:
    from trialkit.analysis.results.result import AnalysisResult

_RATIOS = ("risk-ratio", "odds-ratio", "rate-ratio")
CONTRASTS = ("difference", *_RATIOS, *(f"log-{ratio}" for ratio in _RATIOS))


def _as_adjuster(value: Adjuster | str | Mapping[str, Any] | None) -> Adjuster | None:
    if isinstance(value, str | Mapping):
        return ADJUSTERS.from_dict({"name": value} if isinstance(value, str) else value)
    is_model_or_class = hasattr(value, "get_params") or isinstance(value, type)
    if value is None or (isinstance(value, Adjuster) and not is_model_or_class):
        return value
    raise SpecificationError(
        f"adjuster must be an adjuster such as trialkit.Lasso(), but is {quoted(value)}. "
        "Wrap a scikit-learn model in trialkit.CrossFit or trialkit.LinearLearner."
    )


def _check_contrast(_: object, __: object, contrast: object) -> None:
    if isinstance(contrast, str) and "hazard" in contrast:
        raise SpecificationError(
            "A hazard ratio needs a SurvivalAnalysis: set time=... and event=... in place of the "
            "outcome."
        )
    _fields.check_choice("contrast", contrast, CONTRASTS)


def _as_allocation(value: Any) -> tuple[tuple[str, float], ...] | None:
    if value is None:
        return None
    try:
        pairs = tuple((label_text(arm), share) for arm, share in dict(value).items())
    except (TypeError, ValueError):
        pairs = ()
    if len(pairs) < 2 or not all(_fields.is_number(share) and share > 0 for _, share in pairs):
        expected = "a positive share for each arm, such as {'placebo': 1, 'drug': 2}"
        raise _fields.refuse("allocation", expected, value)
    _fields.check_distinct("allocation", (arm for arm, _ in pairs))
    return tuple((arm, float(share)) for arm, share in pairs)


@attrs.frozen(kw_only=True)
class Analysis(BaseAnalysis):
    """A prespecified analysis of arm means, adjusted for strata and covariates.

    Parameters
    ----------
    outcome
        A column of numbers, or of two labels such as yes and no.
    treatment
        The column of arms.
    control
        The arm that others are compared with. Needed unless the arms are 0/1 or False/True.
    strata
        The columns that randomization was stratified on. Their combinations are the strata.
    covariates
        Baseline columns to adjust for. A name may be a pattern, such as "lab_*".
    categorical
        Covariates whose values are categories even if they look like numbers.
    adjuster
        How the adjustment vectors are chosen. By default, `OLS()` if there are covariates.
    variance
        "small-sample", or the paper's "asymptotic" or "df-adjusted".
    contrast
        "difference", "risk-ratio" (a ratio of means), "odds-ratio", "rate-ratio" (with
        `follow_up`), or one of the ratios with "log-" before it.
    event_value
        The outcome's value that counts as the event, where that is not 1, True or yes. Every
        other value then counts as no event.
    blank_means_no
        The outcome is a flag such as Y, which is left blank where there was no event.
    follow_up
        A column of time at risk. The outcome is then a count, and arms are compared by rates.
    comparisons
        "control" for each arm against the control, or "all-pairs".
    confidence
        The level of the intervals.
    alternative
        "two-sided", "greater" or "less". A one-sided test comes with a one-sided interval.
    null
        The contrast's value under the null hypothesis, such as a non-inferiority margin.
        By default, no effect.
    allocation
        Each arm's target share, such as `{"placebo": 1, "drug": 2}`, for the paper's two
        variances. By default they use the observed shares.
    missing_outcome
        "error", or "drop" to analyze only the patients who have an outcome.
    sparse_strata
        What to do with strata that lack an arm: "error", "drop" them, or "pool" them into one. If
        that still lacks an arm, the smallest other stratum joins it (all, if several tie).
    where
        The rows to analyze. For each column, a value, a list of values, or tests from "<", "<=",
        ">", ">=", "!=" and "present", as in `{"visit": 3, "age": {">=": 65}}`.
    patient
        The column of patient IDs; or a list of the site and the ID, if IDs start again at each
        site. A patient with several rows is refused.
    per_patient
        "sum" or "mean", to combine the outcome over each patient's rows. Follow-up is summed.

    Examples
    --------
    >>> import trialkit as tk
    >>> analysis = tk.Analysis(
    ...     outcome="gradesq34", treatment="treatment", control="placebo",
    ...     strata=["class_level"], covariates=["age_months", "gradesq1"],
    ... )
    >>> analysis.fit(tk.datasets.load_peru_iron()).contrasts.index.tolist()
    ['physician', 'soccer player']
    """

    outcome: str = attrs.field(validator=_fields.column_name)
    follow_up: str | None = attrs.field(
        default=None, validator=attrs.validators.optional(_fields.column_name)
    )
    adjuster: Adjuster | None = attrs.field(
        default=None, converter=_as_adjuster, metadata={"to_plain": adjuster_to_dict}
    )
    variance: str = attrs.field(default="small-sample", validator=_fields.one_of(*VARIANCES))
    contrast: str = attrs.field(default="difference", validator=_check_contrast)
    allocation: tuple[tuple[str, float], ...] | None = attrs.field(
        default=None, converter=_as_allocation, metadata={"to_plain": dict}
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.allocation and self.variance == "small-sample":
            raise SpecificationError(
                "The small-sample variance uses each stratum's observed allocation. Leave out "
                'allocation, or set variance="asymptotic" or "df-adjusted".'
            )
        if "rate" in self.contrast and self.follow_up is None:
            raise SpecificationError("A rate ratio needs the time at risk. Set follow_up=... too.")
        if "odds" in self.contrast and self.follow_up is not None:
            raise SpecificationError('Rates have no odds. Set contrast="rate-ratio".')
        if self.per_patient == "mean" and self.follow_up is not None:
            raise SpecificationError('A rate is a sum over follow-up. Set per_patient="sum".')

    def _counts_events(self) -> bool:
        return self.follow_up is not None

    def _outcome_columns(self) -> tuple[tuple[str, str], ...]:
        time = () if self.follow_up is None else (("follow-up", self.follow_up),)
        return (("outcome", self.outcome), *time)

    def fit(self, data: Any, *, design: Any = None) -> "AnalysisResult":
        """Analyze a trial.

        Parameters
        ----------
        data
            A pandas or Polars frame.
        design
            The trial's design, if you want a warning when its factors are left out.
        """
        from trialkit.analysis.endpoints.score_tables import analyze

        return analyze(self, data, design)


def adjuster_of(analysis: Analysis) -> Adjuster:
    """The adjuster that was asked for, or the default."""
    if analysis.adjuster is not None:
        return analysis.adjuster
    return OLS() if analysis.covariates else Unadjusted()


def target_shares(analysis: Analysis, labels: tuple[Any, ...]) -> Floats | None:
    """`analysis.allocation` in the order of the arms."""
    if analysis.allocation is None:
        return None
    given = {label_key(arm): share for arm, share in analysis.allocation}
    if set(given) != {label_key(label) for label in labels}:
        raise DataError(
            f"allocation names the arms {listing(arm for arm, _ in analysis.allocation)}, but the "
            f"data have {listing(labels)}. Give a share for exactly those."
        )
    shares: Floats = np.array([given[label_key(label)] for label in labels])
    return shares / float(shares.sum())


def _check_fit_for_purpose(analysis: Analysis, encoded: Encoded, adjuster: Adjuster) -> None:
    name = quoted(analysis.outcome)
    if "odds" in analysis.contrast and not is_binary(encoded.outcome):
        raise DataError(
            f"An odds ratio needs a 0/1 outcome, but {name} has other values. If it has just two, "
            "set event_value=... to the one that is the event."
        )
    if "risk" in analysis.contrast and encoded.time is None:
        values = np.unique(encoded.outcome)
        if len(values) == 2 and values.all():
            raise DataError(
                f"{name} has just the values {listing(values)}, and a ratio of such codes means "
                "nothing. Set event_value=... to the one that is the event."
            )
    if encoded.time is not None and encoded.outcome.min() < 0:
        raise DataError(f"With follow-up, {name} must count events, but it has negative values.")
    for wanted in getattr(adjuster, "unpenalized", ()):
        if label_key(wanted) not in map(label_key, encoded.features.sources):
            raise DataError(
                f"{quoted(wanted)} is named as unpenalized, but is not among the covariates. "
                "Add it to them."
            )


@attrs.frozen
class Estimate:
    """The estimator applied to one trial."""

    trial: TrialData
    adjustment: Adjustment
    moments: Moments


def estimate(analysis: Analysis, encoded: Encoded, notes: Notes) -> Estimate:
    """Pool, screen, adjust, and take the moments."""
    adjuster = adjuster_of(analysis)
    _check_fit_for_purpose(analysis, encoded, adjuster)
    encoded = complete_strata(encoded, analysis.sparse_strata, notes)
    trial = as_rates(TrialData.arrange(encoded))
    if not getattr(adjuster, "keeps_every_covariate", False):
        exempt = exempt_columns(adjuster, trial.features.sources)
        trial = screen(trial, notes, exempt, by_values=getattr(adjuster, "coding_matters", False))
    adjustment = checked_fit(adjuster, trial)
    notes.remarks += adjustment.remarks
    notes.warnings += adjustment.warnings
    return Estimate(
        trial, adjustment, moments_of(trial, adjustment, is_risk_difference(analysis, encoded))
    )


def mean_effects(
    analysis: Analysis, moments: Moments, labels: tuple[Any, ...], variance: str
) -> contrasts.Effects:
    """The analysis's contrasts under one variance, with a NaN se where there is none."""
    spread = covariance(moments, variance, target_shares(analysis, labels))
    matrix = contrasts.pair_matrix(len(labels), analysis.comparisons)
    return contrasts.effects_of(moments.arm_means, spread, analysis.contrast, matrix)


def checked_effects(
    analysis: Analysis, moments: Moments, labels: tuple[Any, ...], variance: str
) -> contrasts.Effects:
    """As `mean_effects`, but with an explanation in place of NaN."""
    effects = mean_effects(analysis, moments, labels, variance)
    if np.isfinite(effects.se).all():
        return effects
    means = moments.arm_means
    defined = contrasts.link(means, analysis.contrast)[2]
    if not defined.all():
        at = int(defined.argmin())
        why = "has no events" if means[at] == 0 else f"has an estimated mean of {means[at]:.4g}"
        raise DataError(
            f"Arm {quoted(labels[at])} {why}, so the {analysis.contrast.replace('-', ' ')} has no "
            'finite estimate. Set contrast="difference".'
        )
    arm, other = contrasts.pairs_of(len(labels), analysis.comparisons)[
        np.isnan(effects.se).argmax()
    ]
    raise DataError(
        f"The outcome {quoted(analysis.outcome)} shows no variation within arms "
        f"{quoted(labels[arm])} and {quoted(labels[other])}, beyond what strata and covariates "
        "explain, so there is no standard error. Check the columns, or use an exact test."
    )
