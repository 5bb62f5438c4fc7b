"""Dates and times that a file stores as numbers."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from trialkit._labels import label_text
from trialkit.tables.parsing.columns import text_array
from trialkit.tables.parsing.words import NO_DATE

DAY = 86_400
_FIRST, _LAST = np.datetime64("0001-01-01", "s"), np.datetime64("9999-12-31T23:59:59", "s")


def as_dates(counts: Any, *, since: str, unit: float) -> "pd.Series[Any]":
    """Dates from counts of `unit` seconds. With one beyond any calendar, all become text."""
    counts, origin = np.asarray(counts, dtype=float), np.datetime64(since, "s")
    low, high = ((end - origin).astype(float) / unit for end in (_FIRST, _LAST))
    valid = (counts >= low) & (counts <= high)
    whole, part = np.divmod(np.where(valid, counts, 0) * unit, 1)
    elapsed = whole.astype(np.int64) * 10**6 + np.round(part * 1e6).astype(np.int64)
    moments = np.where(valid, origin + elapsed.astype("m8[us]"), np.datetime64("NaT", "us"))
    if (valid | np.isnan(counts)).all():
        return pd.Series(moments)
    texts: list[str | None] = np.datetime_as_string(moments, unit="auto").tolist()
    for at in np.flatnonzero(~valid):
        texts[at] = None if np.isnan(counts[at]) else label_text(counts[at]) + NO_DATE
    dates: pd.Series[Any] = text_array(texts)
    return dates


def as_times(counts: Any, *, unit: float) -> "pd.Series[Any]":
    """Times of day from counts of `unit` seconds. Durations beyond a day are spelled as text."""
    seconds = (np.asarray(counts, dtype=float) * unit).tolist()
    return pd.Series([_time(it) if np.isfinite(it) else None for it in seconds], dtype=object)


def _time(seconds: float) -> datetime.time | str:
    if 0 <= seconds < DAY:
        return (datetime.datetime.min + datetime.timedelta(seconds=seconds)).time()
    minutes, rest = divmod(round(abs(seconds)), 60)
    return f"{'-' * (seconds < 0)}{minutes // 60}:{minutes % 60:02}:{rest:02}"
