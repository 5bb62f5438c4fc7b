"""What is assumed of each patient after an intercurrent event, such as stopping treatment."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from trialkit._labels import label_key, listing, quoted
from trialkit.analysis.data.visits import find_visit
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
    codes = []
    for at, key in enumerate(keys):
        name = by_event.get(key, re.sub(r"[ _]", "-", key))
        if name not in _NAMES and not _NO_EVENT.fullmatch(key):
            if given or default == STRATEGIES[AT_RANDOM]:
                raise DataError(
                    f"The intercurrent event {quoted(levels.labels[at])}, in "
                    f"{frames.rows_at(events.index, levels.codes == at)}, has no strategy. Give it "
                    f"one of {listing(STRATEGIES)} in {option('strategies')}"
                )
            name = default
        codes.append(_NAMES.get(name, -1))
    strategy = np.array([*codes, -1])[levels.codes]
    return np.maximum(strategy, AT_RANDOM), strategy >= 0


def onsets_of(column: "pd.Series[Any]", visits: Sequence[Any]) -> Integers:
    """Each patient's first visit after their event, or -1 where that is blank."""
    levels = frames.encode_levels(column)
    places = [
        -1
        if label_key(label) in frames.MISSING_NUMBERS
        else find_visit(label, visits, f"In {quoted(column.name)}, the first affected visit")
        for label in levels.labels
    ]
    onsets: Integers = np.array([*places, -1])[levels.codes]
    return onsets


def check_agreement(had_event: Flags, onset: Integers, columns: pd.DataFrame) -> None:
    """An event needs its visit, and a visit its event."""
    if (odd := had_event != (onset >= 0)).any():
        raise DataError(
            f"Only one of {listing(columns.columns)} is given in "
            f"{frames.rows_at(columns.index, odd)}. Give both the intercurrent event and the first "
            "visit that it affects, or neither."
        )
