"""Status, exports and joining outcomes."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest

import trialkit as tk
from tests.enrollment.trials import fill
from trialkit.errors import DataError, LedgerError
from trialkit.spec.levels import apply_levels


@pytest.fixture
def ledger(create):
    ledger = create()
    for patient_id, site, age in [("007", "A", 67), ("P-2", "B", 50.5), ("P-3", "A", 70)]:
        ledger.enroll(patient_id, {"site": site, "age": age})
    return ledger


def test_status_counts_as_a_cross_table_does(create):
    ledger = create()
    fill(ledger, 30)
    ledger.correct("P-1", {"age": 18}, reason="wrong stratum")
    ledger.mark("P-2", "withdrawn", reason="moved away")
    status, frame = ledger.status(), ledger.to_frame()
    for count in status.counts:
        group = frame if count.factor is None else frame[frame[count.factor] == count.level]
        assert count.patients == len(group)
        assert count.by_arm == tuple((group["arm"] == arm).sum() for arm in status.arms)
    assert len(status.counts) == 1 + 3 + 2
    assert sum(status.by_day.values()) == 30
    assert status.summary.endswith("Among them: 1 withdrawn, 1 corrected.")


def test_an_empty_trial_has_a_status_and_a_header(create):
    ledger = create()
    assert ledger.status().patients == 0
    assert list(ledger.to_frame())[:4] == ["patient_id", "site", "age", "arm"]
    assert ledger.export().count("\n") == 1


def test_csv_and_json_hold_the_same_rows_and_formulas_stay_text(ledger, tmp_path):
    ledger.enroll('=HYPERLINK("x")', {"site": "C", "age": 40}, actor="@desk")
    ledger.correct("007", {"site": "B"}, reason="wrong site")
    rows = json.loads(ledger.export(format="json"))
    ids = ["007", "P-2", "P-3", '=HYPERLINK("x")']
    assert [row["patient_id"] for row in rows] == ids
    assert (rows[0]["site"], rows[0]["site_corrected"], rows[1]["age_value"]) == ("A", "B", 50.5)
    cells = list(csv.DictReader(io.StringIO(ledger.export())))
    assert [row["arm"] for row in cells] == [row["arm"] for row in rows]
    assert (cells[3]["patient_id"], cells[3]["randomized_by"]) == ("'" + ids[3], "'@desk")
    (tmp_path / "export.csv").write_text(ledger.export(), encoding="utf-8")
    assert tk.read_table(tmp_path / "export.csv")["patient_id"].tolist() == ids


def test_join_follows_the_ledgers_order_and_its_way_of_matching(ledger):
    outcomes = pd.DataFrame({"ID": [" p-3", "007", "P-2"], "status": [3, 1, 2]}, index=[5, 5, 9])
    ledger.correct("007", {"site": "C"}, reason="wrong site")
    joined = ledger.join(outcomes, id_column="id")
    assert joined.to_dict("list") == {
        "patient_id": ["007", "P-2", "P-3"],
        "site": ["A", "B", "A"],
        "age": ["65+", "<65", "65+"],
        "arm": [patient.arm for patient in ledger.patients()],
        "age_value": [67, 50.5, 70],
        "status": [1, 2, 3],
    }


def test_join_reports_ids_on_only_one_side(ledger):
    outcomes = pd.DataFrame({"patient_id": [7, "P-2", "P-3"], "y": [1, 2, 3]})
    with pytest.warns(tk.TrialkitWarning) as given:
        joined = ledger.join(outcomes)
    strangers, absent = (str(warning.message) for warning in given)
    assert "left out: 7. IDs are text: was a leading zero lost?" in strangers
    assert "kept with missing values: '007'" in absent
    np.testing.assert_array_equal(joined["y"], [np.nan, 2, 3])


def test_an_outcome_column_never_passes_for_the_ledgers(ledger):
    outcomes = pd.DataFrame({"patient_id": ["007", "P-2", "P-3"], "site": ["a", None, "A"]})
    outcomes["Arm"], outcomes["arm_outcomes"] = ["left", "right", "left"], 0
    with pytest.warns(tk.TrialkitWarning, match="'Arm' differs .* 3 patients .* 'Arm_outcomes_'"):
        joined = ledger.join(outcomes)
    assert list(joined)[5:] == ["Arm_outcomes_", "arm_outcomes"]
    assert joined["arm"].tolist() == ledger.to_frame()["arm"].tolist()


def test_numbers_in_the_outcomes_are_compared_with_the_numbers_behind_the_bands(ledger):
    outcomes = pd.DataFrame({"patient_id": ["007", "P-2", "P-3"], "age": [67, 50.5, 70]})
    with pytest.warns(tk.TrialkitWarning, match="For the numbers, use 'age_value'"):
        assert "age_outcomes" not in ledger.join(outcomes)
    with pytest.warns(tk.TrialkitWarning, match=r"differs .* 1 patient \('P-3'\)"):
        assert ledger.join(outcomes.replace(70, 71))["age_outcomes"][2] == 71


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (["P-2", "007", "p-2 "], "repeat the patient ID 'P-2', 'p-2 ', in rows 0, 2"),
        (["P-2", None, " "], "missing in rows 1, 2"),
        (["X", "Y"], "No ID in the column"),
        ([], "No ID in the column"),
    ],
)
def test_join_refuses_ids_that_it_cannot_match_and_records_nothing(ledger, ids, message):
    with pytest.raises(DataError, match=message):
        ledger.join(pd.DataFrame({"patient_id": ids}), reason="analysis")
    assert ledger.verify().events == 4


def test_a_warning_that_tells_of_the_arms_comes_after_the_record(ledger):
    outcomes = pd.DataFrame({"patient_id": ["007", "P-2", "P-3"], "arm": "a guess"})
    # The tests' settings make the warning an error.
    with pytest.raises(tk.TrialkitWarning, match="'arm' differs"):
        ledger.join(outcomes, reason="analysis")
    assert ledger.audit_log()[-1]["reason"] == "analysis"


def test_join_says_that_it_keeps_those_randomized_in_error(ledger):
    ledger.mark("P-2", "in-error", reason="ineligible")
    with pytest.warns(tk.TrialkitWarning, match="1 patient as randomized in error.*'P-2'"):
        assert len(ledger.join(pd.DataFrame({"patient_id": ["007", "P-2", "P-3"]}))) == 3


def test_a_blinded_join_needs_a_reason(create):
    with pytest.raises(LedgerError, match=r"blinded\. Give a reason"):
        create(blinded=True).join(pd.DataFrame({"patient_id": ["1"]}))


LEVELS = '[levels]\nsite = ["A", "NA", 0]\nage = { cuts = [65], max = 110 }\nabsent = ["x"]'


def test_levels_apply_to_a_table_as_they_do_in_a_ledger(spec):
    table = pd.DataFrame({"Site": [" a", "NA", "0", None], "age": [64.9, "65", "NA", None]})
    before = table.copy()
    applied = apply_levels(spec(LEVELS), table)
    assert applied["Site"].tolist()[:3] == ["A", "NA", 0]
    assert applied["age"].tolist()[:2] == ["<65", "65+"]
    assert applied[["Site", "age"]].isna().sum().tolist() == [1, 2]
    np.testing.assert_array_equal(applied["age_value"], [64.9, 65, np.nan, np.nan])
    pd.testing.assert_frame_equal(table, before)
    pd.testing.assert_frame_equal(apply_levels(spec(LEVELS), applied), applied)


@pytest.mark.parametrize(("column", "values"), [("site", ["A", "Z"]), ("age", [50, 670])])
def test_a_value_outside_the_levels_is_named_with_its_row(spec, column, values):
    with pytest.raises(DataError, match=f"{values[1]}'? in row 12, but must be"):
        apply_levels(spec(LEVELS), pd.DataFrame({column: values}, index=[11, 12]))
