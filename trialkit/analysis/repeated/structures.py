"""The forms that the covariance between visits may take."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from trialkit.analysis.trial import Floats, Integers


@functools.cache
def entries(visits: int) -> Floats:
    """For each distinct entry of a symmetric matrix, the matrix with 1 there and at its mirror."""
    rows, columns = np.triu_indices(visits)
    basis = np.zeros((len(rows), visits, visits))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
    return basis


class Structure:
    """Unstructured: the parameters are the entries themselves. They take leading axes."""

    def start(self, rough: Floats) -> Floats:
        """Parameters near a rough estimate, which is positive definite."""
        return rough[(..., *np.triu_indices(rough.shape[-1]))]

    def matrix(self, parameters: Any, visits: int) -> Floats:
        return np.tensordot(parameters, entries(visits), 1)

    def jacobian(self, parameters: Floats, visits: int) -> Floats:
        """How each distinct entry moves with each parameter: (..., parameters, entries)."""
        size = parameters.shape[-1]
        return np.broadcast_to(np.eye(size), (*parameters.shape, size))

    def curvature(self, parameters: Floats, visits: int, slope: Floats) -> Floats:
        """The entries' second derivatives, weighted by `slope`."""
        return np.zeros((*parameters.shape, parameters.shape[-1]))


@attrs.frozen
class _Patterned(Structure):
    """The parameters are log standard deviations, and then correlations."""

    #: From its parameters and the number of visits between two, their correlation.
    correlation: Callable[[Any, Integers], Any]
    heterogeneous: bool
    by_lag: bool = False

    def start(self, rough: Floats) -> Floats:
        variances = np.diagonal(rough, axis1=-2, axis2=-1)
        variances = variances if self.heterogeneous else variances.mean(axis=-1, keepdims=True)
        count = rough.shape[-1] - 1 if self.by_lag else 1
        return np.concatenate([np.log(variances) / 2, np.full((len(rough), count), 0.3)], axis=-1)

    def matrix(self, parameters: Any, visits: int) -> Floats:
        count = visits if self.heterogeneous else 1
        sd, lag = np.exp(parameters[..., :count]), np.abs(np.subtract.outer(*[range(visits)] * 2))
        correlation = np.where(lag == 0, 1, self.correlation(parameters[..., count:], lag))
        matrix: Floats = sd[..., :, None] * correlation * sd[..., None, :]
        return matrix

    def jacobian(self, parameters: Floats, visits: int) -> Floats:
        # A step along the imaginary axis gives a derivative without cancellation.
        stepped = parameters[..., None, :] + 1e-30j * np.eye(parameters.shape[-1])
        return self.matrix(stepped, visits).imag[(..., *np.triu_indices(visits))] * 1e30

    def curvature(self, parameters: Floats, visits: int, slope: Floats) -> Floats:
        steps = 1e-5 * np.eye(parameters.shape[-1])
        up, down = (self.jacobian(parameters[:, None] + it, visits) for it in (steps, -steps))
        curvature: Floats = np.einsum("bije,be->bij", up - down, slope) / 2e-5
        return curvature


STRUCTURES: dict[str, Structure] = {"unstructured": Structure()}
for _prefix, _heterogeneous in (("heterogeneous-", True), ("", False)):
    STRUCTURES |= {
        f"{_prefix}toeplitz": _Patterned(lambda rho, lag: rho[..., lag - 1], _heterogeneous, True),
        f"{_prefix}ar1": _Patterned(lambda rho, lag: rho[..., None] ** lag, _heterogeneous),
        f"{_prefix}compound-symmetry": _Patterned(lambda rho, _: rho[..., None], _heterogeneous),
    }
