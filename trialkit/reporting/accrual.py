"""Plots of a trial's accrual and balance."""

import datetime
import itertools
from typing import TYPE_CHECKING

from trialkit._labels import label_text
from trialkit.enrollment.exports.status import Status
from trialkit.reporting.canvas import blank, colour, literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 5.0


def accrual_figure(status: Status) -> "Figure":
    """The number of patients randomized by the end of each day."""
    figure, (axes,) = blank(_WIDTH, 3.0)
    from matplotlib import dates, ticker

    days = [datetime.date.fromisoformat(day) for day in status.by_day]
    if days:
        # A few days of zero show where accrual began, and keep the ticks at whole days.
        days.insert(0, days[0] - datetime.timedelta(days=4))
        totals = [0, *itertools.accumulate(status.by_day.values())]
        times = dates.date2num(days)  # type: ignore[no-untyped-call]
        axes.step(times, totals, where="post", color=colour(0), marker="o", markevery=[-1])
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    axes.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes.set_ylim(0, 1.08 * max(status.patients, 1))
    axes.set_ylabel("Patients randomized")
    return figure


def balance_figure(status: Status) -> "Figure | None":
    """Each arm's patients, overall and at each level. None while the arms are hidden."""
    by_arm = [count.by_arm for count in status.counts if count.by_arm is not None]
    if not by_arm:
        return None
    arms = len(status.arms)
    figure, (axes,) = blank(_WIDTH, 1.2 + len(by_arm) * (0.1 + 0.11 * arms))
    thickness = 0.8 / arms
    bars = [
        axes.barh(
            [row + (arm - (arms - 1) / 2) * thickness for row in range(len(by_arm))],
            [counts[arm] for counts in by_arm],
            height=thickness,
            color=colour(arm),
        )[0]
        for arm in range(arms)
    ]
    names = [
        "All" if count.factor is None else literal(f"{count.factor} {label_text(count.level)}")
        for count in status.counts
    ]
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.locator_params(axis="x", integer=True)
    axes.set_xlabel("Patients")
    labels = [literal(arm) for arm in status.arms]
    figure.legend(bars, labels, loc="outside upper center", ncols=min(arms, 3), frameon=False)
    return figure
