"""The covariate-adjusted log-rank test and marginal hazard ratio of Ye, Shao and Yi."""

import attrs
import numpy as np
from scipy import optimize

from trialkit.analysis.adjusters.by_arm import fit_by_arm
from trialkit.analysis.adjusters.ols import least_squares
from trialkit.analysis.trial import Floats, Integers, Notes, TrialData, centre_in_groups

#: A log hazard ratio beyond this is infinite for every practical purpose.
_FARTHEST = 20.0
_ROUNDING = float(np.sqrt(np.finfo(float).eps))


def merge_near_ties(time: Floats, notes: Notes) -> Floats:
    """Make times equal that differ only by rounding, as 0.1 and 0.3 − 0.2 do."""
    distinct, place = np.unique(time, return_inverse=True)
    # A difference of two larger numbers keeps their rounding error, however small it is itself.
    tolerance = _ROUNDING * distinct[1:] + 1e-12 * np.median(distinct)
    new = np.append(True, np.diff(distinct) > tolerance)
    if new.all():
        return time
    notes.remarks.append("Times that differ only by rounding were taken as ties.")
    merged: Floats = distinct[new][np.cumsum(new) - 1][place]
    return merged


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
    def of(
        cls, time: Floats, event: Floats, arm: Integers, stratum: Integers, arms: int
    ) -> "RiskSets":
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


def risk_sets(trial: TrialData) -> RiskSets:
    assert trial.follow_up is not None
    return RiskSets.of(
        trial.follow_up, trial.outcome, trial.arm, trial.stratum, trial.sizes.shape[1]
    )


def _adjustment(trial: TrialData, risk: RiskSets, log_ratio: float) -> tuple[float, float]:
    """n G and n Q: the part of the score that covariates explain, and of its variance."""
    if not trial.x.size:
        return 0, 0
    derived = trial.with_outcome(risk.derived_outcome(log_ratio, trial.outcome, trial.arm))
    remedy = "Use fewer covariates or strata."
    fit = fit_by_arm(derived, lambda sample: least_squares(sample, trial.features.names, remedy))
    beta = np.asarray(fit.beta)[0]
    explained = np.einsum("ka,kap,ap->a", trial.sizes, trial.x_gaps(), beta)
    in_stratum, share = trial.sizes.sum(axis=1), trial.arm.mean()
    centred = centre_in_groups(trial.features.values @ beta.sum(axis=0), in_stratum)[0]
    spread = centred**2 @ (in_stratum / (in_stratum - 1))[trial.stratum]
    return float(explained[1] - explained[0]), float(share * (1 - share) * spread)


def logrank_z(trial: TrialData, risk: RiskSets) -> float:
    """The test of arm 1 against arm 0, or NaN if it has no variance."""
    explained, saved = _adjustment(trial, risk, 0)
    variance = risk.information(0, for_test=True) - saved
    return float((risk.score(0) - explained) / np.sqrt(variance)) if variance > 0 else np.nan


def log_hazard_ratio(trial: TrialData, risk: RiskSets) -> tuple[float, float]:
    """The estimate for arm 1 against arm 0 and its standard error; NaN where there is none."""
    crude = risk.solve(0)
    if np.isnan(crude):
        return np.nan, np.nan
    explained, saved = _adjustment(trial, risk, crude)
    estimate = risk.solve(explained) if explained else crude
    information = risk.information(estimate)
    if not information > saved:
        return estimate, np.nan
    return estimate, float(np.sqrt(information - saved) / information)
