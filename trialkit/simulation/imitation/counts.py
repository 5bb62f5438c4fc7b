"""Counts like a trial's. The effect is a rate ratio."""

from typing import Any

import attrs
import numpy as np

from trialkit._labels import quoted
from trialkit.analysis.trial import Floats, Integers
from trialkit.errors import DataError, SpecificationError
from trialkit.simulation.imitation.pilot import Outcomes, Pilot
from trialkit.simulation.imitation.prognosis import check_events, relative_rates


@attrs.frozen(eq=False)
class _Counts(Outcomes):
    means: Floats  #: (patients, arms)
    follow_up: Floats | None  #: likewise
    dispersion: float  #: the variance of a count is its mean plus this times the mean's square

    def draw(self, rows: Integers, rng: np.random.Generator) -> dict[str, Any]:
        means = self.means[rows]
        if self.dispersion > 0:
            means = means * rng.gamma(1 / self.dispersion, self.dispersion, (len(rows), 1))
        times = {} if self.follow_up is None else {"follow-up": self.follow_up[rows]}
        return {"outcome": rng.poisson(means), **times}

    def true_means(self) -> Any:
        return self.means.mean(axis=0) if self.follow_up is None else ()


def imitate(pilot: Pilot, effect: float | None) -> Outcomes:
    endpoint, measured, arm = pilot.analysis._endpoint, pilot.trial.measured, pilot.trial.arm
    y, time = measured["outcome"], measured.get("follow-up", np.ones(len(arm)))
    if (odd := y[(y < 0) | (y % 1 != 0)]).size:
        raise DataError(
            f"To be imitated as a count, {quoted(endpoint.columns()['outcome'])} must hold whole "
            f"numbers from 0, but has {odd[0]:g}. Correct it, or analyze it as a mean."
        )
    if endpoint.needs_reading(measured):
        raise SpecificationError(
            "A population cannot count coded events. Recode the outcome as a number of events."
        )
    check_events(y, arm, effect, "rate ratio")
    relative = relative_rates(pilot, y, time, np.zeros(len(y)))
    rates = np.bincount(arm, y) / np.bincount(arm, relative * time)
    # What the model could not foretell is all kept, as overdispersion.
    fitted = rates[arm] * relative * time
    dispersion = float(((y - fitted) ** 2 - fitted).sum() / (fitted @ fitted))
    if effect is not None:
        rates[1:] = effect * rates[0]
    typical = np.bincount(arm, time) / np.bincount(arm)
    follow_up = np.outer(time / typical[arm], typical)
    means = relative[:, None] * follow_up * rates
    return _Counts(means, follow_up if "follow-up" in measured else None, dispersion)
