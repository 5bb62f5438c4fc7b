"""Generalized least squares from sums over the patients who share a pattern of visits.

A patient has terms c, of which the first `by_visit` have a coefficient for each visit and the rest
one for all, and outcomes y with 0 for a gap. Once the products of (c, y) are summed within each
pattern, nothing here depends on the number of patients. Leading axes hold separate data sets.
"""

import functools

import attrs
import numpy as np

from trialkit.analysis.data.screening import independent_columns
from trialkit.analysis.trial import Flags, Floats, Integers


def transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def summed_products(left: Floats, right: Floats) -> Floats:
    """Σ over patterns of left[a, b] right[s, t], as (..., a, b, s, t)."""
    flat = [it.reshape(*it.shape[:-2], it.shape[-2] * it.shape[-1]) for it in (left, right)]
    total = transposed(flat[0]) @ flat[1]
    return total.reshape(*total.shape[:-2], *left.shape[-2:], *right.shape[-2:])


def group_rows(keys: Integers) -> tuple[Integers, Integers]:
    """One row of each kind, and each row's kind."""
    packed = np.ascontiguousarray(keys, dtype=np.int16).view(f"V{2 * keys.shape[1]}").ravel()
    _, first, group = np.unique(packed, return_index=True, return_inverse=True)
    return first, group


def sums_by_group(left: Floats, right: Floats, group: Integers) -> Floats:
    parts = np.split(group.argsort(kind="stable"), np.bincount(group).cumsum()[:-1])
    return np.array([left[rows].T @ right[rows] for rows in parts])


def inverse_where_seen(covariance: Floats, seen: Flags) -> tuple[Floats, Floats]:
    """Each pattern's inverse covariance, with 0 at its gaps; and the log determinant."""
    both = seen[:, :, None] & seen[:, None, :]
    padded = np.where(both, covariance, np.eye(seen.shape[1]))
    return np.linalg.inv(padded) * both, np.linalg.slogdet(padded)[1]


@attrs.frozen(eq=False, slots=False)
class Patterns:
    seen: Flags  #: (patterns, visits)
    block: Integers  #: which covariance each pattern has
    by_visit: int
    sums: Floats  #: (..., patterns, terms + visits, terms + visits)
    count: Floats  #: (..., patterns)
    kept: Integers  #: the coefficients that the data can tell apart
    rows: Floats  #: each patient's (c, y)
    pattern: Integers  #: and their pattern

    @classmethod
    def of(cls, terms: Floats, outcomes: Floats, block: Integers, by_visit: int) -> "Patterns":
        seen = ~np.isnan(outcomes)
        first, pattern = group_rows(np.column_stack([block, seen]))
        rows = np.hstack([terms, np.where(seen, outcomes, 0)])
        sums, count = sums_by_group(rows, rows, pattern), np.bincount(pattern).astype(float)
        made = cls(seen[first], block[first], by_visit, sums, count, np.arange(0), rows, pattern)
        gram = made.cross(made.seen[:, :, None] * np.eye(made.visits))
        length = np.sqrt(np.diagonal(gram))
        scale = 1 / np.where(length > 1e-9, length, np.inf)
        kept = np.flatnonzero(independent_columns(gram * scale * scale[:, None]))
        return attrs.evolve(made, kept=kept)

    @property
    def visits(self) -> int:
        return int(self.seen.shape[1])

    @property
    def terms(self) -> int:
        return int(self.rows.shape[1]) - self.visits

    def without(self, patients: Integers) -> "Patterns":
        """The data less each of these patients in turn, on a leading axis."""
        place, rows = (np.arange(len(patients)), self.pattern[patients]), self.rows[patients]
        sums, count = (it[None].repeat(len(patients), axis=0) for it in (self.sums, self.count))
        sums[place] -= rows[:, :, None] * rows[:, None, :]
        count[place] -= 1
        return attrs.evolve(self, sums=sums, count=count)

    def cross(self, weights: Floats, among: Flags | slice = slice(None)) -> Floats:
        """Σ X'MX over some patterns, given each one's symmetric M."""
        q, terms = self.by_visit, self.sums[..., among, : self.terms, : self.terms]
        by_row = weights.sum(axis=-1, keepdims=True)
        size, common = q * self.visits, self.terms - q
        own = summed_products(terms[..., :q, :q], weights).swapaxes(-2, -3)
        lead = own.shape[:-4]
        mixed = summed_products(terms[..., :q, q:], by_row).swapaxes(-2, -3)
        shared = summed_products(terms[..., q:, q:], by_row.sum(axis=-2, keepdims=True))
        cross = np.empty((*lead, size + common, size + common))
        cross[..., :size, :size] = own.reshape(*lead, size, size)
        cross[..., :size, size:] = mixed.reshape(*lead, size, common)
        cross[..., size:, :size] = transposed(cross[..., :size, size:])
        cross[..., size:, size:] = shared[..., 0, 0]
        return cross

    def fold(self, by_term: Floats) -> Floats:
        """From weights on the (terms, visits) table of coefficients to weights on their list."""
        own = by_term[..., : self.by_visit, :].reshape(*by_term.shape[:-2], -1)
        return np.concatenate([own, by_term[..., self.by_visit :, :].sum(axis=-1)], axis=-1)

    def unfold(self, beta: Floats) -> Floats:
        """The list of coefficients as a table B, so that a patient's means are c'B."""
        size = self.by_visit * self.visits
        own = beta[..., :size].reshape(*beta.shape[:-1], self.by_visit, self.visits)
        return np.concatenate([own, beta[..., size:, None].repeat(self.visits, axis=-1)], axis=-2)

    def fitted_spread(self, phi: Floats) -> Floats:
        """For each pattern, Σ XΦX' over its patients."""
        q, visits, terms = self.by_visit, self.visits, self.sums[..., : self.terms, : self.terms]
        size, common, lead = q * visits, self.terms - q, phi.shape[:-2]

        def flat(part: Floats) -> Floats:
            return part.reshape(*part.shape[:-2], part.shape[-2] * part.shape[-1])

        own = phi[..., :size, :size].reshape(*lead, q, visits, q, visits).swapaxes(-2, -3)
        spread = flat(terms[..., :q, :q]) @ own.reshape(*lead, q * q, visits * visits)
        mixed = transposed(phi[..., :size, size:].reshape(*lead, q, visits, common))
        edge = flat(terms[..., :q, q:]) @ mixed.reshape(*lead, q * common, visits)
        shared = flat(terms[..., q:, q:]) @ flat(phi[..., size:, size:])[..., None]
        total: Floats = spread.reshape(*edge.shape, visits) + (edge + shared)[..., None]
        return total + edge[..., None, :]


@attrs.frozen(eq=False, slots=False)
class Solution:
    """The coefficients at given covariances (..., blocks, visits, visits), which must be valid."""

    patterns: Patterns
    covariance: Floats
    precision: Floats  #: each pattern's inverse covariance
    phi: Floats  #: (X'V⁻¹X)⁻¹
    beta: Floats
    log_determinants: Floats  #: of V and of X'V⁻¹X, added

    @classmethod
    def at(cls, patterns: Patterns, covariance: Floats) -> "Solution":
        precision, logs = inverse_where_seen(covariance[..., patterns.block, :, :], patterns.seen)
        gram, kept = patterns.cross(precision), (..., patterns.kept[:, None], patterns.kept)
        phi = np.zeros_like(gram)
        phi[kept] = np.linalg.inv(gram[kept])
        products = patterns.sums[..., : patterns.terms, patterns.terms :] @ precision
        beta = (phi @ patterns.fold(products.sum(axis=-3))[..., None])[..., 0]
        logs = (patterns.count * logs).sum(axis=-1) + np.linalg.slogdet(gram[kept])[1]
        return cls(patterns, covariance, precision, phi, beta, logs)

    @functools.cached_property
    def coefficients(self) -> Floats:
        return self.patterns.unfold(self.beta)

    @functools.cached_property
    def _to_residuals(self) -> Floats:
        """The map from a patient's (c, y) to their residuals."""
        visits = self.patterns.visits
        same = np.broadcast_to(np.eye(visits), (*self.beta.shape[:-1], visits, visits))
        return np.concatenate([-self.coefficients, same], axis=-2)[..., None, :, :]

    @functools.cached_property
    def with_residuals(self) -> Floats:
        """For each pattern, the sum of (c, y) times the residuals."""
        return self.patterns.sums @ self._to_residuals

    @functools.cached_property
    def scatter(self) -> Floats:
        return transposed(self._to_residuals) @ self.with_residuals

    @functools.cached_property
    def fitted_spread(self) -> Floats:
        return self.patterns.fitted_spread(self.phi)

    @property
    def deviance(self) -> float:
        """−2 times the restricted log likelihood, without its constant."""
        return float(self.log_determinants + (self.precision * self.scatter).sum())

    def sandwich(self) -> Floats:
        """The covariance of the coefficients that trusts no covariance between visits."""
        patterns = self.patterns
        residuals, terms = patterns.rows @ self._to_residuals[0], patterns.rows[:, : patterns.terms]
        weighted = np.einsum("nst,nt->ns", self.precision[patterns.pattern], residuals)
        pulls = patterns.fold(terms[:, :, None] * weighted[:, None, :]) @ self.phi
        return pulls.T @ pulls
