"""Ordinal outcomes like a trial's. The effect is a win probability.

A patient's grade is a hidden score, cut so that each grade is as common as in the trial.
"""

from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import optimize, special

from trialkit.analysis.endpoints.ordinal import Ordinal
from trialkit.analysis.trial import Floats, Integers
from trialkit.errors import SpecificationError, option
from trialkit.simulation.imitation.numbers import smooth_means
from trialkit.simulation.imitation.pilot import Outcomes, Pilot

_REACH = 8  #: standard deviations


@attrs.frozen(eq=False)
class _Grades(Outcomes):
    scores: Floats  #: each patient's mean hidden score, in units of its noise
    cuts: Floats  #: (arms, grades − 1)
    grades: Any  #: from the worst

    def draw(self, rows: Integers, rng: np.random.Generator) -> dict[str, Any]:
        hidden = self.scores[rows] + rng.normal(size=len(rows))
        places = np.column_stack([cuts.searchsorted(hidden) for cuts in self.cuts])
        return {"outcome": self.grades[places]}


def _hidden_scores(pilot: Pilot, rank: Integers) -> Floats:
    """Normal scores within arms, as foretold without the patient, over the SD of what is left."""
    in_arm = pd.Series(rank).groupby(pilot.trial.arm)
    y = special.ndtri(((in_arm.rank() - 0.5) / in_arm.transform("size")).to_numpy())
    y -= y.mean()
    held_out = y - smooth_means(pilot.basis(), y, slice(None))[1]
    if held_out @ y <= 0:
        return np.zeros(len(y))
    scores = held_out * (held_out @ y) / (held_out @ held_out)
    return np.asarray(scores / max((y - scores).std(), 0.05 * y.std()))


def imitate(pilot: Pilot, effect: float | None) -> Outcomes:
    endpoint, values, arm = (
        pilot.analysis._endpoint,
        pilot.trial.measured["outcome"],
        pilot.trial.arm,
    )
    assert isinstance(endpoint, Ordinal)
    signed = values if endpoint.better == "higher" else -values
    _, first, rank = np.unique(signed, return_index=True, return_inverse=True)
    scores = _hidden_scores(pilot, rank)
    grid = np.linspace(scores.min() - _REACH, scores.max() + _REACH, 1000)

    def share_below(some: Floats) -> Floats:
        return np.array([special.ndtr(point - some).mean() for point in grid])

    cuts = np.empty((len(pilot.arms), len(first) - 1))
    for at in pilot.arms:
        shares = np.bincount(rank[arm == at], minlength=len(first)).cumsum() / (arm == at).sum()
        cuts[at] = np.interp(shares[:-1], share_below(scores[arm == at]), grid)
    if effect is not None:
        cuts[1:] = cuts[0] - _shift_for(effect, cuts[0], grid, share_below(scores))
    # Without stated levels, an array of labels would lose a Categorical's order.
    grades = values if endpoint.levels is None else pilot.given["outcome"]
    return _Grades(scores, cuts, grades[first])


def _shift_for(effect: float, cuts: Floats, grid: Floats, below: Floats) -> float:
    """How far the hidden score must rise to give that win probability against the control."""

    def shares(shift: float) -> Floats:
        return np.diff(np.interp(cuts - shift, grid, below), prepend=0, append=1)

    beaten, farthest = shares(0).cumsum() - shares(0) / 2, grid[-1] - grid[0]
    low, high = (shares(it) @ beaten for it in (-farthest, farthest))
    if not low < effect < high:
        raise SpecificationError(
            f"For this outcome, {option('effect', None)} is a win probability, and 0.5 is no "
            f"effect. Against this control it must lie between {low:.3f} and {high:.3f}, but is "
            f"{effect:g}."
        )
    return float(optimize.brentq(lambda it: shares(it) @ beaten - effect, -farthest, farthest))
