"""Designs that favour the arm which would leave the least imbalance."""

from typing import Any, ClassVar

import attrs
import numpy as np

from trialkit import _fields
from trialkit.designs.protocol import BaseDesign, Floats, GroupIndex, Layout, Patient, State
from trialkit.designs.registry import register_design
from trialkit.errors import SpecificationError, option, warn

# Scores are weighted means of counts, so real differences are far larger than this.
_ROUNDING = 1e-9


def _check_bias(design: BaseDesign, _: Any, p: Any) -> None:
    arms = design.n_virtual_arms
    if not _fields.is_number(p) or not 1 / arms <= p <= 1:
        raise _fields.refuse("p", f"between 1/{arms} (no balancing) and 1", p, wants=float)
    if p == 1:
        warn(
            f"With {option('p', 1)} the next arm is predictable from the earlier ones. Choose p "
            "below 1."
        )


def _check_one_per_factor(design: BaseDesign, field: Any, weights: tuple[float, ...]) -> None:
    if not design.factors:
        raise SpecificationError("factors must name at least one column to balance on.")
    if len(weights) != len(design.factors):
        expected = f"one number for each of the {len(design.factors)} factors"
        raise _fields.refuse(field.name, expected, list(weights), wants=float)


def _favour_lowest(scores: Floats, p: float) -> Floats:
    """One of the lowest scorers, drawn at random, gets `p`; the others share the rest."""
    lowest = (scores <= scores.min(axis=1, keepdims=True) + _ROUNDING).astype(float)
    rest = (1 - p) / (scores.shape[1] - 1)
    shares: Floats = rest + lowest * ((p - rest) / lowest.sum(axis=1, keepdims=True))
    return shares


def _range_after_joining(counts: Floats) -> Floats:
    """For each arm, the range of the counts if the patient joined it."""
    at_least = counts == counts.min(axis=1, keepdims=True)
    alone_at_least = at_least & (at_least.sum(axis=1, keepdims=True) == 1)
    highest = np.maximum(counts + 1, counts.max(axis=1, keepdims=True))
    ranges: Floats = highest - counts.min(axis=1, keepdims=True) - alone_at_least
    return ranges


def _weighted_mean(weights: tuple[float, ...], scores: list[Floats]) -> Floats:
    stacked = np.array([score.T for score in scores])
    mean: Floats = np.divide(weights, sum(weights)) @ stacked.reshape(len(scores), -1)
    return mean.reshape(stacked.shape[1:]).T


def _margin_state(layout: Layout) -> State:
    return {f"margin {at}": layout.zeros(size) for at, size in enumerate(layout.levels)}


def _margins(patient: Patient) -> list[tuple[str, GroupIndex]]:
    return [(f"margin {at}", level) for at, level in enumerate(patient.levels)]


# Joining an arm raises the variance of a group's counts by a constant plus a multiple of that
# arm's count. So below, the counts themselves rank the arms as the variances would.


@register_design("efron")
@attrs.frozen(kw_only=True)
class EfronCoin(BaseDesign):
    """Efron's biased coin, within each stratum.

    Parameters
    ----------
    p
        The probability of the arm that is furthest behind.
    """

    independent_strata: ClassVar[bool] = True

    p: float = attrs.field(default=2 / 3, validator=_check_bias)

    def probabilities(self, state: State, patient: Patient) -> Floats:
        return _favour_lowest(state["counts"][patient.stratum], self.p)


@register_design("minimization")
@attrs.frozen(kw_only=True)
class Minimization(BaseDesign):
    """Pocock–Simon minimization: balances each factor's levels, not their combinations.

    Parameters
    ----------
    p
        The probability of the arm that would leave the least imbalance.
    weights
        One per factor; equal by default.
    metric
        How the arm counts at a level are scored: "variance" or "range".
    """

    p: float = attrs.field(default=0.85, validator=_check_bias)
    weights: tuple[float, ...] = attrs.field(
        default=attrs.Factory(lambda self: (1,) * len(self.factors), takes_self=True),
        converter=_fields.as_tuple,
        validator=[_fields.each(_fields.non_negative), _check_one_per_factor],
    )
    metric: str = attrs.field(default="variance", validator=_fields.one_of("variance", "range"))

    def __attrs_post_init__(self) -> None:
        if not any(self.weights):
            raise SpecificationError("weights are all 0. Make at least one positive.")

    def start(self, layout: Layout) -> State:
        return _margin_state(layout)

    def probabilities(self, state: State, patient: Patient) -> Floats:
        scores = [state[name][level] for name, level in _margins(patient)]
        if self.metric == "range":
            scores = [_range_after_joining(counts) for counts in scores]
        return _favour_lowest(_weighted_mean(self.weights, scores), self.p)

    def update(self, state: State, patient: Patient, chosen: Floats) -> None:
        for name, level in _margins(patient):
            state[name][level] += chosen


@register_design("hu-hu")
@attrs.frozen(kw_only=True)
class HuHu(BaseDesign):
    """Hu and Hu's design: balances the trial, the strata and each factor's levels together.

    Parameters
    ----------
    p
        The probability of the arm that would leave the least imbalance.
    overall_weight, stratum_weight
        The weights of imbalance in the whole trial and in the patient's stratum.
    margin_weights
        One per factor; by default they share 0.5 equally. Only the weights' ratios matter.
    """

    p: float = attrs.field(default=0.85, validator=_check_bias)
    overall_weight: float = attrs.field(default=0.2, validator=_fields.non_negative)
    stratum_weight: float = attrs.field(default=0.3, validator=_fields.non_negative)
    margin_weights: tuple[float, ...] = attrs.field(
        default=attrs.Factory(
            lambda self: [0.5 / len(self.factors) for _ in self.factors], takes_self=True
        ),
        converter=_fields.as_tuple,
        validator=[_fields.each(_fields.non_negative), _check_one_per_factor],
    )

    def __attrs_post_init__(self) -> None:
        if not any(self._weights):
            raise SpecificationError(
                "overall_weight, stratum_weight and margin_weights are all 0. "
                "Make at least one positive."
            )

    @property
    def _weights(self) -> tuple[float, ...]:
        return (self.overall_weight, self.stratum_weight, *self.margin_weights)

    @staticmethod
    def _groups(patient: Patient) -> list[tuple[str, GroupIndex]]:
        return [("overall", (slice(None), 0)), ("counts", patient.stratum), *_margins(patient)]

    def start(self, layout: Layout) -> State:
        whole = {"overall": layout.zeros(1), "counts": layout.zeros(layout.strata)}
        return whole | _margin_state(layout)

    def probabilities(self, state: State, patient: Patient) -> Floats:
        scores = [state[name][group] for name, group in self._groups(patient)]
        return _favour_lowest(_weighted_mean(self._weights, scores), self.p)

    def update(self, state: State, patient: Patient, chosen: Floats) -> None:
        for name, group in self._groups(patient):
            state[name][group] += chosen
