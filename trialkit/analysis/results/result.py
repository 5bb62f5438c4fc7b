"""The results of an analysis."""

import importlib.metadata
import json
import math
import platform
import sys
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trialkit._labels import plain
from trialkit._registry import options_of
from trialkit._version import __version__
from trialkit.analysis.data.encoding import Prepared
from trialkit.analysis.data.rows import Selection
from trialkit.analysis.inference.contrasts import Effects, arm_index, contrast_table
from trialkit.analysis.inference.omnibus import OmnibusTest
from trialkit.analysis.options import BaseAnalysis
from trialkit.analysis.results import display
from trialkit.analysis.trial import Flags, Notes, TrialData
from trialkit.errors import SpecificationError, warn


def versions() -> dict[str, str]:
    """The software that a result rests on."""
    packages = ["numpy", "scipy", "pandas", "scikit-learn"]
    packages += [name for name in ("numba", "skglm") if sys.modules.get(name)]
    installed = {name: importlib.metadata.version(name) for name in packages}
    return {"trialkit": __version__, "python": platform.python_version(), **installed}


def as_json_value(value: Any) -> Any:
    """A value in JSON's types. JSON has no NaN or infinity, so those become null."""
    if isinstance(value, pd.DataFrame):
        flat = value if value.index.names == [None] else value.reset_index()
        return as_json_value(flat.to_dict("records"))
    if attrs.has(type(value)):
        return as_json_value(attrs.asdict(value))
    if isinstance(value, dict):
        return {str(key): as_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json_value(item) for item in value]
    value = plain(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Result:
    """What every analysis reports. Print it for a table.

    Attributes
    ----------
    contrasts
        By arm (by arm and versus for all pairs): estimate, se, ci_low, ci_high, p_value and df,
        with p_holm where there are several. A ratio's interval is built on the log scale.
    unadjusted
        The same table from the stratified analysis without covariates.
    variance_reduction
        For each contrast, the share of the unadjusted variance that adjustment removed.
    arms
        By arm, the control first: patients analyzed (n) and dropped, and a summary of the outcome.
    joint_test
        With three or more arms, the test that none differ.
    stratum_effects
        The contrasts within each stratum. Where one has no interval, `note` says why.
    heterogeneity
        With several strata, the test that they share their effects.
    selected
        The covariates that the adjustment used.
    notes
        Everything that was dropped, pooled, imputed or set aside, followed by the warnings.
    warnings
        The notes that were also given as a `TrialkitWarning`.
    """

    analysis: BaseAnalysis
    method: str
    contrasts: pd.DataFrame
    unadjusted: pd.DataFrame
    variance_reduction: "pd.Series[float]"
    arms: pd.DataFrame
    joint_test: OmnibusTest | None
    stratum_effects: pd.DataFrame
    heterogeneity: OmnibusTest | None
    selected: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _prepared: Prepared

    def _only(self, column: str) -> float:
        if len(self.contrasts) > 1:
            raise SpecificationError(
                f"There are {len(self.contrasts)} contrasts. Use result.contrasts[{column!r}]."
            )
        return float(self.contrasts[column].iloc[0])

    @property
    def estimate(self) -> float:
        """The estimate, where there is one contrast."""
        return self._only("estimate")

    @property
    def se(self) -> float:
        """Its standard error."""
        return self._only("se")

    @property
    def p_value(self) -> float:
        """Its p-value."""
        return self._only("p_value")

    @property
    def selection(self) -> Selection | None:
        """The conditions of `where`, with the rows and patients before and after them."""
        return self._prepared.selection

    def to_dict(self) -> dict[str, Any]:
        """The results, the full specification and the software versions, as plain data."""
        tables = self.contrasts.assign(variance_reduction=self.variance_reduction)
        content = {
            "specification": options_of(self.analysis),
            "method": self.method,
            "selection": self.selection,
            "arms": self.arms,
            "contrasts": tables,
            "unadjusted": self.unadjusted,
            "joint_test": self.joint_test,
            "stratum_effects": self.stratum_effects,
            "heterogeneity": self.heterogeneity,
            "covariates": self._prepared.covariates,
            "selected": self.selected,
            **self._details(),
            "notes": self.notes,
            "warnings": self.warnings,
            "versions": versions(),
        }
        converted: dict[str, Any] = as_json_value(content)
        return converted

    def to_json(self) -> str:
        """`to_dict` as strict JSON, in which an open-ended bound or infinite df is null."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def _details(self) -> dict[str, Any]:
        return {}

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class AnalysisResult(Result):
    """The result of an `Analysis`.

    Attributes
    ----------
    covariance
        Of the arm means.
    vectors
        β_k(a), by stratum and arm, in the covariates' own units.
    lambdas
        For a penalized adjuster, each fit's λ and the solver that was used. With `repeats`, the
        λ is the median deal's, and so is the validation curve.
    validation_curves
        Each such fit's validation error at every λ that was tried.
    """

    covariance: pd.DataFrame
    vectors: pd.DataFrame
    lambdas: pd.DataFrame
    validation_curves: pd.DataFrame

    @property
    def arm_means(self) -> "pd.Series[float]":
        """Each arm's adjusted mean, risk or rate."""
        return self.arms["mean"]

    def _details(self) -> dict[str, Any]:
        used = self.vectors.loc[:, (self.vectors != 0).any()]
        vectors = [
            {"stratum": stratum, "arm": arm, "beta": dict(zip(used.columns, row, strict=True))}
            for (stratum, arm), row in zip(used.index, used.to_numpy().tolist(), strict=True)
        ]
        matrix = self.covariance.to_numpy().tolist()
        return {"covariance": matrix, "vectors": vectors, "lambdas": self.lambdas}


@attrs.frozen(kw_only=True, eq=False, repr=False)
class SurvivalResult(Result):
    """The result of a `SurvivalAnalysis`.

    `contrasts` gains logrank_z and logrank_p, the covariate-adjusted log-rank test of no effect.
    Its p_value is Wald's, for the hazard ratio. The joint test and the effects within strata are
    not adjusted for covariates.

    Attributes
    ----------
    kaplan_meier
        For each arm and each time observed: at_risk, events and survival. Not adjusted.
    """

    kaplan_meier: pd.DataFrame


def arm_counts(prepared: Prepared) -> pd.DataFrame:
    """Patients analyzed and dropped, by arm."""
    labels = prepared.encoded.arm_labels

    def count(rows: Flags) -> Any:
        return np.bincount(prepared.arm[rows], minlength=len(labels))

    return pd.DataFrame(
        {"n": count(prepared.analyzed), "dropped": count(~prepared.analyzed)},
        index=arm_index(labels),
    )


def shared_fields(
    analysis: BaseAnalysis,
    prepared: Prepared,
    trial: TrialData,
    effects: Effects,
    unadjusted: Effects,
    notes: Notes,
) -> dict[str, Any]:
    """The fields that all results fill in alike. Gives the warnings."""
    for message in notes.warnings:
        warn(message)
    table = contrast_table(effects, analysis, trial.arm_labels)
    reduction = 1 - (effects.se / unadjusted.se) ** 2
    return {
        "analysis": analysis,
        "contrasts": table,
        "unadjusted": contrast_table(unadjusted, analysis, trial.arm_labels),
        "variance_reduction": pd.Series(reduction, table.index, name="variance_reduction"),
        "notes": (*notes.remarks, *notes.warnings),
        "warnings": tuple(notes.warnings),
        "prepared": prepared,
    }
