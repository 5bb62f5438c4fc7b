"""The two kinds of analysis behind one face, for specs, simulations and randomization tests."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from trialkit._labels import quoted
from trialkit._registry import build, options_of
from trialkit.analysis import analyses as means
from trialkit.analysis.analyses import Analysis
from trialkit.analysis.endpoints import hazard_ratio as survival
from trialkit.analysis.endpoints.hazard_ratio import SurvivalAnalysis
from trialkit.analysis.inference.contrasts import Effects
from trialkit.analysis.trial import Encoded, Notes
from trialkit.errors import SpecificationError

AnyAnalysis = Analysis | SurvivalAnalysis


def check_is_analysis(analysis: object) -> None:
    if not isinstance(analysis, AnyAnalysis):
        raise SpecificationError(
            f"Expected a trialkit.Analysis or SurvivalAnalysis, but got {quoted(analysis)}."
        )


def analysis_to_dict(analysis: AnyAnalysis) -> dict[str, Any]:
    """Every option of an analysis, in the form of `[analysis]` in `trial.toml`."""
    check_is_analysis(analysis)
    return options_of(analysis)


def analysis_from_dict(description: Mapping[str, Any]) -> AnyAnalysis:
    """The inverse of `analysis_to_dict`. With the key "time", it is a `SurvivalAnalysis`."""
    if "time" in description:
        return build(SurvivalAnalysis, description, where="a time-to-event analysis")
    return build(Analysis, description, where="the analysis")


def without_adjustment(analysis: AnyAnalysis) -> AnyAnalysis:
    """The same analysis with its strata but no covariates."""
    if isinstance(analysis, Analysis):
        return attrs.evolve(analysis, covariates=(), categorical=(), adjuster=None)
    return attrs.evolve(analysis, covariates=(), categorical=())


def variance_of(analysis: AnyAnalysis) -> str:
    return analysis.variance if isinstance(analysis, Analysis) else "asymptotic"


def effects_by_variance(
    analysis: AnyAnalysis, encoded: Encoded, variances: Sequence[str], notes: Notes
) -> list[Effects]:
    """The contrasts and nothing else, from one fit, under each variance."""
    if isinstance(analysis, SurvivalAnalysis):
        return [survival.hazard_effects(analysis, survival.arrange(analysis, encoded, notes))]
    moments = means.estimate(analysis, encoded, notes).moments
    return [means.checked_effects(analysis, moments, encoded.arm_labels, it) for it in variances]
