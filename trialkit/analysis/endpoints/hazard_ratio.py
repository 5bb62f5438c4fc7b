"""The covariate-adjusted log-rank test and marginal hazard ratio of Ye, Shao and Yi."""

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from trialkit import _fields
from trialkit._labels import counted, quoted
from trialkit.analysis.adjusters.fixed import Unadjusted
from trialkit.analysis.adjusters.glm import needs_its_family, refuse_family
from trialkit.analysis.adjusters.ols import OLS
from trialkit.analysis.adjusters.protocol import Adjuster, Adjustment, describe
from trialkit.analysis.endpoints.outcomes import OfTimeToEvent
from trialkit.analysis.endpoints.pairs import Comparison, PairFit
from trialkit.analysis.endpoints.protocol import Summary, Wording, register_endpoint
from trialkit.analysis.endpoints.risk_sets import RiskSets
from trialkit.analysis.inference import contrasts, omnibus
from trialkit.analysis.inference.adjusting import Adjusted, adjust
from trialkit.analysis.inference.estimator import Moments, moments_of
from trialkit.analysis.inference.scales import Contrast, ratios
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.inference.variance import VARIANCE_WORDS, covariance
from trialkit.analysis.trial import Encoded, Floats, Measured, Notes, TrialData, centre_in_groups
from trialkit.errors import DataError, option

_EVENTS_PER_COVARIATE = 10
#: With fewer, the asymptotic test's size passes 6%.
_PATIENTS_PER_COVARIATE = 30


@register_endpoint("hazard-ratio")
@attrs.frozen(kw_only=True)
class HazardRatio(OfTimeToEvent):
    """What a `SurvivalAnalysis` compares."""

    contrasts: ClassVar[Mapping[str, Contrast]] = dict(
        reversed(ratios("hazard-ratio", "{ratio}").items())
    )
    variances: ClassVar[tuple[str, ...]] = ("asymptotic", "small-sample")
    refuses: ClassVar[tuple[str, ...]] = ("allocation",)
    conditional_on: ClassVar[tuple[str, ...]] = ("strata",)

    ties: str = attrs.field(default="breslow", validator=_fields.one_of("breslow", "efron"))

    def describe(self, measured: Measured) -> Wording:
        return Wording(outcome=self.time_to_event, measure="hazard")

    def fit(self, trial: Encoded, settings: Settings, notes: Notes) -> "HazardFit":
        if needs_its_family(settings.adjuster):
            raise refuse_family("A time to an event")
        return HazardFit(self, trial, settings, notes)

    def default_variance(self, adjuster: Adjuster) -> str:
        """A fit that searches among covariates flatters itself, unless patients are held out."""
        return "asymptotic" if adjuster in (OLS(), Unadjusted()) else "small-sample"

    def name_in_study(self, adjuster: str) -> str:
        known = {"unadjusted": "log-rank", "ols": "adjusted log-rank"}
        return known.get(adjuster, f"log-rank, {adjuster}")


@attrs.frozen
class _Explained:
    """What covariates explain of the score."""

    score: float = 0  #: n G
    saved: float = 0  #: n Q, to be taken from the information
    left: float = 1  #: or else the share of the information that is left
    df: float = np.inf
    adjusted: Adjusted | None = None

    def variance(self, information: float) -> float:
        variance = information * self.left - self.saved
        return variance if variance > 0 else np.nan


def _saved_by_ols(adjusted: Adjusted) -> float:
    trial, beta = adjusted.trial, np.asarray(adjusted.adjustment.beta)[0]
    in_stratum, share = trial.sizes.sum(axis=1), trial.arm.mean()
    centred = centre_in_groups(trial.features.values @ beta.sum(axis=0), in_stratum)[0]
    spread = centred**2 @ (in_stratum / (in_stratum - 1))[trial.stratum]
    return float(share * (1 - share) * spread)


def _variance_of_difference(moments: Moments, method: str) -> tuple[float, float]:
    variance, df = covariance(moments, method).of(np.array([[-1.0, 1]]))
    return float(variance[0]), float(df[0])


@attrs.frozen(eq=False, slots=False)
class HazardFit(PairFit):
    endpoint: HazardRatio
    trial: Encoded
    settings: Settings
    notes: Notes

    def _events(self, trial: Encoded) -> Floats:
        return self.endpoint.events(trial.measured)

    def _explained(
        self, pair: Encoded, risk: RiskSets, log_ratio: float, notes: Notes
    ) -> _Explained:
        """Adjust each patient's own part of the score, as any other outcome is adjusted."""
        adjuster, method = self.settings.adjuster, self.settings.variance
        if not pair.features.names and method == "asymptotic":
            return _Explained()
        derived = risk.derived_outcome(log_ratio, self._events(pair), pair.arm)
        adjusted = adjust(TrialData.arrange(pair, derived), adjuster, notes)
        trial = adjusted.trial
        explained = (trial.sizes * (trial.y_means - adjusted.moments.means)).sum(axis=0)
        score = float(explained[1] - explained[0])
        if adjuster == OLS() and method == "asymptotic":
            return _Explained(score, saved=_saved_by_ols(adjusted), adjusted=adjusted)
        variance, df = _variance_of_difference(adjusted.moments, method)
        crude = _variance_of_difference(moments_of(trial, Adjustment(beta=0.0), False), method)[0]
        return _Explained(score, left=variance / (crude or np.nan), df=df, adjusted=adjusted)

    def compare(self, pair: Encoded) -> Comparison:
        risk = RiskSets.of(pair, self._events(pair), efron=self.endpoint.ties == "efron")
        crude = risk.solve(0)
        if np.isnan(crude):
            return Comparison()
        explained = self._explained(pair, risk, crude, self.notes)
        estimate = risk.solve(explained.score) if explained.score else crude
        information = risk.information(estimate)
        se = np.sqrt(explained.variance(information)) / information
        return Comparison(estimate, se, explained.df, explained.adjusted)

    def _logrank(self, pair: Encoded) -> float:
        """The test of arm 1 against arm 0, or NaN if it has no variance."""
        risk = RiskSets.of(pair, self._events(pair))
        explained = self._explained(pair, risk, 0, Notes())
        variance = explained.variance(risk.information(0, for_test=True))
        return float((risk.score(0) - explained.score) / np.sqrt(variance))

    def statistics(self) -> Floats:
        return self.checked(np.array([self._logrank(pair) for pair in self.pair_trials]))

    def test_columns(self, effects: contrasts.Effects) -> dict[str, Floats]:
        z = self.statistics()
        p_value = contrasts.p_values(z, effects.df, self.settings.alternative)
        return {"logrank_z": z, "logrank_p": p_value}

    def refusal(self, arm: int, other: int) -> DataError:
        pair = self.trial.of_arms(other, arm)
        names = [quoted(label) for label in pair.arm_labels]
        events = np.bincount(pair.arm, self._events(pair))
        if not np.isnan(RiskSets.of(pair, self._events(pair)).solve(0)):
            return DataError(
                f"Arms {names[1]} and {names[0]} have {events.sum():.0f} events, too few to adjust "
                f"for {len(pair.features.names)} covariates. Use fewer covariates."
            )
        why = "The arms' events do not overlap in time"
        if not events.all():
            why = f"Arm {names[events.argmin()]} has no events"
        bare = attrs.evolve(self, settings=self.settings.unadjusted())
        z = bare._logrank(pair.without_covariates())
        test = "" if np.isnan(z) else f" The unadjusted log-rank test gives z = {z:.3f}."
        return DataError(
            f"{why}, so the hazard ratio of {names[1]} to {names[0]} has no finite estimate.{test} "
            "Compare the risks with Analysis, or use a randomization test."
        )

    def joint_test(self) -> omnibus.OmnibusTest:
        excess, spread = RiskSets.of(self.trial, self._events(self.trial)).several_arms()
        test = omnibus.joint_test(excess, spread, np.full(len(excess), np.inf))
        return attrs.evolve(test, note=test.note or "Log-rank test, without covariates.")

    def _advise(self, covariates: int, notes: Notes) -> None:
        events, patients = (
            int(np.sort(np.bincount(self.trial.arm, it))[:2].sum())
            for it in (self._events(self.trial), None)
        )
        allows_for_fit = self.settings.variance == "small-sample"
        safer = f"Set {option('variance', 'small-sample')}" if covariates else ""
        if events < _EVENTS_PER_COVARIATE * (1 if allows_for_fit else max(covariates, 1)):
            remedy = "Use" if allows_for_fit or not safer else f"{safer}, or use"
            notes.warnings.append(
                f"A comparison rests on only {events} events, so its interval may be too narrow. "
                f"{remedy} a randomization test."
            )
        elif not allows_for_fit and patients < _PATIENTS_PER_COVARIATE * covariates:
            notes.warnings.append(
                f"With {counted(covariates, 'covariate')} for {patients} patients, the asymptotic "
                f"variance is too small, and the test rejects too often. {safer}."
            )

    def summarize(self, notes: Notes) -> Summary:
        selected, settings = self.selected(), self.settings
        self._advise(len(selected), notes)
        method = f"log-rank test and marginal hazard ratio ({self.endpoint.ties.title()} ties)"
        if settings.adjuster not in (OLS(), Unadjusted()):
            method += f", adjusted by {describe(settings.adjuster)}"
        elif selected:
            method = f"covariate-adjusted {method}"
        return Summary(
            method=method,
            source="the method of Ye, Shao and Yi",
            inference=VARIANCE_WORDS[settings.variance],
            selected=selected,
            tables=self.tuning(),
        )
