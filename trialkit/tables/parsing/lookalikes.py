"""Levels that may be one level typed in two ways, such as North and North. with a full stop."""

import re
import unicodedata
from collections.abc import Iterable

from trialkit._labels import label_key

_DASH = re.compile("[\u2010-\u2015\u2212]")
_MARKS = re.compile(r"[\W_]+")
# As signs do, these change what a label means: A* and A, 5% and 5.
_MEANINGFUL = "*%"


def lookalikes(labels: Iterable[object]) -> list[list[object]]:
    """The groups of labels that differ only by punctuation or by the width of their characters.

    Examples
    --------
    >>> lookalikes(["North", "A+", "A-", "1.5", "15", "North."])
    [['North', 'North.']]
    """
    groups: dict[str, list[object]] = {}
    for label in labels:
        text = _DASH.sub("-", label_key(unicodedata.normalize("NFKC", label_key(label))))
        groups.setdefault(_MARKS.sub(_what_counts, text), []).append(label)
    return [group for key, group in groups.items() if key and len(group) > 1]


def _what_counts(run: re.Match[str]) -> str:
    """Of a run of spaces and marks, what could tell two levels apart."""
    marks = run[0]
    before, after = run.string[: run.start()][-1:], run.string[run.end() :][:1]
    if before.isdigit() and after.isdigit():
        return marks.replace(" ", "").replace(",", ".") or " "
    joins_words = before and after and marks in ("-", " - ")
    kept = "".join(
        mark
        for mark in marks
        if mark in _MEANINGFUL
        or unicodedata.category(mark)[0] not in "PZC"
        or (mark == "-" and not joins_words)
    )
    begins_fraction = after.isdigit() and marks.endswith(".") and not (before and marks == ".")
    return kept + "." * begins_fraction
