"""The regressions that predict a missing outcome, and the chance of being seen."""

import functools

import attrs
import numpy as np

from trialkit.analysis.adjusters.likelihood import FAMILIES, Family
from trialkit.analysis.adjusters.ols import whitener
from trialkit.analysis.trial import Flags, Floats, standardized
from trialkit.errors import DataError, option

LINEAR, LOGISTIC = FAMILIES["gaussian"], FAMILIES["binomial"]

#: An unpenalized fit needs this many patients, or of the rarer response, for each term.
_ROOM = {LINEAR: 4, LOGISTIC: 5}
#: On a standardized column. For log-odds, it is a normal prior with an SD of 2.5.
_SLIGHT = 0.16
_PENALTIES = (2000, 200, 40, 8, 2)
_MOST_TERMS = 2000


@attrs.frozen(slots=False)
class WorkingModel:
    """A regression that is fitted to some patients, and predicts for all."""

    family: Family
    design: Floats
    rows: Flags  #: the patients whom it was fitted to
    response: Floats  #: theirs
    coefficients: Floats
    inverse: Floats  #: of the information, with any penalty
    penalized: bool

    @functools.cached_property
    def mean(self) -> Floats:
        return self.family.mean(self.design @ self.coefficients)

    @functools.cached_property
    def _reach(self) -> Floats:
        """How far a unit of each fitted patient's residual moves their own linear predictor."""
        fitted = self.design[self.rows]
        reach: Floats = (fitted @ self.inverse * fitted).sum(axis=1)
        return reach

    @property
    def leverage(self) -> Floats:
        return self._reach * self.family.variance(self.mean[self.rows])

    @property
    def residual(self) -> Floats:
        return self.response - self.mean[self.rows]

    def held_out_loss(self) -> float:
        """The negative log-likelihood, with each patient left out by one Newton step."""
        eta = self.design[self.rows] @ self.coefficients
        eta -= self._reach * self.residual / np.maximum(1 - self.leverage, 1e-8)
        return float(self.family.cumulant(eta).sum() - self.response @ eta)

    def influence(self, slope: Floats) -> Floats:
        """What patients do to an estimate through this fit, given its slope in each x'β.

        The rows are its slope in their response; their influence; and that with them held out.
        """
        pull = self.design[self.rows] @ (self.inverse @ (slope @ self.design))
        on_others = (pull - slope[self.rows] * self._reach) / (1 - self.leverage)
        found = np.zeros((3, len(slope)))
        found[:, self.rows] = pull, pull * self.residual, on_others * self.residual
        return found


def _newton(
    family: Family, design: Floats, rows: Flags, y: Floats, penalty: Floats, beta: Floats
) -> WorkingModel | None:
    """None if there is no maximum, as under separation, or one patient decides a coefficient."""
    x, is_penalized = design[rows], bool(penalty.any())

    def loss(at: Floats) -> float:
        eta = x @ at
        return float(family.cumulant(eta).sum() - y @ eta + penalty @ at**2 / 2)

    reached, ridge = loss(beta), np.diag(penalty)
    for _ in range(100):
        mean = family.mean(x @ beta)
        information = x.T * family.variance(mean) @ x + ridge
        if not is_penalized and np.linalg.eigvalsh(information)[0] < 1e-8:
            return None
        inverse = np.asarray(np.linalg.inv(information), dtype=float)
        step = inverse @ ((y - mean) @ x - penalty * beta)
        if family is LINEAR or np.abs(x @ step).max() < 1e-7:
            model = WorkingModel(family, design, rows, y, beta + step, inverse, is_penalized)
            return model if is_penalized or model.leverage.max() < 0.99 else None
        while (lower := loss(beta + step)) > reached + 1e-12 * abs(reached):
            step /= 2
        beta, reached = beta + step, lower
    return None


def standing_out(x: Floats, y: Floats, given: Flags) -> Flags:
    """The `given` columns, and those that explain more of y than the best would by chance."""
    x, y, chosen = standardized(x), y - y.mean(), given.copy()
    while chosen.sum() < len(y) / 4 and not chosen.all():
        basis = x[:, chosen] @ whitener(x[:, chosen])
        others, left = x - basis @ (basis.T @ x), y - basis @ (y @ basis)
        spread = (others**2).sum(axis=0)
        gain = (left @ others) ** 2 / np.where(spread > 1e-8, spread, np.inf)
        # The gain over the mean square is about chi-squared, and is held to the extended BIC.
        bar = np.log(len(y)) + 2 * np.log((~given).sum())
        if gain.max() * (len(y) - chosen.sum() - 1) <= bar * (left @ left) + 1e-12 * (y @ y):
            break
        chosen |= gain >= gain.max() * (1 - 1e-9)
    return chosen


def unpenalized(family: Family, x: Floats, rows: Flags, y: Floats) -> WorkingModel | None:
    """Maximum likelihood, if there are patients enough and it has an answer for everyone."""
    room = (len(y) if family is LINEAR else min(y.sum(), len(y) - y.sum())) / _ROOM[family]
    if x.shape[1] > min(len(x), _MOST_TERMS):
        return None
    design = np.column_stack([np.ones(len(x)), x])
    design = design @ whitener(design)
    if design.shape[1] > room:
        return None
    return _newton(family, design, rows, y, *np.zeros((2, design.shape[1])))


def penalized(family: Family, x: Floats, rows: Flags, y: Floats, chosen: Flags) -> WorkingModel:
    """Ridge regression. The `chosen` columns' penalty is slight; the rest's is validated."""
    if min(x.shape) > _MOST_TERMS:
        raise DataError(
            f"The models for missing outcomes would have {x.shape[1]:,} terms, and the limit is "
            f"{_MOST_TERMS:,}. Use fewer covariates or strata, or set "
            f"{option('missing_outcome', 'drop')}."
        )
    rest = x[:, ~chosen]
    if rest.shape[1] > len(rest):
        # A ridge fit depends on these columns only through their products between patients.
        rest = np.linalg.qr(rest.T)[1].T
    design = np.column_stack([np.ones(len(x)), x[:, chosen], rest])
    slight = [0, *[_SLIGHT] * int(chosen.sum())]
    best, least, start = None, np.inf, np.zeros(design.shape[1])
    for strength in _PENALTIES if rest.size else _PENALTIES[:1]:
        penalty = np.array(slight + [strength] * rest.shape[1])
        model = _newton(family, design, rows, y, penalty, start)
        if model is None or (loss := model.held_out_loss()) >= least:
            break
        best, least, start = model, loss, model.coefficients
    if best is None:
        raise DataError(
            "A model for missing outcomes could not be fitted. Use fewer auxiliary columns, or set "
            f"{option('missing_outcome', 'drop')}."
        )
    return best
