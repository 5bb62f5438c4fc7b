"""Continuous and binary outcomes like a trial's. The effect is a difference of means."""

from typing import Any

import attrs
import numpy as np
from scipy import optimize

from trialkit.analysis.trial import Floats, Integers, is_binary
from trialkit.errors import SpecificationError
from trialkit.simulation.imitation.pilot import Outcomes, Pilot


def smooth_means(basis: Floats, y: Floats, rows: Any) -> tuple[Floats, Floats]:
    """Everyone's fitted outcome from a fit to some rows, and their leave-one-out residuals."""
    from sklearn.linear_model import RidgeCV

    model = RidgeCV(np.geomspace(1e-2, 1e4, 25), store_cv_results=True).fit(basis[rows], y[rows])
    # In-sample residuals would be too small, and would flatter adjustment.
    squared = model.cv_results_[:, model.cv_results_.mean(axis=0).argmin()]
    residuals = np.sign(y[rows] - model.predict(basis[rows])) * np.sqrt(squared)
    return model.predict(basis), residuals - residuals.mean()


@attrs.frozen(eq=False)
class _Numbers(Outcomes):
    means: Floats  #: (patients, arms)
    residuals: tuple[Floats, ...]  #: by arm; empty for a binary outcome
    codes: Any = None  #: the values for no event and for an event, unless they are 0 and 1

    def draw(self, rows: Integers, rng: np.random.Generator) -> dict[str, Any]:
        if self.residuals:
            noise = np.column_stack([rng.choice(it, len(rows)) for it in self.residuals])
            return {"outcome": self.means[rows] + noise}
        event = rng.random((len(rows), 1)) < self.means[rows]
        codes = np.array([0.0, 1.0]) if self.codes is None else self.codes
        return {"outcome": codes[event.astype(np.intp)]}

    def true_means(self) -> Any:
        return self.means.mean(axis=0) if self.codes is None else ()


def _shifted(means: Floats, target: float, binary: bool) -> Floats:
    """Means moved by a constant so that they average `target`; risks stay within [0, 1]."""
    if not binary:
        return means + (target - float(means.mean()))
    if not 0 < target < 1:
        raise SpecificationError(f"That effect would make a risk of {target:.3g}. Choose another.")
    shift = optimize.brentq(lambda by: (means + by).clip(0, 1).mean() - target, -1, 1)
    return (means + shift).clip(0, 1)


def imitate(pilot: Pilot, effect: float | None) -> Outcomes:
    basis, y = pilot.basis(), pilot.trial.measured["outcome"]
    fits = [smooth_means(basis, y, pilot.trial.arm == arm) for arm in pilot.arms]
    means, residuals = np.column_stack([fit[0] for fit in fits]), tuple(fit[1] for fit in fits)
    binary = is_binary(y)
    if binary:
        means, residuals = means.clip(0, 1), ()
    if effect is not None:
        target = means[:, 0].mean() + effect
        for arm in pilot.arms[1:]:
            means[:, arm] = _shifted(means[:, arm], target, binary)
    if pilot.analysis._endpoint.is_mean_of_column:
        return _Numbers(means, residuals)
    if pilot.analysis.per_patient:
        raise SpecificationError(
            "A population cannot combine coded events over rows. Recode the outcome as 0 and 1."
        )
    # The analysis will look for its own label, so the outcomes must be in the trial's coding.
    return _Numbers(means, (), pilot.given["outcome"][[y.argmin(), y.argmax()]])
