"""An order of the covariates, and reference levels, that the data's values alone decide.

Where a fit has several equally good solutions, a solver takes the first that it meets. In this
order, that owes nothing to how the covariates were listed or their levels named. Nor does it depend
on units, on the order of rows, or on the names of arms and strata.
"""

from collections.abc import Collection

import attrs
import numpy as np

from trialkit.analysis.trial import Features, Floats, Integers, TrialData, lean

_ROUNDING = 1e-9


@attrs.frozen
class ColumnOrder:
    """`x[:, places] * signs` is the same table however the trial was written down."""

    places: Integers  #: the features of one source column stay together
    signs: Floats

    def apply(self, x: Floats) -> Floats:
        arranged = x.take(self.places, axis=1)
        arranged *= self.signs
        return arranged

    def undo(self, beta: Floats) -> Floats:
        """From coefficients of the arranged columns to those of the given ones."""
        given = np.empty_like(beta)
        given[..., self.places] = beta * self.signs
        return given


def _split(rank: Integers, key: Floats) -> Integers:
    """Ranks, counted from 0 without gaps, whose ties are broken wherever `key` differs."""
    order = np.lexsort((key, rank))
    rank, key, finer = rank[order], key[order], np.zeros(len(rank), dtype=np.intp)
    finer[order[1:]] = ((rank[1:] != rank[:-1]) | (key[1:] - key[:-1] > _ROUNDING)).cumsum()
    return finer


def _sign(values: Floats) -> Floats:
    signs: Floats = np.sign(values) * (np.abs(values) > _ROUNDING)
    return signs


def _scrambled(rank: Integers, salt: float) -> Floats:
    """A weight for each rank. It has no trend, so a high outcome wins no tie for a covariate."""
    return np.cos((rank + salt) ** 2)


def _company(rank: Integers, group: Integers, salt: float) -> Floats:
    """For each member, a number that stands for all the ranks in its group."""
    return np.asarray(np.bincount(group, _scrambled(rank, salt))[group], dtype=float)


def _standard(centred: Floats) -> Floats:
    return centred * (lean(centred) / float(np.abs(centred).max() or 1))


def _break_ties(
    trial: TrialData, rank: Integers, signs: Floats, weights: Floats, groups: Integers
) -> Integers:
    """Tell columns apart by their patients, and patients by their columns, in turn.

    This is colour refinement, as for graphs. Columns that it cannot tell apart are taken to be
    interchangeable, so one is put first and the refinement goes on. Fills in the zeros of `signs`.
    """
    doubtful = np.flatnonzero((np.bincount(rank)[rank] > 1) | (signs == 0))
    settled = signs * weights * _scrambled(rank, 0.1)
    rows = _split(_split(np.zeros_like(trial.arm), _standard(trial.y)), trial.x @ settled)
    z = trial.features.values.take(doubtful, axis=1)
    z -= z[0].copy()
    z -= z.mean(axis=0)
    length = np.sqrt(np.einsum("ij,ij->j", z, z))
    z /= np.where(length > 0, length, 1)
    signs[doubtful[length == 0]] = 1
    squares, cell, key = z * z, trial.cell, np.zeros(len(rank))
    while True:
        before = rows.max() + rank.max() + np.count_nonzero(signs)
        along = _scrambled(rows, 0.2) @ z
        own = signs[doubtful] = np.where(signs[doubtful] == 0, _sign(along), signs[doubtful])
        key[doubtful] = along * own + _scrambled(rows, 0.3) @ squares
        rank = _split(rank, key + _company(rank, groups, 0.4))
        tied = np.bincount(rank)[rank] > 1
        if signs.all() and not tied.any():
            return rank
        held = z @ (own * _scrambled(rank[doubtful], 0.5))
        held += squares @ _scrambled(rank[doubtful], 0.6)
        for group, salt in ((cell, 0.7), (trial.stratum, 0.8), (trial.arm, 0.9)):
            held += _company(rows, group, salt)
        rows = _split(rows, held)
        if rows.max() + rank.max() + np.count_nonzero(signs) > before:
            continue
        # Last, since a shift of one arm's outcomes should do no more than shift the estimate.
        finer = _split(rows, _standard(trial.outcome - trial.outcome.mean()))
        if finer.max() > rows.max():
            rows = finer
        elif not signs.all():
            signs[np.where(signs == 0, rank, len(rank)).argmin()] = 1
        else:
            key[doubtful] = _scrambled(np.arange(len(z)), 0) @ z * own
            rank = _put_one_first(rank, key)


def _put_one_first(rank: Integers, contents: Floats) -> Integers:
    """Break one tie by position; or, at once, all the ties between copies of a column."""
    position, sizes = np.arange(len(rank), dtype=float), np.bincount(rank)
    finer = _split(rank, contents)
    copies = (sizes[rank] > 1) & (np.bincount(finer)[finer] == sizes[rank])
    if copies.any():
        return _split(rank, position * copies)
    return _split(rank, 1.0 * (position != (rank == (sizes > 1).argmax()).argmax()))


def order_by_values(trial: TrialData, favoured: Collection[str] = ()) -> ColumnOrder:
    """Order the features by kurtosis, those of the `favoured` columns first, skewed to the right.

    So the commoner of two flags comes first. Outcomes count only where that leaves a tie.
    """
    x, sources, groups = trial.x, trial.features.sources, trial.features.groups()
    if not sources:
        return ColumnOrder(groups, np.ones(0))
    shares = x * x
    spread = np.ones(len(x)) @ shares
    spread[spread == 0] = np.inf
    shares /= spread
    weights = spread**-0.5
    signs = _sign(np.einsum("ij,ij->j", shares, x) * weights)
    rank = np.zeros_like(groups)
    if favoured:
        rank += [source not in favoured for source in sources]
    rank = _split(rank, np.log1p(len(x) * np.einsum("ij,ij->j", shares, shares)))
    if rank.max() < len(rank) - 1 or not signs.all():
        rank = _break_ties(trial, rank, signs, weights, groups)
    places = rank.argsort()
    if groups.max() < len(groups) - 1:
        first = np.unique(groups[places], return_index=True)[1]
        places = places[first[groups[places]].argsort(kind="stable")]
    return ColumnOrder(places, signs[places])


def settle_references(trial: TrialData, favoured: Collection[str] = ()) -> TrialData:
    """Where a factor's commonest levels tie, let the values choose which has no indicator.

    A factor with a single feature is left as it is, since only that feature's sign is at stake.
    """
    given = trial.features
    if not given.tied_with:
        return trial
    values, names, sources = [given.values], list(given.names), list(given.sources)
    groups = given.groups()
    rivals: list[list[int]] = []  # Each factor's tied levels, with the present reference last.
    for group in np.unique(groups[given.tied()]):
        members = np.flatnonzero(groups == group).tolist()
        if len(members) > 1:
            tied = [at for at in members if names[at] in given.tied_with]
            rivals.append([*tied, len(names)])
            values.append(1 - given.values[:, members].sum(axis=1, keepdims=True))
            names.append(given.tied_with[names[tied[0]]])
            sources.append(sources[tied[0]])
    if not rivals:
        return trial
    settled = {names[at] for levels in rivals for at in levels}
    still_tied = {name: it for name, it in given.tied_with.items() if name not in settled}
    every = Features(np.hstack(values), tuple(names), tuple(sources), still_tied)
    rank = order_by_values(trial.with_features(every), favoured).places.argsort()
    shown = np.arange(len(given.names))
    for levels in rivals:
        shown[shown == levels[rank[levels].argmin()]] = levels[-1]
    return trial.with_features(every.take(shown))
