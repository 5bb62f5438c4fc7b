"""The analysis of covariance, with its classical standard error."""

from collections import Counter
from typing import ClassVar

import attrs
import numpy as np

from trialkit import _fields
from trialkit._labels import quoted
from trialkit.analysis.adjusters.newton import Peak
from trialkit.analysis.endpoints.classical.base import Classical
from trialkit.analysis.endpoints.classical.regression import RegressionFit, Terms
from trialkit.analysis.endpoints.mean import Mean
from trialkit.analysis.endpoints.outcomes import OfOutcome
from trialkit.analysis.endpoints.protocol import Summary, Wording, register_endpoint
from trialkit.analysis.inference.contrasts import Effects, mean_columns
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.trial import Encoded, Floats, Integers, Measured, Notes
from trialkit.errors import DataError, option


@register_endpoint("ancova")
@attrs.frozen(kw_only=True)
class Ancova(Classical, OfOutcome):
    """One linear model of all the arms, with strata as fixed effects and one residual variance.

    The result's `arms` has the least-squares means.

    Parameters
    ----------
    outcome, event_value, blank_means_no
        As for `Analysis`.
    margins
        How the least-squares means weight the strata and the levels of categorical covariates:
        as "observed", or "equal", which is the default of SAS and emmeans. Differences between
        arms are the same either way.

    Examples
    --------
    >>> import trialkit as tk
    >>> analysis = tk.Analysis(
    ...     endpoint=tk.Ancova(outcome="gradesq34"), treatment="treatment", control="placebo",
    ...     strata=["class_level"], covariates=["gradesq1"],
    ... )
    >>> analysis.fit(tk.datasets.load_peru_iron()).contrasts["df"].tolist()
    [207.0, 207.0]
    """

    variances: ClassVar[tuple[str, ...]] = ("classical",)
    combines_rows_by: ClassVar[tuple[str, ...]] = ("sum", "mean")
    imitated_as: ClassVar[str | None] = "number"

    margins: str = attrs.field(default="observed", validator=_fields.one_of("observed", "equal"))

    def describe(self, measured: Measured) -> Wording:
        return Wording(measure="risk" if self.is_risk(measured) else "mean")

    @property
    def is_mean_of_column(self) -> bool:
        return not self._is_declared

    def without_effect(self, measured: Measured, arm: Integers, settings: Settings) -> Measured:
        return Mean(outcome=self.outcome).without_effect(measured, arm, settings)

    def fit(self, trial: Encoded, settings: Settings, notes: Notes) -> "AncovaFit":
        terms, outcome = Terms.of(trial, notes), trial.measured["outcome"]
        means = np.bincount(trial.stratum, outcome) / np.bincount(trial.stratum)
        x, y = terms.values, outcome - means[trial.stratum]
        unit = Peak.at(np.zeros(x.shape[1]), x.T @ x, len(y))
        beta = unit.covariance @ (y @ x)
        df = len(y) - len(means) - len(beta) + unit.flat.shape[1]
        spread = float(((y - x @ beta) ** 2).sum() / df) if df else 0
        if spread <= 1e-20 * y.var() + (1e-14 * np.abs(outcome).max()) ** 2:
            spread = 0
        peak = Peak(beta, spread * unit.covariance, unit.flat)
        return AncovaFit(self, trial, settings, terms, peak, float(df), means, spread)


@attrs.frozen(eq=False, slots=False)
class AncovaFit(RegressionFit):
    endpoint: Ancova
    trial: Encoded
    settings: Settings
    terms: Terms
    peak: Peak
    df: float
    stratum_means: Floats
    residual_variance: float

    def _equal_levels(self, observed: Floats) -> Floats:
        """The covariates' means, with each factor's levels given equal shares."""
        features, kept = self.trial.features, self.terms.covariates
        pairs = zip(features.names, features.sources, strict=True)
        source_of = {name: source for name, source in pairs if name.startswith(f"{source}=")}
        offered = Counter(source_of.values())
        for source, count in Counter(source_of[it] for it in kept if it in source_of).items():
            if count < offered[source]:
                raise DataError(
                    f"Some levels of {quoted(source)} are fixed by the strata or other covariates, "
                    f"so they cannot have equal weights. Set {option('margins', 'observed')}."
                )
        shares = {name: 1 / (offered[source] + 1) for name, source in source_of.items()}
        return np.array([shares.get(it, mean) for it, mean in zip(kept, observed, strict=True)])

    def _least_squares_means(self) -> Effects:
        sizes, arms = np.bincount(self.trial.stratum), len(self.trial.arm_labels)
        shares = sizes / sizes.sum()
        at = shares @ self.terms.means[:, arms - 1 :]
        if self.endpoint.margins == "equal":
            shares, at = np.full(len(sizes), 1 / len(sizes)), self._equal_levels(at)
        rows = np.hstack([np.eye(arms)[:, 1:], np.tile(at, (arms, 1))])
        rows = (rows - shares @ self.terms.means) / self.terms.units
        variance = np.einsum("ij,jk,ik->i", rows, self.peak.covariance, rows)
        return Effects(
            shares @ self.stratum_means + rows @ self.peak.coefficients,
            np.sqrt(variance + self.residual_variance * (shares**2 / sizes).sum()),
            np.full(arms, self.df),
        )

    def summarize(self, notes: Notes) -> Summary:
        arm, means = self.trial.arm, self._least_squares_means()
        observed = np.bincount(arm, self.trial.measured["outcome"]) / np.bincount(arm)
        return Summary(
            method=f"ANCOVA (least-squares means at {self.endpoint.margins} margins)",
            source="one linear model of all the arms, with any strata as fixed effects",
            inference="the classical standard error, and t on the residual degrees of freedom",
            selected=self.terms.covariates,
            arms={"observed": observed, **mean_columns(means, self.settings.confidence)},
        )
