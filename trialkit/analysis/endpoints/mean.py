"""The mean of a continuous outcome, or the risk of a binary one."""

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from trialkit._labels import listing, quoted
from trialkit.analysis.data.visits import Visit, visit_phrase
from trialkit.analysis.endpoints.outcomes import OfOutcome
from trialkit.analysis.endpoints.protocol import Wording, register_endpoint
from trialkit.analysis.endpoints.scores import ScoreEndpoint, ScoreFit
from trialkit.analysis.inference.scales import DIFFERENCE, Contrast, ratios
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.trial import Encoded, Floats, Integers, Measured, Notes
from trialkit.errors import DataError, option

#: Beyond this risk, and below this many patients without the event, Wald's test of a margin errs.
_HIGH_RISK, _FEW_WITHOUT = 0.9, 30


def doubt_margin_on_high_risks(trial: Encoded, settings: Settings, notes: Notes) -> None:
    """Point to the score test for non-inferiority on a ratio of risks near 1."""
    margin = settings.null_value
    if margin == 0 or settings.alternative == ("less" if margin < 0 else "greater"):
        return
    sizes, events = np.bincount(trial.arm), np.bincount(trial.arm, trial.measured["outcome"])
    if ((events >= _HIGH_RISK * sizes) & (sizes - events < _FEW_WITHOUT)).any():
        notes.warnings.append(
            f"With a risk of {_HIGH_RISK:.0%} or more in an arm, this test of a margin on the risk "
            "ratio can reject twice as often as it should. Use the score test of "
            f"MiettinenNurminen ({option('endpoint', 'miettinen-nurminen')})."
        )


@register_endpoint("mean")
@attrs.frozen(kw_only=True)
class Mean(OfOutcome, ScoreEndpoint):
    """What `Analysis(outcome=...)` compares."""

    contrasts: ClassVar[Mapping[str, Contrast]] = {
        "difference": DIFFERENCE,
        **ratios("risk-ratio", "{ratio}"),
        **ratios("odds-ratio", "odds ratio", "logit"),
    }
    combines_rows_by: ClassVar[tuple[str, ...]] = ("sum", "mean")
    scores_ignore_arms: ClassVar[bool] = True
    imitated_as: ClassVar[str | None] = "number"

    def scores(self, measured: Measured, arm: Integers, stratum: Integers) -> Floats:
        return measured["outcome"]

    def describe(self, measured: Measured) -> Wording:
        role, name = next(iter(measured)), "{outcome}"
        if isinstance(role, Visit):
            name += f" {visit_phrase(role.label, 'visit')}"
        if self.is_risk(measured):
            return Wording(outcome=name, measure="risk")
        return Wording(outcome=name, ratio="ratio of means")

    def fit(self, trial: Encoded, settings: Settings, notes: Notes) -> ScoreFit:
        self.check_contrast(trial.measured, settings)
        if settings.contrast.link == "log" and self.is_risk(trial.measured):
            doubt_margin_on_high_risks(trial, settings, notes)
        return super().fit(trial, settings, notes)

    def check_contrast(self, measured: Measured, settings: Settings) -> None:
        """Refuse a ratio that these values cannot have."""
        link, name = settings.contrast.link, quoted(self.outcome)
        if link == "logit" and not self.is_risk(measured):
            raise DataError(
                f"An odds ratio needs a 0/1 outcome, but {name} has other values. If it has just "
                f"two, set {option('event_value')} to the one that is the event."
            )
        if link == "log" and len(values := np.unique(measured["outcome"])) == 2 and all(values):
            raise DataError(
                f"{name} has just the values {listing(values)}, and a ratio of such codes means "
                f"nothing. Set {option('event_value')} to the one that is the event."
            )

    @property
    def is_mean_of_column(self) -> bool:
        return not self._is_declared

    def without_effect(self, measured: Measured, arm: Integers, settings: Settings) -> Measured:
        additive = settings.contrast.link == "identity" and settings.comparisons == "control"
        if not additive or self.is_risk(measured):
            return super().without_effect(measured, arm, settings)
        return {**measured, "outcome": measured["outcome"] - settings.null_value * (arm > 0)}

    def name_in_study(self, adjuster: str) -> str:
        return adjuster
