import numpy as np
import pandas as pd
import pyreadstat
import pytest

import trialkit as tk
from trialkit.cli.reading import reader_options
from trialkit.cli.spelling import spelled, use_flags
from trialkit.errors import SpecificationError
from trialkit.tables.annotations import blanked

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "de.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "sav": pyreadstat.write_sav,
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_codes_are_blanked_and_counted_in_every_format(tmp_path, listed, kind):
    path = tmp_path / f"data.{kind}"
    columns = {
        "y": [1.5, -99.0, 999],
        "age": [999, 40, -99],
        "dose": ["unk", "10", "20"],
        "sex": ["F", "UNK", "-99"],
    }
    WRITERS[kind](pd.DataFrame(columns), path)
    frame = tk.read_table(path, missing_codes=[-99, "UNK", {"AGE": [999]}])
    assert listed(frame) == {
        "y": [1.5, None, 999],
        "age": [None, 40, None],
        "dose": [None, 10, 20],
        "sex": ["F", None, None],
    }
    assert [blanked(frame, name) for name in frame] == [1, 2, 1, 2]


def test_a_column_is_typed_without_its_words(read):
    text = "w;died\na;TRUE\nb;a\nc;FALSE\n1,5;b\n"
    assert read(text, missing_codes=["a", "b", "c"], header_row=1) == {
        "w": [None, None, None, 1.5],
        "died": [True, None, False, None],
    }


def test_a_code_matches_whole_values_only(read):
    assert read("kit,y\n099,990\n99,9.9\n", missing_codes=99) == {
        "kit": ["099", None],
        "y": [990, 9.9],
    }


def test_a_code_in_single_precision(tmp_path, listed):
    pd.DataFrame({"y": np.float32([-99.9, 2])}).to_stata(tmp_path / "a.dta", write_index=False)
    assert listed(tk.read_table(tmp_path / "a.dta", missing_codes=-99.9)) == {"y": [None, 2]}


@pytest.mark.parametrize("code", [9, "unknown"])
def test_a_code_with_a_value_label(tmp_path, listed, code):
    labels = {"died": {0: "No", 1: "Yes", 9: "Unknown"}, "pain": {9: "Unknown"}}
    frame = pd.DataFrame({"died": [0, 1, 9], "pain": [9, 2, 3]})
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels)
    assert listed(tk.read_table(tmp_path / "a.sav", missing_codes=[code])) == {
        "died": ["No", "Yes", None],
        "pain": [None, 2, 3],
    }


def test_a_code_for_the_whole_file_spares_patients_and_sites(read):
    text = "patient_id,site,age\n998,101,999\n999,999,50\n1000,-99,60\n"
    with pytest.warns(tk.TrialkitWarning, match="csv, 999 in 'site' was kept"):
        assert read(text, missing_codes=[999, -99]) == {
            "patient_id": [998, 999, 1000],
            "site": [101, 999, None],
            "age": [None, 50, 60],
        }
    assert read(text, missing_codes=[999, {"site": 999}])["site"] == [101, None, -99]
    assert read(text, missing_codes=[999], text="site")["site"] == ["101", "999", "-99"]


def test_serial_numbers_are_spared_under_any_name(read):
    text = "Lfd,age\n" + "".join(f"{number},{70 + number % 30}\n" for number in range(1, 121))
    with pytest.warns(tk.TrialkitWarning, match="99 in 'Lfd' was kept"):
        columns = read(text, missing_codes=[99])
    assert (columns["Lfd"].count(None), columns["age"].count(None)) == (0, 4)


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        ({"agee": [999]}, "missing_codes names 'agee'.*Did you mean 'age'"),
        ([True], "numbers or words"),
        ([[1, 2]], "numbers or words"),
        ({"age": [""]}, "numbers or words"),
    ],
)
def test_a_bad_declaration_is_refused(read, codes, message):
    with pytest.raises(SpecificationError, match=message):
        read("age,y\n1,2\n", missing_codes=codes)


@pytest.mark.parametrize(
    "flags",
    [["-99", "Age, y=999,888"], ["Age, y=999", "Age, y=888,-99,y=-99"], ["-99,888", "Age, y=999"]],
)
def test_flags_mix_both_forms(tmp_path, listed, flags):
    (tmp_path / "a.csv").write_text('"Age, y",y\n999,999\n888,-99\n-99,1\n50,2\n')
    assert listed(tk.read_table(tmp_path / "a.csv", **reader_options(missing_codes=flags))) == {
        "Age, y": [None, None, None, 50],
        "y": [999, None, 1, 2],
    }


def test_the_flag_that_a_warning_advises_works(tmp_path):
    (tmp_path / "a.csv").write_text("site,y\n999,1\n101,2\n")
    with pytest.warns(tk.TrialkitWarning) as caught:
        tk.read_table(tmp_path / "a.csv", **reader_options(missing_codes=["999"]))
    use_flags(["--missing-codes"])
    assert 'as in --missing-codes "site=999"' in spelled(caught[0].message.args[0])
    frame = tk.read_table(tmp_path / "a.csv", **reader_options(missing_codes=["999", "site=999"]))
    assert blanked(frame, "site") == 1


def test_randomize_does_not_allocate_on_a_missing_code(cli, files, tmp_path):
    (tmp_path / "trial.toml").write_text('[design]\nname = "atkinson"\ncovariates = ["age"]\n')
    flags = ["--spec", tmp_path / "trial.toml", "--seed", 1, "--output", tmp_path / "out.csv"]
    flags += ["--column", "new", "--missing-codes", "age=999"]
    assert "'age' is missing in row" in cli("randomize", files / "sentinel_cov.csv", *flags).err


@pytest.mark.parametrize(
    ("name", "code", "options", "expected"),
    [
        ("sentinel_99.csv", -99, {"control": "placebo"}, 1.947),
        ("code9.csv", 9, {"contrast": "risk-ratio"}, 1.037),
    ],
)
def test_estimates_once_the_codes_are_declared(files, name, code, options, expected):
    analysis = tk.Analysis(outcome="y", treatment="arm", missing_outcome="drop", **options)
    result = analysis.fit(tk.read_table(files / name, missing_codes=[code]))
    assert result.estimate == pytest.approx(expected, abs=5e-4)
