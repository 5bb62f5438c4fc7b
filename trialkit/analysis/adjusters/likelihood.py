"""Maximum likelihood for generalized linear models, with Firth's correction under separation."""

from collections.abc import Callable

import attrs
import numpy as np
from scipy import special

from trialkit.analysis.adjusters.counts import CountModel
from trialkit.analysis.adjusters.ols import whitener
from trialkit.analysis.trial import Floats
from trialkit.errors import DataError, option


@attrs.frozen
class Family:
    """An exponential family under its canonical link."""

    title: str
    mean: Callable[[Floats], Floats]
    variance: Callable[[Floats], Floats]
    skew: Callable[[Floats], Floats]  #: the variance's derivative, which Firth's correction needs
    cumulant: Callable[[Floats], Floats]
    bounds: tuple[float, ...]
    overdispersed: bool = False  #: whether the fit goes on from Poisson's to a negative binomial


def _exp(values: Floats) -> Floats:
    return np.exp(np.minimum(values, 100))


FAMILIES = {
    "gaussian": Family(
        "linear", lambda eta: eta, np.ones_like, np.zeros_like, lambda eta: eta**2 / 2, ()
    ),
    "binomial": Family(
        "logistic",
        special.expit,
        lambda mean: mean * (1 - mean),
        lambda mean: 1 - 2 * mean,
        lambda eta: np.logaddexp(0, eta),
        (0, 1),
    ),
    "poisson": Family("Poisson", _exp, lambda mean: mean, np.ones_like, _exp, (0,)),
}
FAMILIES["negative-binomial"] = attrs.evolve(
    FAMILIES["poisson"], title="negative binomial", overdispersed=True
)


def _maximize(
    family: Family, basis: Floats, y: Floats, offset: Floats, *, firth: bool
) -> Floats | None:
    """Newton's method with step halving. None if the likelihood has no maximum: separation."""

    def objective(coefficients: Floats) -> float:
        eta = basis @ coefficients + offset
        value = y @ eta - family.cumulant(eta).sum()
        if firth:
            information = basis.T @ (basis * family.variance(family.mean(eta))[:, None])
            value += np.linalg.slogdet(information)[1] / 2
        return float(value)

    coefficients = np.zeros(basis.shape[1])
    reached = objective(coefficients)
    for _ in range(1000 if firth else 50):
        mean = family.mean(basis @ coefficients + offset)
        weights, residual = family.variance(mean), y - mean
        information = basis.T @ (basis * weights[:, None])
        spectrum = np.linalg.eigvalsh(information)
        if spectrum[0] <= 1e-11 * max(spectrum[-1], 1):
            return None
        if firth:
            leverage = weights * (basis * np.linalg.solve(information, basis.T).T).sum(axis=1)
            residual += leverage * family.skew(mean) / 2
        step = np.linalg.solve(information, basis.T @ residual)
        if np.abs(basis @ step).max() < 1e-9:
            return coefficients + step
        for _ in range(40):
            value = objective(coefficients + step)
            if value >= reached - 1e-12 * abs(reached):
                break
            step /= 2
        coefficients, reached = coefficients + step, value
    # Firth's iteration has a finite limit but may creep; any working model gives a valid estimate.
    return coefficients if firth else None


@attrs.frozen
class Model:
    """A fitted model."""

    family: Family
    coefficients: Floats
    weights: Floats
    residual: Floats
    firth: bool
    dispersion: float = 0

    @classmethod
    def fit(cls, family: Family, design: Floats, y: Floats, offset: Floats) -> "Model":
        """Fit in orthonormal coordinates, so that redundant columns and units do no harm."""
        transform = whitener(design)
        basis = design @ transform
        for firth in (False, True):
            found = _maximize(family, basis, y, offset, firth=firth)
            if found is not None and family.overdispersed and not firth:
                counts = CountModel.fit(basis * len(y) ** 0.5, np.zeros(len(y), np.intp), y, offset)
                if counts is not None:
                    beta = transform @ (basis.T @ (np.log(counts.mean) - offset))
                    weights, residual = counts.expected_weights, counts.residual
                    return cls(family, beta, weights, residual, firth, counts.dispersion)
            if found is not None:
                mean = family.mean(basis @ found + offset)
                return cls(family, transform @ found, family.variance(mean), y - mean, firth)
        raise DataError(
            f"The {family.title} model could not be fitted. Use fewer covariates, or "
            f"{option('adjuster', 'ols')}, which is valid for this outcome too."
        )

    def inverse_root(self, design: Floats) -> Floats:
        """W, with W W' the inverse of the information in these columns."""
        return whitener(design * np.sqrt(self.weights)[:, None])
