"""Events per unit of follow-up time."""

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd

from trialkit import _fields
from trialkit._labels import quoted
from trialkit.analysis.endpoints.outcomes import WithEvents
from trialkit.analysis.endpoints.protocol import Wording, register_endpoint
from trialkit.analysis.endpoints.scores import ScoreEndpoint
from trialkit.analysis.inference.scales import DIFFERENCE, Contrast, ratios
from trialkit.analysis.trial import Floats, Integers, Measured, Notes
from trialkit.errors import DataError
from trialkit.tables import frames


@register_endpoint("rate")
@attrs.frozen(kw_only=True)
class Rate(WithEvents, ScoreEndpoint):
    """What `Analysis(outcome=..., follow_up=...)` compares."""

    contrasts: ClassVar[Mapping[str, Contrast]] = {
        "difference": DIFFERENCE,
        **ratios("rate-ratio", "{ratio}"),
        **ratios("risk-ratio", "{ratio}"),
    }
    combines_rows_by: ClassVar[tuple[str, ...]] = ("sum",)
    imitated_as: ClassVar[str | None] = "count"

    outcome: str = attrs.field(validator=_fields.column_name)
    follow_up: str = attrs.field(validator=_fields.column_name)

    def columns(self) -> Mapping[str, str]:
        return {"outcome": self.outcome, "follow-up": self.follow_up}

    def read(self, frame: pd.DataFrame, notes: Notes) -> Measured:
        counts = self._read_outcome(frame, "outcome", notes, is_count=True)
        follow_up = self._read_time(frame, "follow-up", may_be_zero=False)
        if (counts < 0).any():
            raise DataError(
                f"With follow-up, {quoted(self.outcome)} must count events, but it has negative "
                f"values in {frames.rows_at(frame.index, counts < 0)}. Correct them, or leave them "
                "blank."
            )
        return {"outcome": counts, "follow-up": follow_up}

    def needs_reading(self, measured: Measured) -> bool:
        impossible = measured["outcome"].min() < 0 or measured["follow-up"].min() <= 0
        return bool(impossible) or self._is_declared

    def scores(self, measured: Measured, arm: Integers, stratum: Integers) -> Floats:
        """r + (Y − rT) / T̄, where r and T̄ are the arm's stratified crude rate and mean time."""
        counts, follow_up = measured["outcome"], measured["follow-up"]
        cell = stratum * (arm.max() + 1) + arm
        weights = np.bincount(stratum)[stratum] / np.bincount(cell)[cell] / len(arm)
        events, time = (np.bincount(arm, weights * it)[arm] for it in (counts, follow_up))
        rate = events / time
        scores: Floats = rate + (counts - rate * follow_up) / time
        return scores

    def events(self, measured: Measured) -> Floats:
        return measured["outcome"]

    def exposure(self, measured: Measured) -> Floats:
        return measured["follow-up"]

    def describe(self, measured: Measured) -> Wording:
        return Wording(measure="rate", methods="Rates were events per unit of {follow-up}.")

    def name_in_study(self, adjuster: str) -> str:
        return adjuster
