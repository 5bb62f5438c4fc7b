import numpy as np
import pandas as pd
import pytest

import trialkit as tk

VISITS = pd.DataFrame({"id": ["a", "b", "A ", "c"], "y": [1.0, 2, 3, 4]}, index=[2, 3, 4, 5])
PATIENTS = pd.DataFrame({"ID": ["c", "b", "a"], "arm": ["x", "y", "z"]})


def join(data=VISITS, patients=PATIENTS, **options):
    return tk.join_patients(data, patients, **{"patient": "id"} | options)


def test_every_row_gains_its_patients_columns_and_keeps_its_number():
    pd.testing.assert_frame_equal(join(), VISITS.assign(arm=["z", "y", "z", "x"]))


def test_ids_may_start_again_at_each_site_and_differ_in_type():
    data = pd.DataFrame({"site": [1, 2, 2], "id": [1.0, 1.0, 2.0]})
    patients = pd.DataFrame({"site": ["2", "2", "1"], "id": [2, 1, 1], "age": [50, 60, 70]})
    assert join(data, patients, patient=["site", "id"])["age"].tolist() == [70, 60, 50]


def test_patients_on_one_side_are_never_lost_in_silence():
    with pytest.warns(tk.TrialkitWarning, match="no row for 1 patient.*'c'"):
        assert join(patients=PATIENTS[1:])["arm"].isna().tolist() == [False, False, False, True]
    with pytest.warns(tk.TrialkitWarning, match="Left out 1 patient.*'c'"):
        assert len(join(VISITS[:3])) == 3
    assert len(join(VISITS[:3], unmatched="drop")) == 3
    kept = join(VISITS[:3], unmatched="keep").loc["c"]
    assert (kept["id"], kept["arm"], np.isnan(kept["y"])) == ("c", "x", True)


def test_a_column_in_both_is_kept_once_only_if_they_agree():
    patients = PATIENTS.assign(age=np.float32([0.1, 0.2, 0.3]))
    data = VISITS.assign(age=[0.3, 0.2, np.nan, 0.1])
    assert join(data, patients)["age"].tolist() == pytest.approx([0.3, 0.2, 0.3, 0.1])
    with pytest.warns(tk.TrialkitWarning, match="disagree on 'arm'"):
        both = join(VISITS.assign(arm="z"))
    assert (both["arm"].tolist(), both["arm_joined"].tolist()) == (["z"] * 4, list("zyzx"))


@pytest.mark.parametrize(
    ("data", "patients", "message"),
    [
        (PATIENTS, VISITS, "repeats 'a', 'A' in rows 2, 4"),
        (VISITS.assign(id=[1, 2, 1, 3]), PATIENTS.assign(ID=["01", "02", "03"]), "leading zero"),
        (VISITS, PATIENTS.assign(ID=["a", None, "b"]), "missing in row 1 of the second table"),
        (VISITS, PATIENTS.rename(columns={"ID": "pid"}), "second table's patient ID"),
    ],
)
def test_a_join_that_cannot_be_made_is_explained(data, patients, message):
    with pytest.raises(tk.TrialkitError, match=message):
        join(data, patients)


def test_an_unusable_column_that_nothing_uses_stops_neither_a_join_nor_a_fit(tmp_path):
    rows = [f"{at};{at % 2};1.{100 + at};{at % 7}" for at in range(20)]
    (tmp_path / "a.csv").write_text("\n".join(["id;arm;patient_no;y", *rows]))
    with pytest.warns(tk.TrialkitWarning, match="decimal mark"):
        table = tk.read_table(tmp_path / "a.csv")
    joined = join(table.drop(columns="arm"), table.drop(columns="y"))
    assert tk.Analysis(outcome="y", treatment="arm").fit(joined).arms["n"].sum() == 20
