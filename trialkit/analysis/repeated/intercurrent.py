"""What is assumed of each patient after an intercurrent event, such as stopping treatment."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from trialkit._labels import label_key, listing, quoted
from trialkit.analysis.data.visits import find_visit, visit_times
from trialkit.analysis.repeated.imputation import AT_RANDOM, STRATEGIES
from trialkit.analysis.trial import Flags, Floats, Integers, Notes
from trialkit.errors import DataError, option
from trialkit.tables import frames

_NAMES = {name: code for code, name in enumerate(STRATEGIES)}
_NAMES |= {"mar": 0, "missing-at-random": 0, "jr": 1, "j2r": 1, "cr": 2, "cir": 3}
_NO_EVENT = re.compile(r"none|no|n|false|0|na|n/a|no event|completed?r?")


def after_last_outcome(outcomes: Floats) -> Integers:
    """Each patient's first visit after their last outcome."""
    onset: Integers = (~np.isnan(outcomes) * np.arange(1, outcomes.shape[1] + 1)).max(axis=1)
    return onset


def strategies_of(
    events: "pd.Series[Any]", given: Sequence[tuple[str, str]], default: str, notes: Notes
) -> tuple[Integers, Flags]:
    """Each patient's strategy, by the kind of their event; and whether they had one."""
    levels, by_event = frames.encode_levels(events), {label_key(it): to for it, to in given}
    keys = [label_key(label) for label in levels.labels]
    if unseen := [event for event, _ in given if label_key(event) not in keys]:
        notes.remarks.append(f"No patient has {listing(unseen)} in {quoted(events.name)}.")
    codes, is_one_for_all = [], default != STRATEGIES[AT_RANDOM]
    names = [by_event.get(key, re.sub(r"[ _]", "-", key)) for key in keys]
    if is_one_for_all and any(_NAMES.get(it, _NAMES[default]) != _NAMES[default] for it in names):
        notes.remarks.append(
            f"{option('missing_outcome', default)} took the place of the strategies that "
            f"{quoted(events.name)} names."
        )
    for at, (key, name) in enumerate(zip(keys, names, strict=True)):
        if name not in _NAMES and _NO_EVENT.fullmatch(key):
            codes.append(-1)
        elif is_one_for_all or name in _NAMES:
            codes.append(_NAMES[default if is_one_for_all else name])
        else:
            raise DataError(
                f"The intercurrent event {quoted(levels.labels[at])}, in "
                f"{frames.rows_at(events.index, levels.codes == at)}, has no strategy. Give it "
                f"one of {listing(STRATEGIES)} in {option('strategies')}"
            )
    strategy = np.array([*codes, -1])[levels.codes]
    return np.maximum(strategy, AT_RANDOM), strategy >= 0


def onsets_of(column: "pd.Series[Any]", visits: Sequence[Any], in_table: Sequence[Any]) -> Integers:
    """Each patient's first analyzed visit after their event, or -1 where that is blank."""

    def place(label: Any) -> int:
        if label_key(label) in frames.MISSING_NUMBERS:
            return -1
        is_skipped = frames.find_label(label, visits) is None
        if is_skipped and frames.find_label(label, in_table) is not None:
            times = visit_times([*visits, label])
            if times and times[:-1] == sorted(times[:-1]):
                return sum(it < times[-1] for it in times)
        return find_visit(label, visits, f"In {quoted(column.name)}, the first affected visit")

    levels = frames.encode_levels(column)
    onsets: Integers = np.array([*map(place, levels.labels), -1])[levels.codes]
    return onsets


def check_agreement(had_event: Flags, onset: Integers, columns: pd.DataFrame) -> None:
    """An event needs its visit, and a visit its event."""
    if (odd := had_event != (onset >= 0)).any():
        raise DataError(
            f"Only one of {listing(columns.columns)} is given in "
            f"{frames.rows_at(columns.index, odd)}. Give both the intercurrent event and the first "
            "visit that it affects, or neither."
        )
