"""The Mantel–Haenszel estimates, with the Cochran–Mantel–Haenszel test beside them."""

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from trialkit.analysis.endpoints import score_tables
from trialkit.analysis.endpoints.classical.two_by_two import OfTables, Tables, TablesFit
from trialkit.analysis.endpoints.mean import Mean, doubt_margin_on_high_risks
from trialkit.analysis.endpoints.protocol import Summary, register_endpoint
from trialkit.analysis.inference.contrasts import Effects, p_values
from trialkit.analysis.inference.scales import Contrast
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.trial import Encoded, Floats, Notes
from trialkit.errors import DataError, option


def _difference(t: Tables) -> tuple[float, float]:
    total = t.weights.sum()
    estimate = t.weights @ (t.x1 / t.n1 - t.x0 / t.n0) / total
    p = (t.n1**2 * t.x0 - t.n0**2 * t.x1 + t.n1 * t.n0 * (t.n0 - t.n1) / 2) / t.n**2
    q = (t.x1 * (t.n0 - t.x0) + t.x0 * (t.n1 - t.x1)) / (2 * t.n)
    return estimate, (estimate * p.sum() + q.sum()) / total**2


def _log_risk_ratio(t: Tables) -> tuple[float, float]:
    above, below = (t.x1 * t.n0 / t.n).sum(), (t.x0 * t.n1 / t.n).sum()
    spread = (t.weights * (t.x1 + t.x0) - t.x1 * t.x0) / t.n
    return np.log(above / below), spread.sum() / (above * below)


def _log_odds_ratio(t: Tables) -> tuple[float, float]:
    r, s = t.x1 * (t.n0 - t.x0) / t.n, t.x0 * (t.n1 - t.x1) / t.n
    p, above, below = (t.x1 + t.n0 - t.x0) / t.n, r.sum(), s.sum()
    variance = (p / above + (1 - p) / below) @ (r / above + s / below) / 2
    return np.log(above / below), variance


#: By link: the estimate with its variance, and whose variance that is.
_ESTIMATORS = {
    "identity": (_difference, "Sato"),
    "log": (_log_risk_ratio, "Greenland–Robins"),
    "logit": (_log_odds_ratio, "Robins–Breslow–Greenland"),
}


@register_endpoint("mantel-haenszel")
@attrs.frozen(kw_only=True)
class MantelHaenszel(OfTables):
    """The Mantel–Haenszel risk "difference", "risk-ratio" or "odds-ratio" over the strata.

    The result's `contrasts` gains cmh_chisq and cmh_p, the Cochran–Mantel–Haenszel test of no
    effect without a continuity correction. Its p_value is Wald's, which agrees with the interval.
    The odds ratio is conditional on the strata. There are no covariates.

    Parameters
    ----------
    outcome, event_value, blank_means_no
        As for `Analysis`. The outcome must be binary.

    Examples
    --------
    >>> import trialkit as tk
    >>> analysis = tk.Analysis(
    ...     endpoint=tk.MantelHaenszel(outcome="anemic"), treatment="treatment",
    ...     control="placebo", strata=["class_level"], contrast="odds-ratio",
    ... )
    >>> analysis.fit(tk.datasets.load_peru_iron()).conditional_on
    ('class_level',)
    """

    contrasts: ClassVar[Mapping[str, Contrast]] = Mean.contrasts
    variances: ClassVar[tuple[str, ...]] = ("classical",)
    conditional_on: ClassVar[tuple[str, ...]] = ("strata",)

    def fit(self, trial: Encoded, settings: Settings, notes: Notes) -> "MantelHaenszelFit":
        if settings.contrast.link == "log":
            doubt_margin_on_high_risks(trial, settings, notes)
        return MantelHaenszelFit(self, trial, settings)


class MantelHaenszelFit(TablesFit):
    def effects(self) -> Effects:
        estimator = _ESTIMATORS[self.settings.contrast.link][0]
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate, variance = np.array([estimator(self.tables(*it)) for it in self.pairs]).T
        finite = np.isfinite(estimate)
        se = np.sqrt(np.where(finite & (variance > 1e-15), variance, np.nan))
        return Effects(np.where(finite, estimate, np.nan), se, np.full(len(se), np.inf))

    def statistics(self) -> Floats:
        tables = [self.tables(*pair) for pair in self.pairs]
        return self.checked(np.array([it.cmh_z() if len(it.n) else np.nan for it in tables]))

    def test_columns(self, effects: Effects) -> dict[str, Floats]:
        z = self.statistics()
        return {"cmh_chisq": z**2, "cmh_p": p_values(z, effects.df, self.settings.alternative)}

    def refusal(self, arm: int, other: int) -> DataError:
        tables = self.tables(arm, other)
        if not len(tables.n):
            return super().refusal(arm, other)
        return DataError(
            f"Within their strata, arms {self.names(arm, other)} have too few events, or patients "
            f"without one, for a Mantel–Haenszel interval. The Cochran–Mantel–Haenszel chi-square "
            f"is {tables.cmh_z() ** 2:.3f}. For the risk difference or ratio, use "
            f"MiettinenNurminen ({option('endpoint', 'miettinen-nurminen')})."
        )

    def summarize(self, notes: Notes) -> Summary:
        events, sizes = (it.sum(axis=0) for it in self.counts)
        score_tables.warn_of_few(np.minimum(events, sizes - events), self.trial.arm_labels, notes)
        self.note_idle_strata(notes)
        link = self.settings.contrast.link
        return Summary(
            method=f"Mantel–Haenszel weights ({_ESTIMATORS[link][1]} variance)",
            source="the two-by-two table of each stratum",
            inference="Wald's interval and test, and the Cochran–Mantel–Haenszel test of no "
            "effect without a continuity correction",
            conditional=link == "logit",
        )
