"""From a row for each visit to a row for each patient."""

import pandas as pd
import pytest

import trialkit as tk

LONG = pd.DataFrame(
    {
        "id": ["b", "b", "a", "c"],
        "week": [12, 2, 2, 12],
        "arm": [None, "drug", "placebo", "drug"],
        "cured": ["yes", "yes", "no", "no"],
        "day": [85, 14, 15, 80],
    },
    index=[7, 7, 8, 9],
)


def widen(data, columns="cured"):
    return tk.widen(data, patient="id", visit="week", columns=columns)


def test_an_absent_row_becomes_a_blank_and_no_value_is_lost():
    wide = widen(LONG)
    assert wide.astype(object).where(wide.notna(), "").to_dict("list") == {
        "id": ["b", "a", "c"],
        "arm": ["drug", "placebo", "drug"],
        "cured_2": ["yes", "no", ""],
        "cured_12": ["yes", "", "no"],
        "day_2": [14, 15, ""],
        "day_12": [85, "", 80],
    }


@pytest.mark.parametrize(
    ("data", "columns", "message"),
    [
        (LONG.assign(week=2), "cured", "Patient 'b' has visit 2 more than once"),
        (LONG.assign(week=[1, 2, None, 1]), "cured", "visit is missing"),
        (LONG.assign(cured_2=1), "cured", "two columns 'cured_2'"),
        (LONG, "week", "columns of their own"),
    ],
)
def test_what_cannot_be_widened_is_refused(data, columns, message):
    with pytest.raises(tk.TrialkitError, match=message):
        widen(data, columns)
