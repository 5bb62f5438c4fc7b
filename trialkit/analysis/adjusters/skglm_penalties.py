"""Relatives of the Lasso that skglm solves (the extra `[penalties]`)."""

import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from trialkit import _fields
from trialkit._extras import require
from trialkit.analysis.adjusters.ols import whitener
from trialkit.analysis.adjusters.penalized import Penalized
from trialkit.analysis.adjusters.protocol import register_adjuster
from trialkit.analysis.adjusters.validation import Path, Problem, Training, follow_path
from trialkit.analysis.trial import Floats

_TOLERANCE = 1e-9


def _solve_path(
    solver: Any,
    datafit: Any,
    penalty: Callable[[float], Any],
    x: Floats,
    y: Floats,
    lambdas: Floats,
    start: Floats,
) -> Floats:
    from sklearn.exceptions import ConvergenceWarning

    solutions = []
    for lam in lambdas:
        start, _, gap = solver.solve(x, y, datafit, penalty(lam), start.copy(), x @ start)
        solutions.append(start)
        if gap > 1000 * _TOLERANCE:
            warnings.warn("skglm did not converge", ConvergenceWarning, stacklevel=1)
    return np.array(solutions)


@attrs.frozen(kw_only=True)
class _SolvedBySkglm(Penalized):
    def _follow(self, problem: Problem, lambdas: Floats) -> tuple[Path, str]:
        require("skglm", extra="penalties", purpose=type(self).__name__)
        return follow_path(problem, lambdas, self._solve), "skglm"


@attrs.frozen(kw_only=True)
class _Concave(_SolvedBySkglm):
    def _penalty(self, lam: float) -> Any:
        raise NotImplementedError

    def _solve(self, training: Training, lambdas: Floats, start: Floats) -> tuple[Floats, Floats]:
        from skglm.datafits import Quadratic
        from skglm.solvers import AndersonCD

        # These penalties have local minima, and which is found depends on the order of the
        # columns. So the data set the order, not the user.
        order = np.argsort(-np.round(np.abs(training.y @ training.x), 8), kind="stable")
        x = np.asfortranarray(training.x[:, order])
        solver = AndersonCD(tol=_TOLERANCE, fit_intercept=False, max_epochs=2000)
        found = _solve_path(solver, Quadratic(), self._penalty, x, training.y, lambdas, start)
        return found[:, np.argsort(order)], found[-1]


def _above(least: int) -> _fields.Validator:
    return _fields.satisfies(f"above {least}", lambda it: _fields.is_number(it) and it > least)


@register_adjuster("scad")
@attrs.frozen(kw_only=True)
class SCAD(_Concave):
    """Selects as the Lasso does, but spares large coefficients. Other parameters as for `Lasso`.

    Parameters
    ----------
    gamma
        Coefficients beyond `gamma` times λ are not shrunk.
    """

    gamma: float = attrs.field(default=3.7, validator=_above(2))

    def _title(self) -> str:
        return f"SCAD with gamma {self.gamma:g}"

    def _penalty(self, lam: float) -> Any:
        from skglm import penalties

        return penalties.SCAD(lam, float(self.gamma))


@register_adjuster("mcp")
@attrs.frozen(kw_only=True)
class MCP(_Concave):
    """The minimax concave penalty, a relative of `SCAD`. Other parameters as for `Lasso`.

    Parameters
    ----------
    gamma
        Coefficients beyond `gamma` times λ are not shrunk.
    """

    gamma: float = attrs.field(default=3, validator=_above(1))

    def _title(self) -> str:
        return f"MCP with gamma {self.gamma:g}"

    def _penalty(self, lam: float) -> Any:
        from skglm import penalties

        return penalties.MCPenalty(lam, float(self.gamma))


@register_adjuster("group-lasso")
@attrs.frozen(kw_only=True)
class GroupLasso(_SolvedBySkglm):
    """The Lasso by column: a factor's indicators enter or stay out together.

    So do a covariate and the indicator of its gaps. Each group is made orthonormal and weighted by
    the root of its size, so a factor's reference level does not matter. Parameters as for `Lasso`.
    """

    def _title(self) -> str:
        return "group Lasso"

    @staticmethod
    def _orthonormal(training: Training) -> tuple[list[Floats], list[Floats]]:
        """For each group, the map to its orthonormal columns, and those columns."""
        blocks = np.split(training.x, np.flatnonzero(np.diff(training.groups)) + 1, axis=1)
        maps = [whitener(block) * np.sqrt(len(block)) for block in blocks]
        return maps, [block @ to for block, to in zip(blocks, maps, strict=True)]

    def _largest(self, training: Training) -> float:
        blocks = [block for block in self._orthonormal(training)[1] if block.size]
        strengths = [np.sqrt(np.mean((training.y @ block) ** 2)) for block in blocks]
        return float(max(strengths, default=0) / len(training.y))

    def _solve(self, training: Training, lambdas: Floats, start: Floats) -> tuple[Floats, Floats]:
        from skglm.datafits import QuadraticGroup
        from skglm.penalties import WeightedGroupL2
        from skglm.solvers import GroupBCD

        maps, blocks = self._orthonormal(training)
        x = np.asfortranarray(np.hstack(blocks))
        ends = np.cumsum([block.shape[1] for block in blocks])
        edges = np.unique([0, *ends]).astype(np.int32)
        members = np.arange(x.shape[1], dtype=np.int32)
        found = _solve_path(
            GroupBCD(tol=_TOLERANCE, max_iter=100),
            QuadraticGroup(edges, members),
            lambda lam: WeightedGroupL2(lam, np.sqrt(np.diff(edges)), edges, members),
            x,
            training.y,
            lambdas,
            start[: x.shape[1]],
        )
        parts = zip(np.split(found, ends[:-1], axis=1), maps, strict=True)
        return np.hstack([part @ to.T for part, to in parts]), found[-1]
