"""From a long table to each patient's outcome at each visit."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from trialkit._labels import counted, label_key, label_text, listing, quoted, suggestion
from trialkit.analysis.trial import Floats, Integers, Measured, Notes, split_visit
from trialkit.errors import DataError, SpecificationError, option
from trialkit.tables import frames

_MOST_VISITS = 40
_NUMBER = re.compile(r"(?:(?:^|(?<= ))-)?\d+(?:\.\d+)?")
_DAYS_IN = {"hour": 1 / 24, "day": 1, "week": 7, "wk": 7, "month": 30.44, "year": 365.25}


class Visit(str):
    """The role of the outcome at one visit, which remembers the visit's own label."""

    label: Any

    @classmethod
    def of(cls, label: Any, name: str | None = None) -> "Visit":
        role = cls(name or f"outcome at {label_text(label)}")
        role.label = label
        return role


def visit_phrase(label: Any, column: str) -> str:
    """Such as "at Week 12", or "at visit 4" where the label needs its column's name."""
    is_named = isinstance(label, str) and not label[0].isdigit()
    return f"at {'' if is_named else f'{column} '}{label_text(label)}"


def primary_place(primary: Any, labels: Sequence[Any]) -> int:
    if primary == "average":
        raise SpecificationError(
            f"An analysis of one visit has no average. Set its {option('primary_visit')}"
        )
    return len(labels) - 1 if primary is None else find_visit(primary, labels, "The primary_visit")


def up_to(primary: Any, measured: Measured, *, with_earlier: bool) -> Measured:
    """One visit's outcome as the "outcome", by default the last; and perhaps those before it."""
    labels, columns = outcomes_in(measured)[0], list(measured.items())
    at = primary_place(primary, labels)
    return {Visit.of(labels[at], "outcome"): columns[at][1], **dict(columns[: at * with_earlier])}


def simulated_visits(outcome: str, listed: Sequence[Any], columns: Sequence[str]) -> dict[Any, str]:
    """A population's column for each visit: those that are listed, or else all."""
    parts = {name: split_visit(name) for name in columns}
    own = {
        it[1]: name for name, it in parts.items() if it and label_key(it[0]) == label_key(outcome)
    }
    if len(own) < 2:
        raise SpecificationError(
            f"The population's outcome {quoted(outcome)} must have the shape (n, arms, visits)."
        )
    visits, names = listed or list(own), list(own.values())
    places = [frames.find_label(it, list(own)) for it in visits]
    if None not in places:
        names = [names[at] for at in places if at is not None]
    elif len(visits) != len(own):
        raise SpecificationError(
            f"The analysis has the visits {listing(visits)}, but the population has "
            f"{listing(own)}. Give the population the same `visits`."
        )
    return dict(zip(visits, names, strict=True))


def outcomes_in(measured: Measured) -> tuple[list[Any], Floats]:
    """The visits' labels, and the outcomes as (patients, visits)."""
    roles = [role for role in measured if isinstance(role, Visit)]
    return [role.label for role in roles], np.column_stack([measured[role] for role in roles])


def find_visit(wanted: Any, labels: Sequence[Any], what: str) -> int:
    at = frames.find_label(wanted, labels)
    if at is None:
        raise DataError(f"{what} {quoted(wanted)} is not a visit. {suggestion(wanted, labels)}")
    return at


def visit_times(labels: Sequence[Any]) -> list[tuple[float, ...]] | None:
    """What orders labels such as 2, "V2" and "Week 12", or "Day 7" and "Month 3"."""
    keys = [label_key(label) for label in labels]
    times = [tuple(map(float, _NUMBER.findall(key))) for key in keys]
    words = [re.sub(r"[\W_]+|s\b", "", _NUMBER.sub(" ", key)) for key in keys]
    if len(set(words)) > 1:
        if not all(
            word in _DAYS_IN and len(it) == 1 for word, it in zip(words, times, strict=True)
        ):
            return None
        times = [(time * _DAYS_IN[word],) for word, (time,) in zip(words, times, strict=True)]
    return times if all(times) and len(set(times)) == len(times) else None


def _natural_order(column: "pd.Series[Any]", labels: Sequence[Any]) -> list[int]:
    if len(labels) > _MOST_VISITS:
        raise DataError(
            f"{quoted(column.name)} has {len(labels):,} different values, and at most "
            f"{_MOST_VISITS} visits can be fitted. Give the planned visit, not its day or date."
        )
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        places = (frames.find_label(it, labels) for it in column.dtype.categories)
        return list(dict.fromkeys(at for at in places if at is not None))
    if (times := visit_times(labels)) is None:
        raise DataError(
            f"The visits in {quoted(column.name)} have no plain order: {listing(labels)}. List "
            f"those after randomization, first to last, in {option('visits')}"
        )
    return sorted(range(len(labels)), key=times.__getitem__)


def by_visit(
    outcome: Floats,
    column: "pd.Series[Any]",
    listed: Sequence[Any],
    patient: Integers,
    ids: pd.DataFrame,
    notes: Notes,
) -> dict[str, Floats]:
    """Each patient's outcome at each visit, in order. `patient` and `ids` say whose each row is."""
    levels, seen = frames.encode_levels(column), ~np.isnan(outcome)
    if levels.merged:
        notes.warnings.append(levels.merged)
    if (unplaced := seen & (levels.codes < 0)).any():
        raise DataError(
            f"The visit {quoted(column.name)} is missing in "
            f"{frames.rows_at(column.index, unplaced)}. Fill it in, or remove the row."
        )
    order = [find_visit(it, levels.labels, "The listed") for it in listed]
    order = order or _natural_order(column, levels.labels)
    if len(order) < 2:
        raise DataError(
            f"Repeated measures need two visits or more, but there is only "
            f"{listing(levels.labels[at] for at in order)}. For one, use an ordinary analysis."
        )
    place = np.full(len(levels.labels) + 1, -1)
    place[order] = range(len(order))
    visit = place[levels.codes]
    if others := [label for at, label in enumerate(levels.labels) if at not in order]:
        rows = counted(int(((visit < 0) & (levels.codes >= 0)).sum()), "row")
        notes.remarks.append(f"Left out {rows} at visits that are not listed: {listing(others)}.")

    slot = np.where(visit < 0, -1, patient * len(order) + visit)
    if (twice := (slot >= 0) & (np.bincount(slot + 1)[slot + 1] > 1)).any():
        at = int(twice.argmax())
        rows_of_one = slot == slot[at]
        raise DataError(
            f"Patient {'/'.join(map(quoted, ids.iloc[at]))} is at the visit "
            f"{quoted(levels.labels[levels.codes[at]])} more than once, in "
            f"{frames.rows_at(column.index, rows_of_one)}; {counted(int(twice.sum()), 'row')} "
            f"share a patient and a visit. Select one for each with {option('where')} If IDs start "
            f"again at each site, give both columns in {option('patient')}"
        )
    outcomes = np.full((patient.max() + 1) * len(order), np.nan)
    outcomes[slot[slot >= 0]] = outcome[slot >= 0]
    columns = outcomes.reshape(-1, len(order)).T
    before, last = (~np.isnan(columns[-2:])).sum(axis=1).tolist()
    if not listed and last < before / 2:
        notes.warnings.append(
            f"The last visit, {quoted(levels.labels[order[-1]])}, has {counted(last, 'outcome')}, "
            f"after {before:,} at the one before. It may be an unscheduled one: list the planned "
            f"visits in {option('visits')}"
        )
    return {Visit.of(levels.labels[at]): it for at, it in zip(order, columns, strict=True)}
