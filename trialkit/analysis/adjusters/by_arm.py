"""Runs a regression once per arm or once per cell, and gathers the vectors."""

from collections.abc import Callable

import attrs
import numpy as np

from trialkit._labels import counted, listing, quoted
from trialkit.analysis.adjusters.protocol import Adjustment, Tuning
from trialkit.analysis.trial import Flags, Floats, Integers, TrialData


@attrs.frozen
class Sample:
    """The patients of one fit: consecutive cells of one arm."""

    x: Floats  #: centred in the cell
    y: Floats  #: centred in the cell
    sizes: Integers  #: of the cells
    where: str  #: for messages
    stratum: int | None = None  #: None for a fit that is common to the strata

    @property
    def cell(self) -> Integers:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def freedom(self) -> int:
        """Degrees of freedom left by the cell means."""
        return len(self.y) - len(self.sizes)


@attrs.frozen
class Fit:
    """One regression's answer."""

    beta: Floats
    fitted: float
    overfit: Floats  #: each patient's prediction, less that of a fit which left them out
    tuning: Tuning | None = None
    remark: str | None = None
    warning: str | None = None


def scope(by_stratum: bool) -> str:
    return "stratum-specific" if by_stratum else "stratum-common"


def _fallback_warning(trial: TrialData, small: Flags, smallest: Integers) -> str:
    cells = [
        f"arm {quoted(trial.arm_labels[arm])} in {trial.stratum_labels[stratum]} "
        f"({trial.sizes[stratum, arm]} of the {smallest[stratum]} patients needed)"
        for stratum, arm in np.argwhere(small)
    ]
    return (
        f"In {counted(len(cells), 'cell')} too small for a separate fit, the arm's stratum-common "
        f"vector was used: {listing(cells, most=4, quote=False)}. With many small strata, "
        "stratum-common adjustment is the better choice."
    )


def fit_by_arm(
    trial: TrialData, regress: Callable[[Sample], Fit], smallest: Integers | int | None = None
) -> Adjustment:
    """Fit each arm, or each cell that has at least `smallest` patients (given per stratum).

    Smaller cells take the vector fitted to their whole arm.
    """
    strata, arms = trial.sizes.shape
    needed = np.broadcast_to(np.iinfo(np.intp).max if smallest is None else smallest, strata)
    own = (trial.sizes >= needed[:, None]) | (smallest is not None and strata == 1)
    beta = np.zeros((strata if own.any() else 1, arms, trial.x.shape[1]))
    fitted = np.zeros((strata, arms))
    overfit = np.zeros((len(trial.y), arms))
    ends = np.cumsum(trial.sizes).reshape(strata, arms)
    fits: dict[tuple[int | None, int], Fit] = {}

    for arm in range(arms):
        where = f"arm {quoted(trial.arm_labels[arm])}"
        if not own[:, arm].all():
            rows = np.flatnonzero(trial.arm == arm)
            fit = regress(Sample(trial.x[rows], trial.y[rows], trial.sizes[:, arm], where))
            beta[:, arm], fitted[:, arm], overfit[rows, arm] = fit.beta, fit.fitted, fit.overfit
            fits[None, arm] = fit
        for stratum in np.flatnonzero(own[:, arm]).tolist():
            size = trial.sizes[stratum, arm : arm + 1]
            cell = slice(ends[stratum, arm] - size[0], ends[stratum, arm])
            place = f"{where} in {trial.stratum_labels[stratum]}" if strata > 1 else where
            fit = regress(Sample(trial.x[cell], trial.y[cell], size, place, stratum))
            beta[stratum, arm], fitted[stratum, arm] = fit.beta, fit.fitted
            overfit[cell, arm] = fit.overfit
            fits[stratum, arm] = fit

    warnings = [fit.warning for fit in fits.values() if fit.warning]
    if smallest is not None and not own.all():
        warnings.append(_fallback_warning(trial, ~own, needed))
    return Adjustment(
        beta=beta,
        fitted=fitted,
        by_stratum=own,
        overfit=overfit,
        remarks=tuple(fit.remark for fit in fits.values() if fit.remark),
        warnings=tuple(warnings),
        tunings={place: fit.tuning for place, fit in fits.items() if fit.tuning},
    )
