"""Outcomes at several visits like a trial's, with its dropout."""

from typing import Any

import attrs
import numpy as np
from scipy import special

from trialkit.analysis.data.visits import outcomes_in
from trialkit.analysis.repeated.endpoint import VisitsFit
from trialkit.analysis.repeated.intercurrent import after_last_outcome
from trialkit.analysis.trial import Floats, Integers, Notes
from trialkit.errors import SpecificationError, option
from trialkit.simulation.imitation.pilot import Outcomes, Pilot


@attrs.frozen(eq=False)
class _Visits(Outcomes):
    means: Floats  #: (patients, arms, visits)
    roots: Floats  #: of each arm's covariance
    leaving: Floats  #: (arms, visits): the log odds of leaving just before a visit
    pull: Floats  #: by arm, the slope of that on the visit before's distance from its mean
    skipping: Floats  #: by visit, the chance that a patient who stays misses it
    roles: tuple[str, ...]  #: one for each visit, or one for them all
    labels: tuple[Any, ...]

    def draw(self, rows: Integers, rng: np.random.Generator) -> dict[str, Any]:
        normal, chance = (
            rng.normal(size=(len(rows), self.means.shape[2])),
            rng.random((2, len(rows), 1, self.means.shape[2])),
        )
        y = self.means[rows] + np.einsum("ast,nt->nas", self.roots, normal)
        before = np.insert((y - self.means.mean(axis=0))[:, :, :-1], 0, 0, axis=2)
        leaves = chance[0] < special.expit(self.leaving + self.pull[:, None] * before)
        seen = np.ma.masked_array(y, (leaves.cumsum(axis=2) > 0) | (chance[1] < self.skipping))
        if len(self.roles) == 1:
            return {self.roles[0]: seen}
        return {role: seen[:, :, at] for at, role in enumerate(self.roles)}

    def visits(self) -> tuple[Any, ...]:
        return self.labels if len(self.roles) == 1 else ()


def _leaving(gaps: Floats) -> tuple[Floats, float]:
    """One arm's logistic model of leaving, from each outcome's distance from its visit's mean."""
    from sklearn.linear_model import LogisticRegression

    visits, onset = gaps.shape[1], after_last_outcome(gaps)[:, None]
    at_risk, left = onset >= np.arange(visits), onset == np.arange(visits)
    spread = float(np.nanstd(gaps))
    before = np.nan_to_num(np.insert(gaps[:, :-1], 0, 0, axis=1)) / spread
    used = at_risk & left.any(axis=0)
    if not left.any():
        return np.full(visits, -np.inf), 0
    # Large indicators are all but free of the penalty, which tames the slope in a small trial.
    design = np.column_stack([30 * np.eye(visits)[np.nonzero(used)[1]], before[used]])
    found = LogisticRegression(fit_intercept=False, tol=1e-8).fit(design, left[used]).coef_[0]
    return np.where(left.any(axis=0), 30 * found[:-1], -np.inf), float(found[-1]) / spread


def imitate(pilot: Pilot, effect: float | None) -> Outcomes:
    roles = pilot.analysis._endpoint.columns()
    if any(role.startswith("intercurrent") for role in roles):
        raise SpecificationError(
            f"A population cannot imitate intercurrent events. Leave out "
            f"{option('intercurrent_event', None)} and {option('intercurrent_visit', None)}."
        )
    fit = pilot.analysis._for_truth()._fit_coded(pilot.trial, Notes())
    assert isinstance(fit, VisitsFit)
    model, solution, arms = fit.model, fit.reml.solution, len(pilot.arms)
    shared = model.terms[:, arms:] @ solution.coefficients[arms:]
    means = model.origin + model.unit * (shared[:, None] + solution.coefficients[:arms])
    labels, outcomes = outcomes_in(pilot.trial.measured)
    dropout = [
        _leaving((outcomes - means[:, arm].mean(axis=0))[pilot.trial.arm == arm])
        for arm in pilot.arms
    ]
    if effect is not None:
        ramp = np.arange(1, len(labels) + 1)
        means[:, 1:] = means[:, :1] + effect * ramp / (fit.primary_weights @ ramp)
    staying = after_last_outcome(outcomes)[:, None] > np.arange(1, len(labels) + 1)
    return _Visits(
        means,
        model.unit * np.linalg.cholesky(solution.covariance)[np.arange(arms) * model.by_arm],
        np.array([it[0] for it in dropout]),
        np.array([it[1] for it in dropout]),
        (staying & np.isnan(outcomes)).sum(axis=0) / np.maximum(staying.sum(axis=0), 1),
        tuple(role for role in roles if role != "visit"),
        tuple(labels),
    )
