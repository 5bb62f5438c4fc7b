"""Counts over follow-up time, recast as an outcome whose arm means are rates."""

import numpy as np

from trialkit.analysis.trial import TrialData, centre_in_groups


def as_rates(trial: TrialData, *, by_stratum: bool = False) -> TrialData:
    """Replace counts Y over time T with r + (Y − rT) / T̄, the first-order form of a rate.

    Here r and T̄ are the arm's stratified crude rate and mean time, or the cell's. The arm's mean
    of this outcome is its events per unit of time, with the right variance, under any adjuster.
    """
    if trial.events is None or trial.follow_up is None:
        return trial
    both = np.column_stack([trial.events, trial.follow_up])
    means = centre_in_groups(both, trial.sizes.ravel())[1].reshape(*trial.sizes.shape, 2)
    if by_stratum:
        events, time = means[trial.stratum, trial.arm].T
    else:
        events, time = np.average(means, axis=0, weights=trial.sizes.sum(axis=1))[trial.arm].T
    rate = events / time
    return trial.with_outcome(rate + (trial.events - rate * trial.follow_up) / time)
