"""Sets aside covariates that add nothing."""

from collections.abc import Collection

import numpy as np

from trialkit._labels import listing
from trialkit.analysis.data.column_order import order_by_values, settle_references
from trialkit.analysis.trial import Flags, Floats, Integers, Notes, TrialData

#: A column is collinear when the others leave less than this share of its variance.
COLLINEAR = 1e-10
#: Columns that each keep this share in one order are not collinear in any other.
_CLEARLY_APART = 1e-5
_ROUNDING = 1e-13


def independent_columns(gram: Floats, least: float = COLLINEAR) -> Flags:
    """Which columns are not combinations of earlier ones. `gram` has a unit or zero diagonal."""
    try:
        if np.diagonal(np.linalg.cholesky(gram)).min(initial=1) ** 2 > least:
            return np.ones(len(gram), dtype=bool)
    except np.linalg.LinAlgError:
        pass
    # Cholesky in the given order, skipping dead pivots, so that the later of two twins goes.
    factor = np.zeros_like(gram)
    for at in range(len(gram)):
        column = gram[at:, at] - factor[at:, :at] @ factor[at, :at]
        if column[0] > least:
            factor[at:, at] = column / np.sqrt(column[0])
    return np.diagonal(factor) > 0


def first_of_twins(columns: Floats) -> Flags:
    """Which columns, of length 1 at most, are not, up to sign, a copy of an earlier one."""
    # Twins have equal projections, so sorting finds them without comparing all pairs.
    key = np.abs(np.cos(np.arange(len(columns)) ** 2) @ columns)
    order = np.argsort(key)
    keep = np.ones(len(key), dtype=bool)
    close = np.diff(key[order]) <= 1e-9
    edges = np.flatnonzero(np.diff(close, prepend=False, append=False))
    for start, end in edges.reshape(-1, 2):
        run = order[start : end + 1]
        while len(run) > 1:
            first = run.min()
            copies = np.outer(columns[:, first], np.sign(columns[:, first] @ columns[:, run]))
            twin = ((columns[:, run] - copies) ** 2).sum(axis=0) <= COLLINEAR
            keep[run[twin & (run != first)]] = False
            run = run[~twin]
    return keep


def screen(
    trial: TrialData, notes: Notes, favoured: Collection[str] = (), *, by_values: bool = False
) -> TrialData:
    """Drop covariates that are constant within strata, or collinear with earlier ones.

    Features from the `favoured` columns count as the earliest. Least squares depends only on what
    the rest span. For other adjusters, `by_values` lets the data say which are earlier, and which
    of a factor's equally common levels is its reference.
    """
    if by_values:
        trial = settle_references(trial, favoured)
    patients, width = trial.x.shape
    if width == 0:
        return trial
    gaps = trial.x_gaps().reshape(-1, width)
    between = gaps * np.sqrt(trial.sizes.reshape(-1, 1))
    spread = np.einsum("ij,ij->j", trial.x, trial.x) + np.einsum("ij,ij->j", between, between)
    varies = spread > patients * (_ROUNDING * np.abs(trial.x_means).max(axis=(0, 1))) ** 2

    def needed(order: Integers, least: float) -> Flags:
        order = order[varies[order]]
        if favoured:
            later = [trial.features.sources[at] not in favoured for at in order]
            order = order[np.argsort(later, kind="stable")]
        length, keep = np.sqrt(spread[order]), np.zeros(width, dtype=bool)
        if len(order) < patients - len(trial.sizes):
            x = trial.x if len(order) == width else trial.x[:, varies]
            gram = x.T @ x + between[:, varies].T @ between[:, varies]
            places = (np.cumsum(varies) - 1)[order]
            gram = gram[places][:, places] / np.outer(length, length)
            keep[order] = independent_columns(gram, least)
        else:
            # With more covariates than patients all are collinear, and only copies are idle.
            keep[order] = first_of_twins((trial.x + gaps[trial.cell])[:, order] / length)
        return keep

    keep = needed(np.arange(width), _CLEARLY_APART if by_values else COLLINEAR)
    if by_values and (varies & ~keep).any():
        keep = needed(order_by_values(trial, favoured).places, COLLINEAR)
    if keep.all():
        return trial

    names = np.array(trial.features.names, dtype=object)
    within = " within every stratum" if len(trial.sizes) > 1 else ""
    for idle, why in ((~varies, f"constant{within}"), (varies & ~keep, "collinear with others")):
        if idle.any():
            notes.remarks.append(f"Set aside as {why}: {listing(names[idle], most=50)}.")
    return trial.select(keep)
