"""Models of a real trial's outcomes, one for each kind that an endpoint can be `imitated_as`."""

from collections.abc import Callable

from trialkit.simulation.imitation import counts, grades, numbers, times, visits
from trialkit.simulation.imitation.pilot import Outcomes, Pilot

#: Each takes the trial, and the effect to put in place of the observed one, if there is any.
IMITATIONS: dict[str, Callable[[Pilot, float | None], Outcomes]] = {
    "number": numbers.imitate,
    "count": counts.imitate,
    "time": times.imitate,
    "ordinal": grades.imitate,
    "visits": visits.imitate,
}
