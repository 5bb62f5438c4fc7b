"""Relatives of the Lasso that scikit-learn solves. All take the parameters of `Lasso`."""

import attrs
import numpy as np

from trialkit import _fields
from trialkit.analysis.adjusters.lasso import descend
from trialkit.analysis.adjusters.ols import whitener
from trialkit.analysis.adjusters.penalized import Penalized
from trialkit.analysis.adjusters.protocol import register_adjuster
from trialkit.analysis.adjusters.validation import Problem, Training
from trialkit.analysis.trial import Floats


def _ridge(training: Training, lambdas: Floats) -> Floats:
    from sklearn.linear_model import ridge_regression

    targets = np.repeat(training.y[:, None], len(lambdas), axis=1)
    solutions = ridge_regression(training.x, targets, len(training.y) * lambdas, solver="svd")
    return np.asarray(solutions).reshape(len(lambdas), -1)


@register_adjuster("ridge")
@attrs.frozen(kw_only=True)
class Ridge(Penalized):
    """Ridge regression, for many covariates that each help a little. Parameters as for `Lasso`."""

    def _title(self) -> str:
        return "ridge regression"

    def _grid(self, problem: Problem) -> Floats:
        # No λ makes every coefficient 0, so the grid runs from nearly no adjustment to nearly OLS.
        return np.geomspace(100 * problem.x.shape[1], 1e-4, 2 * self.grid_size)

    def _solve(self, training: Training, lambdas: Floats, start: Floats) -> tuple[Floats, Floats]:
        return _ridge(training, lambdas), start

    def _count(self, problem: Problem, coefficients: Floats, lam: float) -> float:
        training = Training.without(problem, None)
        squares = np.linalg.svd(training.x, compute_uv=False) ** 2
        return len(training.exempt) + float((squares / (squares + len(training.y) * lam)).sum())


@register_adjuster("elastic-net")
@attrs.frozen(kw_only=True)
class ElasticNet(Penalized):
    """A mix of the Lasso and ridge, for correlated covariates. Other parameters as for `Lasso`.

    Parameters
    ----------
    l1_ratio
        The Lasso's share of the penalty.
    """

    l1_ratio: float = attrs.field(default=0.5, validator=_fields.fraction)

    def _title(self) -> str:
        return f"elastic net with l1_ratio {self.l1_ratio:g}"

    def _largest(self, training: Training) -> float:
        return super()._largest(training) / self.l1_ratio

    def _solve(self, training: Training, lambdas: Floats, start: Floats) -> tuple[Floats, Floats]:
        solutions = descend(training.x, training.y, lambdas, start, self.l1_ratio)
        return solutions, solutions[-1]


@register_adjuster("adaptive-lasso")
@attrs.frozen(kw_only=True)
class AdaptiveLasso(Penalized):
    """The Lasso with lighter penalties on covariates that look strong. Parameters as for `Lasso`.

    Each penalty is divided by the covariate's coefficient in a first ridge fit, whose λ is p / n.
    That fit is repeated within each fold.
    """

    def _title(self) -> str:
        return "adaptive Lasso"

    @staticmethod
    def _strengths(training: Training) -> Floats:
        patients, width = training.x.shape
        first: Floats = np.abs(_ridge(training, np.array([width / patients]))[0])
        return first

    def _largest(self, training: Training) -> float:
        return super()._largest(attrs.evolve(training, x=training.x * self._strengths(training)))

    def _solve(self, training: Training, lambdas: Floats, start: Floats) -> tuple[Floats, Floats]:
        strengths = self._strengths(training)
        solutions = descend(training.x * strengths, training.y, lambdas, start)
        return solutions * strengths, solutions[-1]


@register_adjuster("post-lasso")
@attrs.frozen(kw_only=True)
class PostLasso(Penalized):
    """OLS on the covariates that the Lasso selects. Parameters as for `Lasso`.

    Validation judges the refitted vector, not the Lasso's own.
    """

    def _title(self) -> str:
        return "OLS after Lasso"

    def _solve(self, training: Training, lambdas: Floats, start: Floats) -> tuple[Floats, Floats]:
        solutions = descend(training.x, training.y, lambdas, start)
        refitted = np.zeros_like(solutions)
        for row, chosen in zip(refitted, np.abs(solutions) > 1e-7, strict=True):
            root = whitener(training.x[:, chosen])
            row[chosen] = root @ (training.y @ training.x[:, chosen] @ root)
        return refitted, solutions[-1]
