"""Applies the `[levels]` of `trial.toml` to a table of patients."""

from typing import Any

import numpy as np
import pandas as pd

from trialkit._labels import Label, label_key, listing, quoted
from trialkit.errors import DataError
from trialkit.spec.sections import Spec
from trialkit.spec.variables import Variable, read_variables, value_column
from trialkit.tables import frames


def apply_levels(spec: Spec, frame: Any) -> pd.DataFrame:
    """A copy of a table in which each factor of `[levels]` is as a ledger would record it.

    Levels take their listed spelling. A factor with cut points becomes its bands, and its numbers
    move to `<name>_value`; bands that are already there, as in an export, stay. Gaps and absent
    columns are left for the design or the analysis to judge.

    Raises
    ------
    TrialkitError
        Naming the rows whose values are not allowed.
    """
    patients = frames.as_frame(frame).copy()
    with spec.section("levels", required=False) as table:
        variables = read_variables(table)
    present = {label_key(name) for name in patients.columns}
    for variable in variables:
        if label_key(variable.name) not in present:
            continue
        column = frames.find_column(patients, variable.name, role="factor")
        if variable.cuts and label_key(value_column(column.name)) not in present:
            patients[value_column(column.name)] = frames.parse_numbers(column)[0]
        patients[column.name] = _as_recorded(variable, column)
    return patients


def _as_recorded(variable: Variable, column: "pd.Series[Any]") -> "pd.Series[Any]":
    found = frames.encode_levels(column)
    levels: list[Label | None] = []
    refused = []
    for code, label in enumerate(found.labels):
        level = variable.find_level(label)
        if level is None and (entry := variable.read(label)) is not None:
            level = variable.level_of(entry)
        if level is None and not (variable.numeric and label_key(label) in frames.MISSING_NUMBERS):
            refused.append(code)
        levels.append(level)
    if refused:
        raise DataError(
            f"The column {quoted(column.name)} has "
            f"{listing([found.labels[code] for code in refused], most=5)} in "
            f"{frames.rows_at(column.index, np.isin(found.codes, refused))}, but must be "
            f"{variable.expected}. Correct the data, or [levels]."
        )
    # The code of a gap is -1, which picks the None at the end.
    levels.append(None)
    return pd.Series([levels[code] for code in found.codes.tolist()], index=column.index)
