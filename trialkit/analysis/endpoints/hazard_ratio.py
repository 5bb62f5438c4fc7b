"""The covariate-adjusted log-rank test and marginal hazard ratio of Ye, Shao and Yi."""

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd

from trialkit._labels import quoted
from trialkit.analysis.endpoints.outcomes import OfTimeToEvent
from trialkit.analysis.endpoints.pairs import Comparison, PairFit
from trialkit.analysis.endpoints.protocol import Summary, Wording, register_endpoint
from trialkit.analysis.endpoints.risk_sets import RiskSets, kaplan_meier
from trialkit.analysis.inference import contrasts, omnibus
from trialkit.analysis.inference.adjusting import Adjusted, adjust
from trialkit.analysis.inference.scales import Contrast, ratios
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.trial import Encoded, Floats, Measured, Notes, TrialData, centre_in_groups
from trialkit.errors import DataError

_EVENTS_PER_COVARIATE = 10


@register_endpoint("hazard-ratio")
@attrs.frozen(kw_only=True)
class HazardRatio(OfTimeToEvent):
    """What a `SurvivalAnalysis` compares."""

    contrasts: ClassVar[Mapping[str, Contrast]] = dict(
        reversed(ratios("hazard-ratio", "{ratio}").items())
    )
    variances: ClassVar[tuple[str, ...]] = ("asymptotic",)
    refuses: ClassVar[tuple[str, ...]] = ("adjuster", "allocation")
    conditional_on: ClassVar[tuple[str, ...]] = ("strata",)

    def describe(self, measured: Measured) -> Wording:
        return Wording(outcome=self.time_to_event, measure="hazard")

    def fit(self, trial: Encoded, settings: Settings, notes: Notes) -> "HazardFit":
        return HazardFit(self, trial, settings, notes)

    def tables(self, trial: Encoded, settings: Settings) -> dict[str, pd.DataFrame]:
        return {"kaplan_meier": kaplan_meier(trial, self.events(trial.measured))}

    def name_in_study(self, adjuster: str) -> str:
        return "log-rank" if adjuster == "unadjusted" else "adjusted log-rank"


def _explained(adjusted: Adjusted) -> tuple[float, float]:
    """n G and n Q: the part of the score that covariates explain, and of its variance."""
    trial, beta = adjusted.trial, np.asarray(adjusted.adjustment.beta)[0]
    explained = np.einsum("ka,kap,ap->a", trial.sizes, trial.x_gaps(), beta)
    in_stratum, share = trial.sizes.sum(axis=1), trial.arm.mean()
    centred = centre_in_groups(trial.features.values @ beta.sum(axis=0), in_stratum)[0]
    spread = centred**2 @ (in_stratum / (in_stratum - 1))[trial.stratum]
    return float(explained[1] - explained[0]), float(share * (1 - share) * spread)


@attrs.frozen(eq=False, slots=False)
class HazardFit(PairFit):
    def _events(self, trial: Encoded) -> Floats:
        events = self.endpoint.events(trial.measured)
        assert events is not None
        return events

    def _adjustment(
        self, pair: Encoded, risk: RiskSets, log_ratio: float, notes: Notes
    ) -> tuple[float, float, Adjusted | None]:
        if not pair.features.names:
            return 0, 0, None
        derived = risk.derived_outcome(log_ratio, self._events(pair), pair.arm)
        adjusted = adjust(TrialData.arrange(pair, derived), self.settings.adjuster, notes)
        return *_explained(adjusted), adjusted

    def compare(self, pair: Encoded) -> Comparison:
        risk = RiskSets.of(pair, self._events(pair))
        crude = risk.solve(0)
        if np.isnan(crude):
            return Comparison()
        explained, saved, adjusted = self._adjustment(pair, risk, crude, self.notes)
        estimate = risk.solve(explained) if explained else crude
        information = risk.information(estimate)
        se = np.sqrt(information - saved) / information if information > saved else np.nan
        return Comparison(estimate, se, np.inf, adjusted)

    def _logrank(self, pair: Encoded) -> float:
        """The test of arm 1 against arm 0, or NaN if it has no variance."""
        risk = RiskSets.of(pair, self._events(pair))
        explained, saved, _ = self._adjustment(pair, risk, 0, Notes())
        variance = risk.information(0, for_test=True) - saved
        return float((risk.score(0) - explained) / np.sqrt(variance)) if variance > 0 else np.nan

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
        z = self._logrank(pair.without_covariates())
        test = "" if np.isnan(z) else f" The unadjusted log-rank test gives z = {z:.3f}."
        return DataError(
            f"{why}, so the hazard ratio of {names[1]} to {names[0]} has no finite estimate.{test} "
            "Compare the risks with Analysis, or use a randomization test."
        )

    def joint_test(self) -> omnibus.OmnibusTest:
        excess, spread = RiskSets.of(self.trial, self._events(self.trial)).several_arms()
        test = omnibus.joint_test(excess, spread, np.full(len(excess), np.inf))
        return attrs.evolve(test, note=test.note or "Log-rank test, without covariates.")

    def summarize(self, notes: Notes) -> Summary:
        selected = self.selected()
        fewest = int(np.sort(np.bincount(self.trial.arm, self._events(self.trial)))[:2].sum())
        if fewest < _EVENTS_PER_COVARIATE * max(len(selected), 1):
            notes.warnings.append(
                f"A comparison rests on only {fewest} events, so its interval may be too narrow. "
                f"Allow {_EVENTS_PER_COVARIATE} events per covariate, or use a randomization test."
            )
        adjusted = "covariate-adjusted " if selected else ""
        return Summary(
            method=f"{adjusted}log-rank test and marginal hazard ratio (Breslow ties)",
            source="the method of Ye, Shao and Yi",
            inference="its asymptotic variance, and a normal reference distribution",
            selected=selected,
        )
