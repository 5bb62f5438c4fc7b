"""The covariance of the arm means. `docs/methods.md` derives each form."""

import attrs
import numpy as np

from trialkit.analysis.estimator import Moments, share_of_freedom_used
from trialkit.analysis.trial import Floats

VARIANCES = ("small-sample", "asymptotic", "df-adjusted")


@attrs.frozen
class Covariance:
    """A covariance of arm means as a sum of independent terms, each with degrees of freedom."""

    terms: Floats  #: (..., terms, arms, arms)
    freedom: Floats  #: (..., terms); infinite for a normal reference

    @property
    def matrix(self) -> Floats:
        total: Floats = self.terms.sum(axis=-3)
        return total

    def of(self, gradients: Floats) -> tuple[Floats, Floats]:
        """Each contrast's variance and Satterthwaite's df. `gradients` is (..., m, arms)."""
        outer = gradients[..., :, None] * gradients[..., None, :]
        flat = self.terms.reshape(*self.terms.shape[:-2], -1)
        parts = np.maximum(outer.reshape(*outer.shape[:-2], -1) @ flat.swapaxes(-1, -2), 0)
        variance = parts.sum(axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = parts / variance[..., None]
            return variance, 1 / (shares**2 / self.freedom[..., None, :]).sum(axis=-1)


def _influence(scatter: Floats, sizes: Floats) -> Floats:
    """From each cell's products of z to those of u, where u_a = z_a + 1{a = b} residual / π_kb."""
    arms = sizes.shape[-1]
    own = np.arange(arms)
    loading = np.zeros((*sizes.shape, arms, arms + 1))
    loading[..., own, own] = 1
    loading[..., own, own, arms] = sizes.sum(axis=-1, keepdims=True) / sizes
    return loading @ scatter @ loading.swapaxes(-1, -2)


def _spread_of_strata(moments: Moments, weights: Floats) -> Floats:
    """Σ_k weight_k (θ_k − θ)(θ_k − θ)'."""
    gaps = moments.means - moments.arm_means[..., None, :]
    spread: Floats = (weights * gaps).swapaxes(-1, -2) @ gaps
    return spread


def _total(moments: Moments) -> Floats:
    total: Floats = moments.sizes.sum(axis=(-2, -1), keepdims=True)
    return total


def _cell_terms(moments: Moments, method: str, allocation: Floats | None) -> tuple[Floats, Floats]:
    """Each cell's part of Cov(θ), as (..., strata, arms, arms, arms), and its df."""
    sizes, total = moments.sizes, _total(moments)
    if method == "small-sample":
        free = (sizes - 1)[..., None, None]
        scatter = moments.held_out_scatter
        products = scatter / np.maximum(free, 1)
        if not free.all():
            # A cell of one shows no spread, so it borrows that of its arm's other cells.
            in_arm = np.maximum(free.sum(axis=-4, keepdims=True), 1)
            products = np.where(free > 0, products, scatter.sum(axis=-4, keepdims=True) / in_arm)
        used = share_of_freedom_used(sizes, moments.fitted, moments.by_stratum)
        weights, freedom = sizes / total**2, np.maximum((sizes - 1) * (1 - used), 1)
    else:
        products = moments.scatter
        target = sizes.sum(axis=-2, keepdims=True) / total if allocation is None else allocation
        weights = sizes / sizes.sum(axis=-1, keepdims=True) / target / total**2
        if method == "df-adjusted":
            count = np.where(moments.by_stratum, sizes, total)
            weights = weights * count / np.maximum(count - moments.fitted - 1, 1)
        freedom = np.full(sizes.shape, np.inf)
    return _influence(products, sizes) * weights[..., None, None], freedom


def covariance(moments: Moments, method: str, allocation: Floats | None = None) -> Covariance:
    """Cov(θ) by one of `VARIANCES`. `allocation` is the target share of each arm."""
    cells, freedom = _cell_terms(moments, method, allocation)
    shares, total = moments.stratum_shares, _total(moments)
    between = _spread_of_strata(moments, shares / total)
    between_freedom = np.full((*total.shape[:-2], 1), np.inf)
    if method == "small-sample":
        # The spread of the estimated θ_k already holds this much of their own sampling error.
        cells = cells * (1 - (1 - shares) / (shares * total))[..., None, None]
        between_freedom = total[..., 0] - 1
        matched = (moments.sizes.max(axis=-2) == 1).any(axis=-1)[..., None]
        if matched.any():
            # No cell of some arm has two patients, as in matched pairs. The strata are the units.
            strata = shares.shape[-2]
            across = _spread_of_strata(moments, shares**2) * strata / (strata - 1)
            between = np.where(matched[..., None], across, between)
            between_freedom = np.where(matched, strata - 1, between_freedom)
            cells = cells * ~matched[..., None, None, None]
    batch = between.shape[:-2]
    terms = [cells.reshape(*batch, -1, *between.shape[-2:]), between[..., None, :, :]]
    return Covariance(
        np.concatenate(terms, axis=-3),
        np.concatenate([freedom.reshape(*batch, -1), between_freedom], axis=-1),
    )


def stratum_covariance(moments: Moments, method: str) -> Covariance:
    """Cov(θ_k) for each stratum, on the leading axis, given the allocation observed there."""
    observed = moments.sizes / moments.sizes.sum(axis=-1, keepdims=True)
    cells, freedom = _cell_terms(moments, method, observed)
    return Covariance(cells / moments.stratum_shares[..., None, None] ** 2, freedom)
