import datetime

import pytest

import trialkit as tk
from trialkit.errors import DataError, FileError, SpecificationError
from trialkit.tables import limits
from trialkit.tables.annotations import title_of
from trialkit.tables.frames import numeric_values


@pytest.fixture(scope="module")
def types(files):
    return tk.read_table(files / "types.rds")


def test_each_type_has_the_values_that_r_was_given(types, listed):
    at = datetime.datetime
    assert listed(types.drop(columns=["pair", "listed"])) == {
        "unnamed_1": ["P1", "P2", "P3"],
        "arm": ["drug", None, "placebo"],
        "site": ["10", "2", "7"],
        "grade": ["low", "high", "low"],
        "died": [True, None, False],
        "visits": [3, None, 1],
        "number": [1, 2, 3],
        "sorted": [1.5, 2.5, 3.5],
        "kit": ["7", None, "1.5"],
        "town": ["NA", None, "Zürich"],
        "seen": [at(2024, 1, 31), None, at(9999, 12, 31)],
        "dosed": [at(2024, 7, 1, 8, 30), None, at(2024, 1, 1, 23)],
        "stay": [1.5, 2, None],
        "weight": [61.5, -99, 80],
        "dose": [1, 2, 3],
        "sex": ["Male", "Female", None],
        "scaled": [-1, 0, 1],
    }


def test_a_factor_stays_categories_in_its_own_order(types):
    assert types["site"].cat.categories.tolist() == ["2", "7", "10"]
    assert (types["grade"] < "high").tolist() == [True, False, True]


def test_labels_and_units(types):
    assert [title_of(types, name) for name in ("weight", "stay", "dose", "sex", "died")] == [
        "Body weight (kg)",
        "stay (days)",
        "dose (mg/kg)",
        "Sex at birth",
        None,
    ]


@pytest.mark.parametrize("name", ["pair", "listed"])
def test_a_matrix_or_a_list_is_refused_when_it_is_used(types, name):
    with pytest.raises(DataError, match="a list or a matrix"):
        numeric_values(types[name], role="outcome")


def test_options(files, listed):
    codes = [-99, {"site": 7}]
    found = listed(tk.read_table(files / "types.rds", codes="sex", missing_codes=codes))
    assert found["sex"] == [1, 2, None]
    assert (found["weight"], found["site"]) == ([61.5, None, 80], ["10", "2", None])
    with pytest.raises(SpecificationError, match="holds one table"):
        tk.read_table(files / "types.rds", sheet="d")


def test_one_of_several_frames_is_chosen_by_name(files, listed):
    path = files / "several.RData"
    with pytest.raises(FileError, match=r"tables 'baseline', 'outcomes'. Choose .*sheet="):
        tk.read_table(path)
    with pytest.raises(FileError, match="Did you mean 'outcomes'"):
        tk.read_table(path, sheet="outcome")
    assert listed(tk.read_table(path, sheet="Outcomes")) == {"y": [2, 4, 5]}
    baseline = {"id": ["007", "008"], "age": [40, 50]}
    assert listed(tk.read_table(path, sheet="baseline")) == baseline
    assert listed(tk.read_table(files / "old.rda")) == baseline


@pytest.mark.parametrize(
    ("name", "cause"), [("model.rds", "no data frame"), ("vast.rds", "limit is 5,000,000 rows")]
)
def test_what_is_no_usable_table_is_refused(files, name, cause):
    with pytest.raises(FileError, match=cause):
        tk.read_table(files / name)


def test_texts_are_counted_before_they_are_parsed(files, monkeypatch):
    monkeypatch.setattr(limits, "MOST_R_TEXTS", 40)
    with pytest.raises(FileError, match="over 40 cells of text"):
        tk.read_table(files / "types.rds")


def test_the_pilot_s_efficacy_data(shared):
    frame = tk.read_table(shared / "data" / "cdisc" / "adadas.rds")
    assert (len(frame), frame["USUBJID"].nunique()) == (12_463, 254)
    assert title_of(frame, "CHG") == "Change from Baseline"
    rows = frame.query("PARAMCD == 'ACTOT' and AVISITN == 24 and EFFFL == 'Y' and ANL01FL == 'Y'")
    assert sorted(rows["TRTP"].value_counts()) == [74, 79, 81]
