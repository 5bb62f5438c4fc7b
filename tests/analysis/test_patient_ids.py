"""No patient counts twice."""

import numpy as np
import pandas as pd
import pytest

import trialkit as tk
from tests.analysis.field import fit, read


@pytest.fixture
def clean():
    return read("clean")


def test_the_clean_file_has_its_known_result(clean):
    result = fit(clean, patient="USUBJID")
    assert (result.estimate, result.se) == pytest.approx((2.94, 1.63), abs=0.005)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize(
    ("name", "patient", "message"),
    [
        ("long", "patient_id", "60 rows for 20 patients.*differ in 'visit'. Select"),
        ("long_redcap", "record_id", "160 rows for 40 patients.*differ in 'redcap_event_name'."),
        ("one_twice", "patient_id", "41 rows for 40 patients.*copies"),
    ],
)
def test_repeated_patients_are_refused_before_missing_outcomes(name, patient, message, declared):
    data = read(name)
    data.loc[20, "y"] = np.nan
    with pytest.raises(tk.TrialkitError, match=message):
        fit(data, patient=patient if declared else None)


@pytest.mark.parametrize("name", ["ID", "PatientID", "Subject No.", "study_id", "SUBJID", "idno"])
def test_ids_go_by_many_names_and_a_row_number_is_not_one(name):
    data = read("long").rename(columns={"patient_id": name, "visit": "k"})
    with pytest.raises(tk.TrialkitError, match="20 patients"):
        fit(data.assign(record_no=range(60), STUDYID="A1"))


def test_spellings_of_one_id_are_one_patient(clean):
    clean.loc[2, "USUBJID"] = "s01 "
    with pytest.raises(tk.TrialkitError, match="40 rows for 39 patients"):
        fit(clean, patient="USUBJID")


@pytest.mark.parametrize("row", [1, 2])
def test_one_id_on_two_different_rows_is_only_likely(clean, row):
    clean.loc[row, "USUBJID"] = "S01"
    with pytest.warns(tk.TrialkitWarning, match=f"seem to repeat.*'S01' is in rows 0, {row}"):
        fit(clean)


def test_a_crossover_is_not_two_trials(clean):
    second = clean.assign(arm=clean["arm"][::-1].to_numpy(), y=clean["y"] + 1, period=2)
    both = pd.concat([clean.assign(period=1), second], ignore_index=True)
    with pytest.raises(tk.TrialkitError, match="80 rows for 40 patients"):
        fit(both)
    with pytest.warns(tk.TrialkitWarning, match="seem to repeat"):
        fit(both.drop(columns=["period", "age"]).assign(y=np.arange(80) ** 0.5))
    assert not fit(both, strata=["USUBJID"]).warnings


@pytest.mark.parametrize(("column", "size"), [("Centre", 10), ("site_id", 20), ("unit", 5)])
def test_ids_may_start_again_at_each_site(clean, column, size):
    data = clean.assign(USUBJID=np.arange(40) % size, **{column: np.arange(40) // size})
    assert fit(data).estimate == fit(data, patient=[column, "USUBJID"]).estimate
    with pytest.raises(tk.TrialkitError, match=f"differ in '{column}'"):
        fit(data, patient="USUBJID")


def test_visits_are_found_where_ids_also_start_again():
    long = read("long")
    data = long.assign(patient_id=np.arange(60) // 3 % 10, site=np.arange(60) // 30)
    with pytest.raises(tk.TrialkitError, match="20 patients by 'site', 'patient_id'"):
        fit(data)


def test_other_repeated_numbers_are_not_patients(clean):
    groups = {"pair_id": np.arange(40) // 2, "household_id": np.arange(40) // 4, "STUDYID": 7}
    groups["randomization_code"] = np.resize(list("ABCD"), 40)
    assert not fit(clean.assign(**groups)).notes


def test_a_bootstrap_sample_still_runs(clean):
    with pytest.warns(tk.TrialkitWarning, match="seem to repeat"):
        fit(clean.sample(frac=1, replace=True, random_state=0))


def test_a_declared_id_may_not_be_blank(clean):
    clean.loc[[3, 5], "USUBJID"] = None
    assert not fit(clean).notes
    with pytest.raises(tk.TrialkitError, match="missing in rows 3, 5"):
        fit(clean, patient="USUBJID")
