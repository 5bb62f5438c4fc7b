"""Each patient's relative rate of events, as far as the trial's other patients can foretell it."""

import attrs
import numpy as np
from scipy import optimize

from trialkit._labels import counted
from trialkit.analysis.trial import Floats, Integers
from trialkit.errors import DataError, SpecificationError, option, warn
from trialkit.simulation.imitation.pilot import Pilot

_LARGEST_RATIO = 20
_FEWEST_EVENTS = 10
_PENALTIES = np.geomspace(1e4, 0.1, 11)
_STEPS = 3


def check_events(events: Floats, arm: Integers, effect: float | None, ratio: str) -> None:
    """Refuse a trial, or a ratio to its control, from which no population can be made."""
    if effect is not None and effect <= 0:
        raise SpecificationError(
            f"For this outcome, {option('effect', None)} is a {ratio}, such as 0.7, but is "
            f"{effect:g}. Give the ratio itself, and not its logarithm or a difference."
        )
    if effect is not None and not 1 / _LARGEST_RATIO <= effect <= _LARGEST_RATIO:
        warn(f"For this outcome the effect is a {ratio}, and {effect:g} is an extreme one.")
    if events.sum() < _FEWEST_EVENTS:
        raise DataError(
            f"The trial has {counted(int(events.sum()), 'event')}, and a model needs "
            f"{_FEWEST_EVENTS}. Write a function and give it to trialkit.Population."
        )
    if effect is not None and not events[arm == 0].any():
        raise DataError(f"The control has no events, so no {ratio} to it can be set.")


@attrs.frozen(eq=False)
class _Model:
    """Cox's model with a baseline for each arm. If all times are equal, it is Poisson's."""

    events: Floats
    exposure: Floats
    arm: Integers
    place: Integers  #: the rank of each patient's time

    def _by_time(self, values: Floats) -> Floats:
        shape = self.arm.max() + 1, self.place.max() + 1
        flat = np.bincount(self.arm * shape[1] + self.place, values, shape[0] * shape[1])
        return flat.reshape(shape).astype(float)

    def _at_risk(self, log_rate: Floats) -> Floats:
        leaving = self._by_time(self.exposure * np.exp(log_rate))
        return np.asarray(np.maximum(leaving[:, ::-1].cumsum(axis=1)[:, ::-1], 1e-300))

    def expected(self, log_rate: Floats) -> Floats:
        baseline = (self._by_time(self.events) / self._at_risk(log_rate)).cumsum(axis=1)
        return np.asarray(baseline[self.arm, self.place] * self.exposure * np.exp(log_rate))

    def loss(self, log_rate: Floats) -> float:
        at_risk = self._at_risk(log_rate)[self.arm, self.place]
        return float(self.events @ (np.log(at_risk) - log_rate))

    def ridge_step(self, x: Floats, log_rate: Floats, penalty: float) -> tuple[Floats, Floats]:
        """Newton's step from these log rates; and the same with each patient left out."""
        expected = self.expected(log_rate)
        x = x - expected @ x / expected.sum()
        log_rate = log_rate - expected @ log_rate / expected.sum()
        solved = np.linalg.solve((x.T * expected) @ x + penalty * np.eye(x.shape[1]), x.T).T
        pull = expected * log_rate + self.events - expected
        fitted, reach = x @ (pull @ solved), (x * solved).sum(axis=1)
        return fitted, (fitted - reach * pull) / (1 - reach * expected)


def relative_rates(pilot: Pilot, events: Floats, exposure: Floats, time: Floats) -> Floats:
    """From a ridge fit that left the patient out, scaled to how well such fits did foretell."""
    model = _Model(events, exposure, pilot.trial.arm, np.unique(time, return_inverse=True)[1])
    left, spread, _ = np.linalg.svd(pilot.basis(), full_matrices=False)
    x, fitted, tried = left * spread, np.zeros(len(events)), []
    for penalty in _PENALTIES:
        for _ in range(_STEPS):
            fitted, held_out = model.ridge_step(x, fitted, penalty)
            fitted = fitted.clip(-10, 10)
        tried.append(held_out.clip(fitted.min(), fitted.max()))
    best = min(tried, key=model.loss)
    found = optimize.minimize_scalar(lambda by: model.loss(by * best), bounds=(0, 1.5))
    return np.asarray(np.exp(found.x * best))
