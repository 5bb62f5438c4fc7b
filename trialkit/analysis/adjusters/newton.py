"""Newton's method for likelihoods that may have no maximum, or be flat, in some directions."""

from collections.abc import Callable

import attrs
import numpy as np

from trialkit.analysis.trial import Flags, Floats

#: The log likelihood, its gradient and the information, at some coefficients.
Likelihood = Callable[[Floats], tuple[float, Floats, Floats]]


@attrs.frozen
class Peak:
    """Coefficients, and what the data say of them."""

    coefficients: Floats
    covariance: Floats  #: of those combinations that are `determined`
    flat: Floats  #: (coefficients, directions) in which there is no information

    @classmethod
    def at(cls, coefficients: Floats, information: Floats, size: float) -> "Peak":
        """`size` is about the information that a standardized term should have."""
        values, vectors = np.linalg.eigh(information)
        known = values > 1e-10 * size
        covariance = vectors[:, known] / values[known] @ vectors[:, known].T
        return cls(coefficients, covariance, vectors[:, ~known])

    def determined(self, combinations: Floats) -> Flags:
        """Which rows combine the coefficients into something with one finite estimate."""
        return np.asarray((np.abs(combinations @ self.flat) < 1e-4).all(axis=1))


def climb(likelihood: Likelihood, start: Floats, size: float) -> Peak | None:
    """Maximize a concave likelihood of standardized terms. None if that fails.

    Under separation, the information in some direction dies away as the coefficients grow. That
    direction is then left alone, and the others reach their limits.
    """
    with np.errstate(all="ignore"):  # A step that overflows is halved.
        here, (value, score, information) = start, likelihood(start)
        for _ in range(100):
            peak = Peak.at(here, information, size)
            step = peak.covariance @ score
            if step @ score < 1e-16:
                return peak
            for _ in range(30):
                found = likelihood(here + step)
                finite = np.isfinite(found[0]) and np.isfinite(found[2]).all()
                if finite and found[0] >= value - 1e-9 * (1 + abs(value)):
                    break
                step = step / 2
            else:
                return None
            here, (value, score, information) = here + step, found
    return None
