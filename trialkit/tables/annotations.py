"""What a file says about its columns, kept with the frame.

It is all one JSON string in `frame.attrs`. pandas copies those at every step, compares them and
saves them as JSON, and a string costs nothing to copy however many columns it describes.
"""

import functools
import json
import re
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from trialkit._labels import label_key
from trialkit.tables.parsing.words import GARBLED

_KEY = "trialkit"


def title_of(frame: pd.DataFrame, column: Hashable) -> str | None:
    """A column's label with its unit, such as "Weight (kg)", or None if the file gave neither."""
    title: str | None = _entry(frame, column).get("title")
    return title


def blanked(frame: pd.DataFrame, column: Hashable) -> int:
    """How many declared missing codes were blanked in a column, among all the file's rows."""
    count: int = _entry(frame, column).get("blanked", 0)
    return count


def carry_over(target: pd.DataFrame, *sources: pd.DataFrame) -> pd.DataFrame:
    """Give `target` the annotations of the frames that it was made from, and return it.

    A column that several sources have is taken to come from the first.
    """
    entries: dict[str, Any] = {}
    taken: set[str] = set()
    for source in sources:
        entries = {name: it for name, it in _entries(source).items() if name not in taken} | entries
        taken.update(map(str, source.columns))
    return _store(target, _entries(target) | entries)


def annotate(
    frame: pd.DataFrame,
    *,
    titles: Mapping[str, str | None] | None = None,
    blanks: Mapping[str, int] | None = None,
) -> pd.DataFrame:
    """Record the columns' titles and their counts of blanked codes, and return the frame."""
    entries: dict[str, dict[str, Any]] = {}
    for field, values in (("title", titles), ("blanked", blanks)):
        for name, value in (values or {}).items():
            if value:
                entries.setdefault(name, {})[field] = value
    return _store(frame, entries)


def title(name: str, label: str | None, unit: str | None = None) -> str | None:
    """A label and a unit as one line.

    Examples
    --------
    >>> title("wt", "Weight", "kg"), title("wt", "Weight in kg", "kg"), title("wt", None, "kg")
    ('Weight (kg)', 'Weight in kg', 'wt (kg)')
    """
    label, unit = (
        " ".join(text.split()) if text and not text.endswith(GARBLED) else ""
        for text in (label, unit)
    )
    if unit and not re.search(rf"(?:[(\[,]|\bin) ?{re.escape(unit)}(?![\w/])", label):
        return f"{label or name} ({unit})"
    return label or None


def _store(frame: pd.DataFrame, entries: Mapping[str, Any]) -> pd.DataFrame:
    if entries:
        frame.attrs[_KEY] = json.dumps(entries, sort_keys=True)
    return frame


def _entries(frame: pd.DataFrame) -> dict[str, Any]:
    return _parsed(frame.attrs.get(_KEY, "{}"))[0]


def _entry(frame: pd.DataFrame, column: Hashable) -> dict[str, Any]:
    """Case and spaces count only to break a tie, as when a column is found."""
    by_name, by_key = _parsed(frame.attrs.get(_KEY, "{}"))
    entry: dict[str, Any] = (
        by_name.get(str(column), {})
        if column in frame.columns or str(column) in by_name
        else by_key.get(label_key(column), {})
    )
    return entry


@functools.lru_cache(maxsize=8)
def _parsed(text: str) -> tuple[dict[str, Any], dict[str, Any]]:
    entries = json.loads(text)
    return entries, {label_key(name): entry for name, entry in entries.items()}
