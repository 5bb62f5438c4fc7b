"""Cross-validation along a path of penalties, for any solver."""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from trialkit.analysis.trial import Flags, Floats, Integers, centre_in_groups

#: A covariate is constant in a fold when less than this share of its spread is left there.
VANISHED = 1e-9
_BLOCKS = 10
# Errors within this factor differ only by the solver's tolerance, and the larger λ wins.
_TIED = 1 + 1e-7


@attrs.frozen
class Problem:
    """A penalized regression, with x and y centred in their cells and scaled to variance 1."""

    x: Floats
    y: Floats
    cell: Integers
    fold: Integers  #: -1 is never held out
    exempt: Flags  #: covariates that carry no penalty
    groups: Integers  #: the source column of each covariate


@attrs.frozen
class Path:
    """A path of fits, as far as it was followed. The first axis is λ."""

    coefficients: Floats  #: of the fit to all patients
    held_out: Floats  #: each patient's prediction by the fit that left their fold out
    errors: Floats  #: each fold's sum of squared validation errors
    converged: bool = True


@attrs.frozen
class Training:
    """The patients outside one fold, centred and scaled by their own figures alone.

    The exempt covariates are regressed out of `x` and `y`, which leaves the same solution.
    """

    x: Floats
    y: Floats
    groups: Integers
    penalized: Integers
    scale: Floats
    exempt: Integers
    exempt_fit: Floats  #: the exempt covariates' coefficients for y and for each column of x

    @classmethod
    def without(cls, problem: Problem, fold: int | None) -> "Training":
        rows = problem.fold != fold
        sizes = np.bincount(problem.cell[rows])
        x, y = (centre_in_groups(values[rows], sizes)[0] for values in (problem.x, problem.y))
        spread = np.einsum("ij,ij->j", x, x)
        varies = spread > VANISHED * len(problem.y)
        scale = np.sqrt(np.where(varies, spread, 1) / len(y))
        x /= scale
        exempt = np.flatnonzero(varies & problem.exempt)
        penalized = np.flatnonzero(varies & ~problem.exempt)
        free, x = x[:, exempt], x[:, penalized]
        exempt_fit: Floats = np.zeros((0, 1 + len(penalized)))
        if len(exempt):
            exempt_fit = np.linalg.pinv(free, 1e-6) @ np.column_stack([y, x])
            y, x = y - free @ exempt_fit[:, 0], x - free @ exempt_fit[:, 1:]
        groups = problem.groups[penalized]
        return cls(np.asfortranarray(x), y, groups, penalized, scale, exempt, exempt_fit)

    def expand(self, solutions: Floats) -> Floats:
        """From solutions for the penalized columns to coefficients on the problem's x."""
        full = np.zeros((len(solutions), len(self.scale)))
        full[:, self.penalized] = solutions
        full[:, self.exempt] = self.exempt_fit[:, 0] - solutions @ self.exempt_fit[:, 1:].T
        return full / self.scale


class Solved(NamedTuple):
    solutions: Floats  #: one for each λ
    start: Floats  #: the warm start for the next λs
    converged: bool = True


#: Takes a training set, falling λs and a warm start.
Solver = Callable[[Training, Floats, Floats], Solved]


def has_turned(errors: Floats, lambdas: Floats) -> bool:
    """Whether the validation error has clearly passed its minimum, at the last row of `errors`.

    It has when λ has halved since the best value, and the folds' errors have risen by more than
    the standard error of that rise. The compiled solver runs this same function.
    """
    last, folds = errors.shape[0] - 1, errors.shape[1]
    totals = errors @ np.ones(folds)
    best = int((totals <= totals.min() * _TIED).argmax())
    if lambdas[last] > 0.5 * lambdas[best]:
        return False
    rise = errors[last] - errors[best]
    # If only one fold's error moves, the two sides are equal, and rounding must not decide.
    margin = (_TIED - 1) * totals[best]
    return bool(rise.mean() > rise.std() / np.sqrt(folds - 1) + margin)


def validation_errors(problem: Problem, fold: int, predictions: Floats) -> Floats:
    """Sums of squared errors on a fold, with cell means taken from the training patients."""
    held = problem.fold == fold
    cell = problem.cell[held]
    residuals = problem.y[held] - predictions
    _, starts, sizes = np.unique(cell, return_index=True, return_counts=True)
    # A cell's residuals sum to zero, so the held-out ones give the mean of the rest.
    training_sizes = np.bincount(problem.cell)[cell[starts]] - sizes
    training_means = -np.add.reduceat(residuals, starts, axis=1) / training_sizes
    errors: Floats = ((residuals - np.repeat(training_means, sizes, axis=1)) ** 2).sum(axis=1)
    return errors


def follow_path(problem: Problem, lambdas: Floats, solve: Solver) -> Path:
    """Solve every fold and the whole sample at falling λs, until the error has turned."""
    folds = int(problem.fold.max()) + 1
    coefficients = np.zeros((len(lambdas), problem.x.shape[1]))
    held_out = np.zeros((len(lambdas), len(problem.y)))
    errors = np.zeros((len(lambdas), folds))
    starts: dict[int | None, Floats] = {}
    converged = True
    size = -(-len(lambdas) // _BLOCKS)
    for first in range(0, len(lambdas), size):
        block = slice(first, min(first + size, len(lambdas)))
        for fold in (*range(folds), None):
            # Rebuilt for each block, as keeping all would take eleven times the data's memory.
            training = Training.without(problem, fold)
            solutions = np.zeros((len(lambdas[block]), len(training.penalized)))
            if solutions.size and training.y.any():
                start = starts.get(fold, solutions[0].copy())
                solutions, starts[fold], reached = solve(training, lambdas[block], start)
                converged &= reached
            if fold is None:
                coefficients[block] = training.expand(solutions)
            else:
                predictions = training.expand(solutions) @ problem.x[problem.fold == fold].T
                held_out[block, problem.fold == fold] = predictions
                errors[block, fold] = validation_errors(problem, fold, predictions)
        for end in range(block.start + 1, block.stop + 1):
            if has_turned(errors[:end], lambdas):
                return Path(coefficients[:end], held_out[:end], errors[:end], converged)
    return Path(coefficients, held_out, errors, converged)


@attrs.frozen
class Choice:
    """The λ that a rule picks, by its position in the path."""

    position: int
    errors: Floats  #: the mean squared validation error at each λ
    standard_errors: Floats
    held_out: Floats  #: each patient's prediction, at the λ that the other folds would pick
    rivals: Integers  #: for each fold, the position of that λ


def choose(path: Path, fold: Integers, rule: str) -> Choice:
    """Apply `rule` to all the folds, and then again without each one.

    Predictions at the winning λ would flatter it, as those same predictions made it win.
    """
    sizes = np.bincount(fold[fold >= 0])
    # A column per choice, whose weights leave out one fold. The last leaves out none.
    weights = sizes[:, None] * (1 - np.eye(len(sizes), len(sizes) + 1))
    weights /= weights.sum(axis=0)
    per_patient = path.errors / sizes
    means = per_patient @ weights
    spread = np.maximum(per_patient**2 @ weights - means**2, 0)
    standard_errors = np.sqrt(spread / ((weights > 0).sum(axis=0) - 1))
    best = means.argmin(axis=0), np.arange(means.shape[1])
    allowed = means[best] * _TIED + (standard_errors[best] if rule == "1se" else 0)
    positions = (means <= allowed).argmax(axis=0)
    held_out = path.held_out[positions[fold], np.arange(len(fold))]
    return Choice(
        int(positions[-1]), means[:, -1], standard_errors[:, -1], held_out, positions[:-1]
    )
