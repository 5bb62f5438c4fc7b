"""Sets aside covariates that add nothing. Looks at neither outcomes nor arms."""

from collections.abc import Collection

import numpy as np

from trialkit._labels import listing
from trialkit.analysis.trial import Flags, Floats, Notes, TrialData

#: A column is collinear when the others leave less than this share of its variance.
COLLINEAR = 1e-10
_ROUNDING = 1e-13


def independent_columns(gram: Floats) -> Flags:
    """Which columns are not combinations of earlier ones. `gram` has a unit or zero diagonal."""
    try:
        if np.diagonal(np.linalg.cholesky(gram)).min(initial=1) ** 2 > COLLINEAR:
            return np.ones(len(gram), dtype=bool)
    except np.linalg.LinAlgError:
        pass
    # Cholesky in the user's order, skipping dead pivots, so that the later of two twins goes.
    factor = np.zeros_like(gram)
    for at in range(len(gram)):
        column = gram[at:, at] - factor[at:, :at] @ factor[at, :at]
        if column[0] > COLLINEAR:
            factor[at:, at] = column / np.sqrt(column[0])
    return np.diagonal(factor) > 0


def _first_of_twins(columns: Floats) -> Flags:
    """Which unit-length columns are not, up to sign, a copy of an earlier one."""
    # Twins have equal projections, so sorting finds them without comparing all pairs.
    key = np.abs(np.cos(np.arange(len(columns)) ** 2) @ columns)
    order = np.argsort(key)
    keep = np.ones(len(key), dtype=bool)
    for run in np.split(order, np.flatnonzero(np.diff(key[order]) > 1e-9) + 1):
        while len(run) > 1:
            first = run.min()
            twin = 1 - (columns[:, first] @ columns[:, run]) ** 2 <= COLLINEAR
            keep[run[twin & (run != first)]] = False
            run = run[~twin]
    return keep


def screen(trial: TrialData, notes: Notes, favoured: Collection[str] = ()) -> TrialData:
    """Drop covariates that are constant within strata, or collinear with earlier ones.

    Features from the `favoured` columns count as the earliest.
    """
    patients, width = trial.x.shape
    if width == 0:
        return trial
    gaps = trial.x_gaps().reshape(-1, width)
    between = gaps * np.sqrt(trial.sizes.reshape(-1, 1))
    spread = np.einsum("ij,ij->j", trial.x, trial.x) + np.einsum("ij,ij->j", between, between)
    varies = spread > patients * (_ROUNDING * np.abs(trial.x_means).max(axis=(0, 1))) ** 2
    order = np.flatnonzero(varies)
    if favoured:
        later = [trial.features.sources[at] not in favoured for at in order]
        order = order[np.argsort(later, kind="stable")]
    length = np.sqrt(spread[order])

    keep = np.zeros(width, dtype=bool)
    if len(order) < patients - len(trial.sizes):
        x = trial.x if len(order) == width else trial.x[:, varies]
        gram = x.T @ x + between[:, varies].T @ between[:, varies]
        places = (np.cumsum(varies) - 1)[order]
        keep[order] = independent_columns(gram[places][:, places] / np.outer(length, length))
    else:
        # With more covariates than patients all are collinear, and only copies are idle.
        keep[order] = _first_of_twins((trial.x + gaps[trial.cell])[:, order] / length)
    if keep.all():
        return trial

    names = np.array(trial.features.names, dtype=object)
    within = " within every stratum" if len(trial.sizes) > 1 else ""
    for idle, why in ((~varies, f"constant{within}"), (varies & ~keep, "collinear with others")):
        if idle.any():
            notes.remarks.append(f"Set aside as {why}: {listing(names[idle], most=50)}.")
    return trial.select(keep)
