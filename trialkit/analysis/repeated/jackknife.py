"""Leaves out each patient in turn, and fits, imputes and analyzes again."""

import functools
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from trialkit.analysis.adjusters.fixed import Unadjusted
from trialkit.analysis.adjusters.glm import GLM
from trialkit.analysis.adjusters.ols import OLS
from trialkit.analysis.adjusters.protocol import Adjuster
from trialkit.analysis.data.strata import complete_strata
from trialkit.analysis.inference.adjusting import adjust
from trialkit.analysis.repeated.imputation import Imputer
from trialkit.analysis.repeated.model import Model
from trialkit.analysis.repeated.patterns import sums_by_group, transposed
from trialkit.analysis.repeated.reml import Reml
from trialkit.analysis.trial import Encoded, Flags, Floats, Integers, Notes, TrialData, standardized
from trialkit.errors import DataError

_NUMBERS_AT_ONCE = 2_000_000


def arm_means(
    trial: Encoded, outcomes: Floats, unit: float, adjuster: Adjuster, notes: Notes
) -> Floats:
    """The one estimator on each column of complete outcomes: (arms, columns).

    An adjuster's options, such as fixed vectors, are in the outcome's own `unit`.
    """
    fits = (adjust(TrialData.arrange(trial, unit * it), adjuster, notes) for it in outcomes.T)
    return np.column_stack([fit.moments.arm_means for fit in fits]) / unit


def _solve(gram: Floats, products: Floats) -> Floats:
    return np.linalg.pinv(gram, 1e-10, hermitian=True) @ products


def _no_slopes(within: Floats, gaps: Floats, sizes: Floats, width: int) -> Floats:
    return np.zeros_like(within[..., :width, width:])


def _own_slopes(within: Floats, gaps: Floats, sizes: Floats, width: int) -> Floats:
    return _solve(within[..., :width, :width], within[..., :width, width:])


def _common_slopes(within: Floats, gaps: Floats, sizes: Floats, width: int) -> Floats:
    """ANCOVA also learns from how cells differ, beyond their arm and their stratum."""
    shares = sizes / sizes.sum(axis=-2, keepdims=True)
    arms = np.eye(sizes.shape[-2])[:, None, 1:] - transposed(shares)[..., None, :, 1:]
    arms, gaps = (
        (it * np.sqrt(sizes)[..., None]).reshape(len(sizes), -1, it.shape[-1])
        for it in (arms, gaps)
    )
    rest = gaps - arms @ _solve(transposed(arms) @ arms, transposed(arms) @ gaps)
    pooled = within.sum(axis=-3) + transposed(rest[..., :width]) @ rest
    return _own_slopes(pooled, gaps, sizes, width)[:, None]


_Slopes = Callable[[Floats, Floats, Floats, int], Floats]
#: The adjusters whose estimates follow from sums, which one patient can simply be taken out of.
_FROM_SUMS: list[tuple[Adjuster, _Slopes]] = [
    (Unadjusted(), _no_slopes),
    (OLS(), _own_slopes),
    (GLM(), _common_slopes),
]


def _means_from_sums(sums: Floats, strata: int, slopes: _Slopes) -> Floats:
    """As `arm_means`, from each arm's products of (strata, x) with (strata, x, outcomes)."""
    width, sizes = sums.shape[-2] - strata, np.diagonal(sums, axis1=-2, axis2=-1)[..., :strata]
    means = sums[..., :strata, strata:] / sizes[..., None]
    within = sums[..., strata:, strata:] - sums[..., strata:, :strata] @ means
    in_stratum = sizes.sum(axis=-2, keepdims=True)
    gaps = means - (means * (sizes / in_stratum)[..., None]).sum(axis=-3, keepdims=True)
    adjusted = means[..., width:] - gaps[..., :width] @ slopes(within, gaps, sizes, width)
    shares = in_stratum / in_stratum.sum(axis=-1, keepdims=True)
    found: Floats = (shares[..., None] * adjusted).sum(axis=-2)
    return found


def _batches(count: int, numbers_each: int) -> Iterator[Integers]:
    size = max(1, _NUMBERS_AT_ONCE // numbers_each)
    return (np.arange(at, min(at + size, count)) for at in range(0, count, size))


@attrs.frozen(eq=False, slots=False)
class Jackknife:
    model: Model
    structure: str
    whole: Reml
    adjuster: Adjuster
    #: For each patient without whom there is no estimate, why not.
    failures: dict[int, str] = attrs.Factory(dict)

    @functools.cached_property
    def _refits(self) -> tuple[Floats, Floats]:
        """The model's coefficients and covariances without each patient."""
        patterns = self.model.patterns
        numbers = patterns.sums.size + self.whole.solution.phi.size
        parts = map(self.whole.without_each, _batches(len(patterns.rows), numbers))
        coefficients, covariances, settled = map(np.concatenate, zip(*parts, strict=True))
        for patient in np.flatnonzero(~settled).tolist():
            solution = self.whole.solution
            try:
                solution = self.model.without(patient).fit([self.structure], Notes())[1].solution
            except DataError as error:
                self.failures[patient] = error.message.marked
            coefficients[patient], covariances[patient] = solution.coefficients, solution.covariance
        return coefficients, covariances

    def _by_sums(
        self, imputer: Imputer | None, added: Floats, slopes: _Slopes, alone: Flags
    ) -> Floats:
        trial, strata = self.model.trial, len(self.model.trial.stratum_labels)
        in_stratum = trial.stratum[:, None] == np.arange(strata)
        design = np.hstack([in_stratum, standardized(trial.features.values)])
        rows, own = np.hstack([design, added]), slice(design.shape[1], None)
        fixed = sums_by_group(design, rows, trial.arm)
        by_group = np.empty((0, 0, 0))
        if imputer:
            by_group = sums_by_group(design, imputer.rows, imputer.group)
        found = []
        for batch in _batches(len(rows), fixed.size + by_group.size):
            sums, theirs = fixed[None].repeat(len(batch), axis=0), rows[batch]
            if imputer:
                maps = imputer.maps(*(it[batch] for it in self._refits))
                in_arm = imputer.arm[:, None] == np.arange(len(fixed))
                sums[..., own] += np.einsum(
                    "ga,bgft->baft", 1.0 * in_arm, by_group @ maps, optimize=True
                )
                ours = maps[np.arange(len(batch)), imputer.group[batch]]
                theirs[:, own] += np.einsum("bu,but->bt", imputer.rows[batch], ours)
            theirs[alone[batch]] = 0
            sums[np.arange(len(batch)), trial.arm[batch]] -= (
                design[batch, :, None] * theirs[:, None]
            )
            found.append(_means_from_sums(sums, strata, slopes))
        return np.concatenate(found)

    def replicates(self, imputer: Imputer | None, added: Floats) -> Floats:
        """The arm means of the completed outcomes plus `added`: (patients, arms, columns).

        They are NaN without a patient who is among the `failures`.
        """
        trial, (coefficients, covariances) = self.model.trial, self._refits
        slopes = next((it for adjuster, it in _FROM_SUMS if adjuster == self.adjuster), None)
        one_by_one = (trial.sizes().ravel()[trial.cells()] == 1) | (slopes is None)
        found = np.empty((len(added), len(trial.arm_labels), added.shape[1]))
        if slopes:
            found = self._by_sums(imputer, added, slopes, one_by_one)
        for patient in np.flatnonzero(one_by_one).tolist():
            others, outcomes = np.arange(len(added)) != patient, added
            if imputer:
                outcomes = added + imputer.complete(coefficients[patient], covariances[patient])
            try:
                rest = complete_strata(trial.take(others), "pool", Notes())
                found[patient] = arm_means(
                    rest, outcomes[others], self.model.unit, self.adjuster, Notes()
                )
            except DataError as error:
                self.failures[patient] = error.message.marked
        found[list(self.failures)] = np.nan
        return found


def covariance_of(replicates: Floats) -> Floats:
    """From (patients, ..., figures) to the jackknife's (..., figures, figures)."""
    kept = replicates[~np.isnan(replicates).any(axis=tuple(range(1, replicates.ndim)))]
    gaps = np.moveaxis(kept - kept.mean(axis=0), 0, -1)
    covariance: Floats = gaps @ transposed(gaps) * (len(replicates) - 1) / len(kept)
    return covariance
