"""A population made from a real trial."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from trialkit._fields import is_number, refuse
from trialkit._labels import counted, quoted
from trialkit.analysis.adjusters.glm import GLM
from trialkit.analysis.analyses import Analysis
from trialkit.analysis.data.encoding import patient_table, prepare
from trialkit.analysis.options import check_is_analysis
from trialkit.analysis.trial import Encoded, Floats, Notes, is_binary
from trialkit.errors import DataError, SpecificationError, warn
from trialkit.simulation.population import Columns, Population
from trialkit.tables.frames import as_frame, find_columns

_SMALLEST_ARM = 10


def _basis(encoded: Encoded) -> Floats:
    """Stratum indicators and standardized covariates, with cubic splines for the continuous."""
    from sklearn.preprocessing import SplineTransformer, StandardScaler

    x = encoded.features.values
    parts = [encoded.stratum[:, None] == np.arange(len(encoded.stratum_labels))]
    if x.size:
        parts.append(StandardScaler().fit_transform(x))
    continuous = [len(np.unique(column)) > 10 for column in x.T]
    if any(continuous):
        parts.append(SplineTransformer(n_knots=4, knots="quantile").fit_transform(x[:, continuous]))
    return np.hstack(parts).astype(float)


def _smooth_means(basis: Floats, y: Floats, rows: Any) -> tuple[Floats, Floats]:
    """Everyone's fitted outcome under one arm, and that arm's leave-one-out residuals."""
    from sklearn.linear_model import RidgeCV

    model = RidgeCV(np.geomspace(1e-2, 1e4, 25), store_cv_results=True).fit(basis[rows], y[rows])
    # In-sample residuals would be too small, and would flatter adjustment.
    squared = model.cv_results_[:, model.cv_results_.mean(axis=0).argmin()]
    residuals = np.sign(y[rows] - model.predict(basis[rows])) * np.sqrt(squared)
    return model.predict(basis), residuals - residuals.mean()


@attrs.frozen(eq=False)
class _Resampler:
    patients: Columns
    outcome: str
    means: Floats  #: (patients, arms)
    residuals: tuple[Floats, ...]  #: by arm; empty for a binary outcome
    codes: Any  #: for a binary outcome, the values for no event and for an event

    def __call__(self, n: int, rng: np.random.Generator) -> Columns:
        rows = rng.integers(len(self.means), size=n)
        if self.residuals:
            y = self.means[rows] + np.column_stack([rng.choice(it, n) for it in self.residuals])
        else:
            y = self.codes[(rng.random((n, 1)) < self.means[rows]).astype(np.intp)]
        return {name: values[rows] for name, values in self.patients.items()} | {self.outcome: y}


def _array(column: "pd.Series[Any]") -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if column.dtype.kind in "biuf" and column.hasnans:
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.to_numpy()


def population_from_trial(
    data: Any, analysis: Analysis, *, effect: float | None = None
) -> Population:
    """A population that resembles a trial of your own.

    A smooth model of the outcome is fitted in each arm: additive cubic splines with a ridge
    penalty. Simulated patients are drawn from the trial's with replacement, and keep all their
    columns. Their outcomes are the fitted values plus resampled leave-one-out residuals; a binary
    outcome is drawn with the fitted value, held to [0, 1], as its probability.

    Parameters
    ----------
    data
        The trial.
    analysis
        Names the outcome and the arms, and the strata and covariates of the model.
    effect
        Shift every arm's mean to lie this far from the control's, in place of what was observed.
    """
    check_is_analysis(analysis)
    is_count = isinstance(analysis.adjuster, GLM) and analysis.adjuster.family == "poisson"
    if analysis._endpoint.imitated_as != "number" or is_count:
        raise SpecificationError(
            "A population can be made from the Analysis of a continuous or binary outcome. For "
            "counts or times, write a function and give it to trialkit.Population."
        )
    if effect is not None and not is_number(effect):
        raise refuse("effect", "a finite number", effect, wants=float)
    frame, notes = as_frame(data), Notes()
    prepared = prepare(analysis, frame, notes)
    for message in notes.warnings:
        warn(message)
    encoded, basis = prepared.encoded, _basis(prepared.encoded)
    for label, size in zip(encoded.arm_labels, encoded.sizes().sum(axis=0), strict=True):
        if size < _SMALLEST_ARM:
            raise DataError(
                f"Arm {quoted(label)} has {counted(int(size), 'patient')}, and a model needs "
                f"{_SMALLEST_ARM}. Remove that arm from the data."
            )
    arms, y = range(len(encoded.arm_labels)), encoded.measured["outcome"]
    fits = [_smooth_means(basis, y, encoded.arm == arm) for arm in arms]
    means, residuals = np.column_stack([fit[0] for fit in fits]), tuple(fit[1] for fit in fits)
    binary = is_binary(y)
    if binary:
        means, residuals = means.clip(0, 1), ()
    if effect is not None:
        target = means[:, 0].mean() + effect
        for arm in arms[1:]:
            means[:, arm] = _shifted(means[:, arm], target, binary)

    outcome, treatment = find_columns(
        frame, [analysis._endpoint.columns()["outcome"], analysis.treatment], role="column"
    )
    analyzed = patient_table(analysis, frame)[prepared.analyzed]
    kept = analyzed.drop(columns=[outcome, treatment])
    patients = {name: _array(kept[name]) for name in kept.columns}
    if not analysis._endpoint.is_mean_of_column:
        if analysis.per_patient:
            raise SpecificationError(
                "A population cannot combine coded events over rows. Recode the outcome as 0 and 1."
            )
        # The analysis will look for its own label, so the outcomes must be in the trial's coding.
        given = analyzed[outcome].to_numpy()
        codes = given[[y.argmin(), y.argmax()]]
        return Population(_Resampler(patients, outcome, means, (), codes), arms=encoded.arm_labels)
    draw = _Resampler(patients, outcome, means, residuals, np.array([0.0, 1.0]))
    return Population(draw, means=means.mean(axis=0), arms=encoded.arm_labels)


def _shifted(means: Floats, target: float, binary: bool) -> Floats:
    """Means moved by a constant so that they average `target`; risks stay within [0, 1]."""
    from scipy.optimize import brentq

    if not binary:
        return means + (target - float(means.mean()))
    if not 0 < target < 1:
        raise SpecificationError(f"That effect would make a risk of {target:.3g}. Choose another.")
    shift = brentq(lambda by: (means + by).clip(0, 1).mean() - target, -1, 1)
    return (means + shift).clip(0, 1)
