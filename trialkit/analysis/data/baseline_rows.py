"""Columns that hold one value for a patient, which may stand in only one of their rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from trialkit._labels import listing, quoted
from trialkit.analysis.data import column_names
from trialkit.analysis.data.conditions import Condition
from trialkit.analysis.data.patient_ids import (
    first_values,
    varies,
)
from trialkit.analysis.trial import Flags, Integers, Notes
from trialkit.errors import DataError
from trialkit.tables import frames


def one_per_patient(
    table: pd.DataFrame, patient: Integers, columns: Sequence[Any], ids: Sequence[Any] = ()
) -> pd.DataFrame:
    """Each patient's first row, with the one value that they have in each of `columns`."""
    first = np.unique(patient, return_index=True)[1]
    patients = table.iloc[first].copy()
    for name in columns:
        codes = frames.level_codes(table[name])
        if (differs := varies(codes, patient)).any():
            rows = patient == patient[differs.argmax()]
            whose = f" ({listing(table.loc[rows, list(ids)].iloc[0])})" if ids else ""
            raise DataError(
                f"{quoted(name)} must be the same in all of a patient's rows, but is "
                f"{listing(table[name][rows].dropna().unique(), most=3)} in "
                f"{frames.rows_at(table.index, rows)}{whose}. Correct it, or use a baseline column."
            )
        if (codes[first] < 0).any():
            patients[name] = table[name].array[first_values(codes, patient)]
    return patients


def spread(
    table: pd.DataFrame, patient: Integers, names: Sequence[Any], notes: Notes
) -> pd.DataFrame:
    """The table with each patient's one value of these columns in all of their rows."""
    if not names:
        return table
    notes.remarks.append(
        f"Blank in the selected rows, and taken from each patient's others: {listing(names)}."
    )
    place = np.where(patient < 0, len(patient) + np.arange(len(patient)), patient)
    place = np.unique(place, return_inverse=True)[1]
    patients, table = one_per_patient(table, place, names), table.copy()
    for name in names:
        table[name] = patients[name].array[place]
    return table


def _is_given_once(column: "pd.Series[Any]", patient: Integers) -> bool:
    given = (frames.level_codes(column) >= 0) & (patient >= 0)
    return bool(np.bincount(patient[given]).max(initial=0) == 1)


def conditions_on_first_visit(
    conditions: Sequence[Condition], table: pd.DataFrame, patient: Integers, treatment: Any
) -> list[Any]:
    """The selection's columns that REDCap fills on one of a patient's rows, and not the selected.

    In other layouts such a column is a flag on that row, as ADaM's ABLFL is.
    """
    is_redcap = any(map(column_names.is_redcap_event, table.columns))
    if not (is_redcap or _is_given_once(table[treatment], patient)):
        return []
    names = frames.find_columns(table, [it.column for it in conditions], role="selection's column")
    once = {name for name in names if _is_given_once(table[name], patient)}
    others = [it for it, name in zip(conditions, names, strict=True) if name not in once]
    rows = np.all([patient >= 0, *(it.holds(table, Notes()) for it in others)], axis=0)
    return [it for it in dict.fromkeys(names) if it in once and table[it][rows].isna().all()]


def baseline_elsewhere(
    table: pd.DataFrame, chosen: Flags, patient: Integers, baseline: Sequence[Any]
) -> list[Any]:
    """The baseline columns that are all but blank in the chosen rows, and given in others."""
    if chosen.all():
        return []
    blank = table.loc[chosen, list(dict.fromkeys(baseline))].isna().mean()
    return [
        name
        for name, share in blank[blank > 0.8].items()
        if table[name][~chosen].notna().any()
        and (share == 1 or not varies(frames.level_codes(table[name]), patient).any())
    ]
