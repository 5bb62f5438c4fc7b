"""Who was at risk and who had the event, at each time: all that a log-rank test needs."""

import attrs
import numpy as np
import pandas as pd
from scipy import optimize

from trialkit.analysis.trial import Encoded, Floats, Integers

#: A log hazard ratio beyond this is infinite for every practical purpose.
_FARTHEST = 20.0


def _running_total(values: Floats, stratum: Integers) -> Floats:
    """Cumulative sums that start again in each stratum. Strata are consecutive."""
    totals = np.cumsum(values, axis=0)
    first = np.searchsorted(stratum, stratum)
    running: Floats = totals - (totals[first] - values[first])
    return running


@attrs.frozen
class RiskSets:
    """For each stratum and each time observed in it, who was at risk and who had the event."""

    at_risk: Floats  #: (times, arms)
    events: Floats  #: (times, arms)
    stratum: Integers
    time: Floats
    place: Integers  #: each patient's row in these tables

    @classmethod
    def of(cls, trial: Encoded, event: Floats) -> "RiskSets":
        time, arm, stratum = trial.measured["time"], trial.arm, trial.stratum
        arms = len(trial.arm_labels)
        order = np.lexsort([time, stratum])
        new = np.ones(len(order), dtype=bool)
        new[1:] = (np.diff(time[order]) != 0) | (np.diff(stratum[order]) != 0)
        place = np.empty(len(order), dtype=np.intp)
        place[order] = np.cumsum(new) - 1
        leaving, events = (
            np.bincount(place * arms + arm, weights, new.sum() * arms).reshape(-1, arms)
            for weights in (np.ones(len(order)), event)
        )
        strata = stratum[order[new]]
        at_risk = _running_total(leaving[::-1].astype(float), -strata[::-1])[::-1]
        return cls(at_risk, events.astype(float), strata, time[order[new]], place)

    def _share(self, log_ratio: float) -> Floats:
        """q: arm 1's share of the hazard at each time."""
        weighted = np.exp(log_ratio) * self.at_risk[:, 1]
        share: Floats = weighted / (weighted + self.at_risk[:, 0])
        return share

    def score(self, log_ratio: float) -> float:
        """n U(θ)."""
        return float(self.events[:, 1].sum() - self.events.sum(axis=1) @ self._share(log_ratio))

    def _ties(self) -> Floats:
        total = self.at_risk.sum(axis=1)
        ties: Floats = (total - self.events.sum(axis=1)) / np.maximum(total - 1, 1)
        return ties

    def information(self, log_ratio: float, *, for_test: bool = False) -> float:
        """n I(θ), with the hypergeometric factor for ties in the test."""
        share = self._share(log_ratio)
        terms = self.events.sum(axis=1) * share * (1 - share)
        return float(terms @ self._ties() if for_test else terms.sum())

    def solve(self, target: float) -> float:
        """The θ at which the score equals `target`, or NaN if no finite one does."""
        if not self.score(_FARTHEST) < target < self.score(-_FARTHEST):
            return np.nan
        return float(
            optimize.brentq(lambda at: self.score(at) - target, -_FARTHEST, _FARTHEST, xtol=1e-13)
        )

    def derived_outcome(self, log_ratio: float, event: Floats, arm: Integers) -> Floats:
        """O_i: each patient's own part of the score."""
        share = self._share(log_ratio)
        weight = np.column_stack([share, 1 - share])
        ratio = np.array([1, np.exp(log_ratio)])
        hazard = self.events.sum(axis=1) / (self.at_risk @ ratio)
        expected = _running_total(weight * ratio * hazard[:, None], self.stratum)
        outcome: Floats = weight[self.place, arm] * event - expected[self.place, arm]
        return outcome

    def several_arms(self) -> tuple[Floats, Floats]:
        """Observed less expected events in each arm but the first, and their covariance."""
        shares = self.at_risk / self.at_risk.sum(axis=1, keepdims=True)
        deaths = self.events.sum(axis=1)
        weighted = shares * (deaths * self._ties())[:, None]
        spread = np.diag(weighted.sum(axis=0)) - weighted.T @ shares
        return (self.events.sum(axis=0) - deaths @ shares)[1:], spread[1:, 1:]


def kaplan_meier(trial: Encoded, event: Floats) -> pd.DataFrame:
    risk = RiskSets.of(attrs.evolve(trial, stratum=0 * trial.stratum), event)
    curves = []
    for arm, label in enumerate(trial.arm_labels):
        rows = np.unique(risk.place[trial.arm == arm])
        at_risk, events = risk.at_risk[rows, arm], risk.events[rows, arm]
        columns = {"arm": [label] * len(rows), "time": risk.time[rows]}
        counts = {"at_risk": at_risk.astype(int), "events": events.astype(int)}
        curves.append(
            pd.DataFrame(columns | counts | {"survival": np.cumprod(1 - events / at_risk)})
        )
    return pd.concat(curves, ignore_index=True)
