"""How an analysis compares arms, with every default filled in."""

import math
from fractions import Fraction

import attrs
import numpy as np

from trialkit._labels import label_key, listing
from trialkit.analysis.adjusters.fixed import Unadjusted
from trialkit.analysis.adjusters.protocol import Adjuster
from trialkit.analysis.inference.scales import Contrast
from trialkit.analysis.trial import Floats, Notes
from trialkit.errors import DataError, SpecificationError, option


@attrs.frozen(kw_only=True)
class Settings:
    """`Analysis` documents these fields."""

    contrast_name: str
    contrast: Contrast
    adjuster: Adjuster
    variance: str
    allocation: tuple[tuple[str, float], ...] | None
    comparisons: str
    confidence: float
    alternative: str
    null: float | None

    def __attrs_post_init__(self) -> None:
        low, high = (0, math.inf) if self.contrast.ratio else self.contrast.limits
        if self.null is not None and not low < self.null < high:
            allowed = "positive" if self.contrast.ratio else f"between {low:g} and {high:g}"
            raise SpecificationError(
                f"null must be {allowed} for a {self.contrast_name}, but is {self.null:g}.",
                option="null",
            )

    @property
    def null_value(self) -> float:
        """The null hypothesis, on the scale on which it is tested."""
        if self.null is None:
            return self.contrast.no_effect
        return self.contrast.as_tested(self.null)

    @property
    def null_as_reported(self) -> float:
        return float(self.contrast.as_reported(np.array(self.null_value)))

    def unadjusted(self) -> "Settings":
        return attrs.evolve(self, adjuster=Unadjusted())

    def of_arms(self, labels: tuple[object, ...]) -> "Settings":
        """For a trial of only these arms."""
        if self.allocation is None:
            return self
        kept = set(map(label_key, labels))
        shares = tuple(it for it in self.allocation if label_key(it[0]) in kept)
        return attrs.evolve(self, allocation=shares)

    def target_shares(self, labels: tuple[object, ...]) -> Floats | None:
        """`allocation` in the order of the arms."""
        if self.allocation is None:
            return None
        given = {label_key(arm): share for arm, share in self.allocation}
        if set(given) != {label_key(label) for label in labels}:
            raise DataError(
                f"allocation names the arms {listing(arm for arm, _ in self.allocation)}, but the "
                f"data have {listing(labels)}. Give a share for exactly those.",
                option="allocation",
            )
        shares: Floats = np.array([given[label_key(label)] for label in labels])
        return shares / float(shares.sum())

    def check_margin(self, is_risk: bool, notes: Notes) -> None:
        """Refuse a margin that no risks can have, and doubt one that seems on another scale."""
        null = self.null
        if null is None:
            return
        if is_risk and self.contrast.link == "identity" and abs(null) >= 1:
            raise DataError(
                f"A risk difference lies between -1 and 1, so null cannot be {null:g}. For a "
                f"margin of {null:g} percentage points, set {option('null')} to {null / 100:g}."
            )
        if self.contrast.is_log and null >= 0.5 and not _is_a_round_log(null):
            ratio = self.contrast_name.removeprefix("log-")
            notes.warnings.append(
                f"The margin {null:g} is on the log scale, so the {ratio.replace('-', ' ')} was "
                f"tested against {math.exp(min(null, 700)):.3g}. To test it against {null:g}, set "
                f"{option('contrast', ratio)}."
            )


def _is_a_round_log(null: float) -> bool:
    """Whether it was worked out from a round ratio, as 0.693 was from 2."""
    decimals = len(repr(float(null)).partition(".")[2])
    ratio = round(math.exp(min(null, 50)) * 20) / 20
    if decimals > 6:
        return abs(Fraction(null).limit_denominator(100) - null) > 1e-7
    return decimals > 2 and round(math.log(ratio), decimals) == null
