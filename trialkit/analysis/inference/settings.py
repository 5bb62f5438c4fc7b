"""Checks that `null` is on the scale of the contrast."""

import math
from fractions import Fraction

from trialkit.analysis.options import BaseAnalysis
from trialkit.analysis.trial import Notes
from trialkit.errors import DataError


def _is_a_round_log(null: float) -> bool:
    """Whether it was worked out from a round ratio, as 0.693 was from 2."""
    decimals = len(repr(float(null)).partition(".")[2])
    ratio = round(math.exp(min(null, 50)) * 20) / 20
    if decimals > 6:
        return abs(Fraction(null).limit_denominator(100) - null) > 1e-7
    return decimals > 2 and round(math.log(ratio), decimals) == null


def check_margin(analysis: BaseAnalysis, is_risk_difference: bool, notes: Notes) -> None:
    """Refuse a margin that cannot be, and doubt one that seems to be on another scale."""
    null = analysis.null
    if null is None:
        return
    if is_risk_difference and abs(null) >= 1:
        raise DataError(
            f"A risk difference lies between -1 and 1, so null cannot be {null:g}. For a margin of "
            f"{null:g} percentage points, set null=... to {null / 100:g}."
        )
    if analysis.contrast.startswith("log-") and null >= 0.5 and not _is_a_round_log(null):
        ratio = analysis.contrast.removeprefix("log-")
        words = ratio.replace("-", " ")
        notes.warnings.append(
            f"The margin {null:g} is on the log scale, so the {words} was tested against "
            f"{math.exp(min(null, 700)):.3g}. To test it against {null:g}, set "
            f'contrast="{ratio}".'
        )
