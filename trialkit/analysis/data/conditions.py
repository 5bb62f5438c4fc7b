"""The conditions of `where`. They are data, and no part of one is ever run as code."""

import datetime
import operator
import re
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trialkit import _fields
from trialkit._labels import Label, label_key, label_text, listing, plain, quoted, suggestion
from trialkit.analysis.data.suspect_codes import warn_of_missing_codes
from trialkit.analysis.trial import Flags, Floats, Notes
from trialkit.errors import DataError, SpecificationError
from trialkit.tables import frames

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TESTS = ("=", "!=", *_COMPARISONS, "present")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@attrs.frozen
class Condition:
    """One test of one column. "=" and "!=" take any number of values, and the others one."""

    column: str
    test: str
    values: tuple[Label, ...]

    def __str__(self) -> str:
        if self.test == "present":
            return f"{self.column} is {'present' if self.values[0] else 'missing'}"
        shown = " or ".join(map(label_text, self.values))
        return f"{self.column} {'is not' if self.test == '!=' else self.test} {shown}"

    def holds(self, frame: pd.DataFrame, notes: Notes, *, must_match: bool = True) -> Flags:
        """Which rows meet the condition. A blank meets only "!=" and "is missing"."""
        column = frames.find_column(frame, self.column, role="selection's column")
        if self.test == "present":
            return is_present(column) if self.values[0] else ~is_present(column)
        if self.test in _COMPARISONS:
            values, limit = _on_a_scale(column, self.values[0])
            if column.dtype.kind in "iuf":
                warn_of_missing_codes(values[:, None], [column.name], frame.index, notes)
            found: Flags = _COMPARISONS[self.test](values, limit)
            return found
        levels = frames.encode_levels(column)
        if levels.merged:
            notes.warnings.append(levels.merged)
        wanted = [_level(value, levels.labels, column) for value in self.values]
        for message in (it for it in wanted if isinstance(it, str)):
            if must_match and self.test == "=":
                raise DataError(message)
            notes.warnings.append(message)
        listed = np.isin(levels.codes, [at for at in wanted if isinstance(at, int)])
        return listed if self.test == "=" else ~listed


def _level(value: Label, labels: tuple[Any, ...], column: "pd.Series[Any]") -> int | str:
    """The place of a value among a column's labels, or else a message with the nearest."""
    number = _as_number(value) if column.dtype.kind in "biuf" else None
    if column.dtype.kind == "M":
        labels = tuple(str(label).removesuffix(" 00:00:00") for label in labels)
    at = frames.find_label(value if number is None else _as_stored(column, number), labels)
    if at is not None:
        return at
    advice = suggestion(value, labels) if labels else "That column is blank."
    if number is not None and labels:
        advice = f"The nearest value is {quoted(min(labels, key=lambda it: abs(it - number)))}."
    if str(value).startswith(("<", ">")):
        advice += ' A comparison is a table, as in {">=": 65}.'
    return f"No row has {quoted(column.name)} = {quoted(value)}. {advice}"


def is_present(column: "pd.Series[Any]") -> Flags:
    """Where a column has a value. Among numbers, words such as NA are gaps too."""
    numbers, stray = frames.parse_numbers(column)
    present: Flags = frames.encode_levels(column).codes >= 0 if stray.any() else ~np.isnan(numbers)
    return present


def _as_number(value: Label) -> float | None:
    try:
        return float(value) if np.isfinite(float(value)) else None
    except ValueError:
        return None


def _on_a_scale(column: "pd.Series[Any]", limit: Label) -> tuple[Floats, float]:
    """A column and a limit as numbers, where dates count in days."""
    if isinstance(limit, str):
        is_date = column.astype(str).str.match(_ISO_DATE).to_numpy(dtype=bool, na_value=False)
        days = pd.to_datetime(column.astype(str).str[:10], format="%Y-%m-%d", errors="coerce")
        stray = is_present(column) & ~(is_date & days.notna().to_numpy())
        if stray.any():
            raise DataError(
                f"The selection compares {quoted(column.name)} with a date, but it has "
                f"{listing(column[stray].unique(), most=3)} in "
                f"{frames.rows_at(column.index, stray)}. Write dates as 2024-12-31."
            )
        return np.array((days - pd.Timestamp(limit)) / pd.Timedelta(days=1), dtype=np.float64), 0
    return frames.numeric_values(column, role="selection's column"), _as_stored(column, limit)


def _as_stored(column: "pd.Series[Any]", number: float) -> float:
    """Stata holds 7.1 in single precision, as 7.0999999."""
    if column.dtype.kind != "f" or abs(number) > 1e30:
        return number
    single = float(np.float32(number))
    return single if (column == single).any() and not (column == number).any() else number


def _limit(name: str, value: Any) -> Label:
    if isinstance(value, str) and _ISO_DATE.fullmatch(value):
        try:
            return datetime.date.fromisoformat(value).isoformat()
        except ValueError:
            pass
    if not _fields.is_number(value):
        raise _fields.refuse(name, "a number, or a date such as 2024-12-31", value, wants=float)
    limit: float = value
    return limit


def _condition(column: str, test: str, given: Any) -> Condition:
    name = f"In where, the value for {quoted(column)}"
    _fields.check_choice(f"test of {quoted(column)}", test, _TESTS)
    values = tuple(
        str(it) if isinstance(it, datetime.date) else it for it in _fields.as_tuple(given)
    )
    if test == "present":
        if not isinstance(plain(given), bool):
            raise _fields.refuse(name, "true or false", given, wants=bool)
    elif test in _COMPARISONS:
        values = (_limit(name, values[0] if len(values) == 1 else given),)
    elif not values or not all(map(_fields.is_label, values)):
        expected = 'text, a number, a list of those, or a test such as {"present": false}'
        raise _fields.refuse(name, expected, given)
    return Condition(column, test, values)


def as_conditions(where: Any) -> tuple[Condition, ...] | None:
    """The option `where` as conditions, all of which a row must meet."""
    if where is None or (
        isinstance(where, tuple) and all(isinstance(it, Condition) for it in where)
    ):
        return where or None
    if not isinstance(where, Mapping):
        raise SpecificationError(
            f"where must give a value or a test for each column, as in {{'visit': 3, 'age': "
            f"{{'>=': 65}}}}, but is {quoted(where)}."
        )
    _fields.check_distinct("where", where)
    conditions = [
        _condition(column, test, value)
        for column, wanted in where.items()
        for test, value in (wanted if isinstance(wanted, Mapping) else {"=": wanted}).items()
    ]
    return tuple(conditions) or None


def conditions_to_plain(conditions: tuple[Condition, ...]) -> dict[str, Any]:
    """The inverse of `as_conditions`."""
    tests: dict[str, dict[str, Any]] = {}
    for it in conditions:
        value = it.values[0] if len(it.values) == 1 else list(it.values)
        tests.setdefault(it.column, {})[it.test] = value
    return {column: it["="] if list(it) == ["="] else it for column, it in tests.items()}


def vary_conditions(where: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A selection with the conditions on some columns added or replaced."""
    changed = {label_key(column) for column in changes}
    return {name: it for name, it in where.items() if label_key(name) not in changed} | {**changes}
