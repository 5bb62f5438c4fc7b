"""Cross-validation folds that depend on the data and the seed, and not on the order of rows."""

import functools

import numpy as np

from trialkit.analysis.trial import Floats, Integers, lean


def _rounded(values: Floats) -> Floats:
    """Values to nine digits of the largest, so that rounding error cannot break a tie."""
    return np.round(values / float(np.abs(values).max(initial=0) or 1), 9)


@functools.lru_cache(maxsize=256)
def _shuffle(seed: int, size: int, repeat: int) -> Integers:
    """From PCG64's raw stream, which NumPy keeps the same in every version."""
    return np.argsort(np.random.PCG64(seed).advance(repeat * size).random_raw(size))


def shuffled_orders(
    x: Floats, y: Floats, sizes: Integers, seed: int, repeats: int
) -> list[Integers]:
    """Random orders of the rows, each of which keeps every cell together.

    Rows and cells are first sorted by their own numbers, in a way that ignores units and origins.
    So sorting a file or renaming a stratum changes nothing. `x` and `y` are centred, and the cells
    are consecutive. The last tie goes by the order and signs of the columns, which should therefore
    be those of `order_by_values`.
    """
    cell = np.repeat(np.arange(len(sizes)), sizes)
    y = y * lean(y)
    keys = [_rounded(y)]
    ascending = np.sort(keys[0])
    if (ascending[1:] == ascending[:-1]).any():
        spread = np.einsum("ij,ij->j", x, x)
        weights = 1 / np.where(spread > 0, spread, np.inf)
        keys.append(_rounded(x @ (y @ x * weights)))
        keys.append(_rounded(np.einsum("ij,ij,j->i", x, x, weights)))
        keys.append(_rounded(x @ (np.sqrt(weights) * np.cos(np.arange(x.shape[1])))))
    rank = np.empty(len(y), dtype=np.intp)
    ordered = np.lexsort(keys[::-1])
    shuffles = [_shuffle(seed, len(y), repeat) for repeat in range(repeats)]
    if len(sizes) == 1:
        return [ordered[shuffle] for shuffle in shuffles]

    # Equal rows share a rank, so that cells are ordered by their contents alone.
    changes = np.any([np.diff(key[ordered]) != 0 for key in keys], axis=0)
    rank[ordered] = np.concatenate([[0], np.cumsum(changes)])
    starts = np.cumsum(sizes) - sizes
    contents = [np.add.reduceat(rank, starts), np.minimum.reduceat(rank, starts), sizes]
    place = np.argsort(np.lexsort(contents))[cell]
    canonical = np.lexsort([rank, place])
    mixed = (canonical[shuffle] for shuffle in shuffles)
    return [rows[np.argsort(place[rows], kind="stable")] for rows in mixed]


def shuffled_order(x: Floats, y: Floats, sizes: Integers, seed: int) -> Integers:
    return shuffled_orders(x, y, sizes, seed, 1)[0]


def deal(order: Integers, folds: int) -> Integers:
    """Each row's fold, dealt like cards in `order`: every cell is spread evenly over the folds."""
    fold = np.empty(len(order), dtype=np.intp)
    fold[order] = np.arange(len(order)) % folds
    return fold


def validation_folds(order: Integers, sizes: Integers, folds: int) -> Integers:
    """As `deal`, but a cell of one gets fold -1: without it, nothing predicts its mean."""
    alone = np.repeat(sizes == 1, sizes)
    dealt = order[~alone[order]]
    fold = np.full(len(order), -1)
    fold[dealt] = np.arange(len(dealt)) % folds
    return fold
