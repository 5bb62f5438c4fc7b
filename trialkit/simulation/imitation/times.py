"""Times to an event like a trial's. The effect is a hazard ratio.

A patient has the event once their relative rate times a baseline reaches an exponential draw,
unless they leave first. To leave is to be censored or to have a competing event.
"""

from typing import Any

import attrs
import numpy as np

from trialkit.analysis.trial import Floats, Integers
from trialkit.simulation.imitation.pilot import Outcomes, Pilot
from trialkit.simulation.imitation.prognosis import check_events, relative_rates

_GRID = np.geomspace(1e-9, 1e9, 500)
_CERTAIN = 1e12  #: a cumulative hazard that nobody outlasts


@attrs.frozen(eq=False)
class _Mixture:
    """Turns a baseline cumulative hazard into that of some patients as a group, and back."""

    hazard: Floats  #: the group's, where the baseline is `_GRID`

    @classmethod
    def of(cls, relative: Floats) -> "_Mixture":
        least = relative.min()
        lost = [-np.expm1((least - relative) * it).mean() for it in _GRID]
        return cls(least * _GRID - np.log1p(-np.array(lost)))

    def of_group(self, baseline: Floats) -> Floats:
        return np.where(baseline < _CERTAIN, np.interp(baseline, _GRID, self.hazard, 0), _CERTAIN)

    def baseline(self, hazard: Floats) -> Floats:
        return np.where(hazard < 1e6, np.interp(hazard, self.hazard, _GRID, 0), _CERTAIN)


@attrs.frozen(eq=False)
class _Exits:
    """When and how one arm's patients leave: as some patient of the trial did."""

    time: Floats
    row: Integers  #: the patient whose status code goes with that time
    chance: Floats

    @classmethod
    def of(cls, time: Floats, status: Floats, rows: Integers) -> "_Exits":
        """Kaplan and Meier's estimate, in which an event hides an exit at the same time."""
        rows = rows[np.lexsort([status[rows] != 1, time[rows]])]
        left = np.cumprod(1 - (status[rows] != 1) / np.arange(len(rows), 0, -1))
        # Whoever stays longer than the trial can tell is censored at its end.
        censored = np.lexsort([-time, np.where(status == 1, np.inf, status)])[0]
        chance = -np.diff(left, prepend=1, append=0)
        return cls(np.append(time[rows], time.max()), np.append(rows, censored), chance)


@attrs.frozen(eq=False)
class _Times(Outcomes):
    relative: Floats
    group: Integers  #: each patient's row among the baselines
    baselines: Floats  #: (arms, groups, times), at and after each time
    times: Floats
    blur: float  #: an event comes up to this long before its time, so that few are tied
    exits: tuple[_Exits, ...]
    role: str  #: of the status column
    codes: Any  #: that column
    event_row: int

    def _wait(self, arm: int, group: Integers, needed: Floats) -> Floats:
        wait = np.empty(len(needed))
        for at in np.unique(group):
            baseline, own = np.append(0, self.baselines[arm, at]), needed[group == at]
            step = baseline[1:].searchsorted(own)
            rise = np.append(np.diff(baseline), np.inf)[step]
            early = self.blur * (1 - (own - baseline[step]) / rise)
            wait[group == at] = np.append(self.times, np.inf)[step] - early
        return wait.clip(0)

    def draw(self, rows: Integers, rng: np.random.Generator) -> dict[str, Any]:
        needed, times, like = rng.exponential(size=len(rows)) / self.relative[rows], [], []
        for arm, exits in enumerate(self.exits):
            wait = self._wait(arm, self.group[rows], needed)
            exit_ = rng.choice(len(exits.time), len(rows), p=exits.chance)
            times.append(np.minimum(wait, exits.time[exit_]))
            like.append(np.where(wait <= exits.time[exit_], self.event_row, exits.row[exit_]))
        return {"time": np.column_stack(times), self.role: self.codes[np.column_stack(like)]}


def _hazard(times: Floats, time: Floats, event: Floats) -> Floats:
    """Minus the log of the Kaplan–Meier curve at `times`, which hold every event's."""
    at_risk = len(time) - np.sort(time).searchsorted(times)
    events = np.bincount(times.searchsorted(time[event == 1]), minlength=len(times))
    with np.errstate(divide="ignore"):
        hazard: Floats = -np.log1p(-events / np.maximum(at_risk, 1)).cumsum()
    return hazard.clip(None, _CERTAIN)


def imitate(pilot: Pilot, effect: float | None) -> Outcomes:
    trial, given = pilot.trial, pilot.analysis._endpoint.conditional_on
    (role,) = set(trial.measured) - {"time"}
    time, status = trial.measured["time"], trial.measured[role]
    event, times = (status == 1).astype(float), np.unique(time[status == 1])
    check_events(event, trial.arm, effect, "hazard ratio")
    relative = relative_rates(pilot, event, np.ones(len(time)), time)
    in_arm = [np.flatnonzero(trial.arm == arm) for arm in pilot.arms]
    # With these baselines, each arm's own patients have that arm's Kaplan–Meier curve.
    own = [_Mixture.of(relative[it]).baseline(_hazard(times, time[it], event[it])) for it in in_arm]
    group = trial.stratum * (effect is not None and given == ("strata",))
    baselines = np.array(own)[:, None].repeat(group.max() + 1, axis=1)
    if effect is not None and "covariates" in given:
        baselines[1:] = effect * own[0]
    elif effect is not None:
        # The ratio is to hold for whole groups, as the analysis estimates it, not for each patient.
        for at in range(group.max() + 1):
            mixture = _Mixture.of(relative[group == at])
            baselines[1:, at] = mixture.baseline(effect * mixture.of_group(own[0]))
    is_fine = len(times) > event.sum() / 2
    return _Times(
        relative=relative,
        group=group,
        baselines=baselines,
        times=times,
        blur=float(np.diff(np.unique([0, *time])).min()) if is_fine else 0,
        exits=tuple(_Exits.of(time, status, rows) for rows in in_arm),
        role=role,
        codes=pilot.given[role],
        event_row=int(event.argmax()),
    )
