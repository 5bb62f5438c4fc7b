"""Exports with a flaw that should matter only where the flawed column is used."""

import contextlib
import datetime

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import trialkit as tk
from trialkit.errors import DataError
from trialkit.tables.annotations import title_of
from trialkit.tables.frames import encode_levels

SAME_AS_CLEAN = {
    **dict.fromkeys(["clean.csv", "trial.csv.gz", "trial.rds", "dataset.json", "qualtrics.csv"]),
    **dict.fromkeys(["far_date.sav", "far_date.xpt", "typo_date.dta", "redcap_labels.csv"]),
    "cp1252.xpt": "Windows-1252.*Alzheimer’s",
    "notes_below.xlsx": "Left out rows 42, 43, 44, 45",
}


def fit(frame, outcome="y", **options):
    return tk.Analysis(outcome=outcome, treatment="arm", control="placebo", **options).fit(frame)


@pytest.mark.parametrize(("name", "warning"), SAME_AS_CLEAN.items())
def test_each_export_gives_the_clean_result(files, name, warning):
    with pytest.warns(tk.TrialkitWarning, match=warning) if warning else contextlib.nullcontext():
        frame = tk.read_table(files / name)
    result = fit(frame, "Score" if "redcap" in name else "y")
    assert (len(frame), round(result.estimate, 2), round(result.se, 2)) == (40, 2.94, 1.63)


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_randomize_writes_each_export_back(cli, files, tmp_path, name):
    (tmp_path / "trial.toml").write_text('[design]\nname = "minimization"\nfactors = ["arm"]\n')
    flags = ["--spec", tmp_path / "trial.toml", "--seed", 1, "--column", "new", "--output"]
    assert cli("randomize", files / name, *flags, tmp_path / "out.csv").code == 0
    written, clean = tk.read_table(tmp_path / "out.csv"), tk.read_table(files / "clean.csv")
    assert written["Score" if "redcap" in name else "y"].tolist() == clean["y"].tolist()
    expected = tk.randomize(tk.Minimization(factors="arm"), clean, seed=1)
    assert written["new"].tolist() == expected.tolist()
    refused = cli("randomize", files / name, *flags, tmp_path / "new.csv.gz")
    assert refused.err.rstrip().endswith("new.csv.")


def test_an_age_of_999_is_imputed_once_declared(files):
    frame = tk.read_table(files / "sentinel_cov.csv", missing_codes={"age": 999})
    by_hand = pd.read_csv(files / "sentinel_cov.csv", na_values=[999])
    assert fit(frame, covariates="age").se == fit(by_hand, covariates="age").se < 1.5


def test_dates_are_right_or_refused(files, tmp_path):
    for name in ("far_date.sav", "far_date.xpt"):
        dates = tk.read_table(files / name)["stopdate"]
        assert {dates.min(), dates.max()} == {pd.Timestamp(2024, 1, 5), pd.Timestamp("9999-12-31")}
    assert tk.read_table(files / "typo_date.dta")["stopdate"].min().year == 1024
    frame = pd.read_csv(files / "clean.csv").assign(stopdate=[23_380] * 39 + [1e12])
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_format={"stopdate": "%td"})
    frame = tk.read_table(tmp_path / "a.dta")
    assert frame["stopdate"][0] == "2024-01-05"
    for role in ({"covariates": "s*"}, {"strata": "stopdate"}):
        with pytest.raises(DataError, match=r"'stopdate' has .* outside the years 1 to 9999"):
            fit(frame, **role)


def test_a_far_date_as_spark_writes_it(tmp_path):
    table = pa.table({"end": [datetime.datetime(9999, 12, 31)]})
    pq.write_table(table, tmp_path / "a", use_deprecated_int96_timestamps=True, store_schema=False)
    assert tk.read_table(tmp_path / "a")["end"][0].year == 9999


@pytest.mark.parametrize("kind", ["sav", "dta", "xport"])
def test_dates_and_times_are_those_that_were_written(tmp_path, listed, kind):
    moment = datetime.datetime(1955, 3, 4, 5, 6, 7)
    values = {"day": [moment.date()], "moment": [moment], "time": [moment.time()]}
    getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(values), tmp_path / "data")
    expected = values | {"day": [datetime.datetime(1955, 3, 4)]}
    assert listed(tk.read_table(tmp_path / "data")) == expected


@pytest.mark.parametrize("role", [{"covariates": "*y"}, {"strata": "other, specify"}])
def test_a_repeated_name_is_refused_when_it_is_used(files, role):
    frame = tk.read_table(files / "redcap_labels.csv")
    with pytest.raises(DataError, match=r"more than one column.*'Other, specify \(column 5\)'"):
        fit(frame, "Score", **role)


def test_a_name_may_repeat_in_a_typed_file(tmp_path, listed):
    pq.write_table(pa.table([[1], [2]], names=["same", "same"]), tmp_path / "a.parquet")
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"same": [1], "sane": [2]}), path, file_format_version=5)
    path.write_bytes(path.read_bytes().replace(b"sane", b"same"))
    for name in ("a.parquet", "a.xpt"):
        assert listed(tk.read_table(tmp_path / name)) == {"same": [1], "same (column 2)": [2]}


@pytest.mark.parametrize("kind", ["sav", "dta", "xport"])
def test_a_stray_code_page_spoils_only_its_column(tmp_path, kind):
    path = tmp_path / "data"
    frame = pd.DataFrame({"site": ["Zürich", "Köln"], "note": ["ok", "XXXXXX"]})
    getattr(pyreadstat, f"write_{kind}")(frame, path, column_labels={"site": "Städte"})
    path.write_bytes(path.read_bytes().replace(b"XXXXXX", "Москва".encode("cp1251")))
    with pytest.warns(tk.TrialkitWarning, match="neither UTF-8 nor Western"):
        frame = tk.read_table(path)
    assert (frame["site"].tolist(), title_of(frame, "site")) == (["Zürich", "Köln"], "Städte")
    with pytest.raises(DataError, match=r"'note' has .* in row 1, .*option encoding"):
        encode_levels(frame["note"])


def test_randomize_keeps_bytes_that_it_cannot_decode(cli, tmp_path):
    (tmp_path / "trial.toml").write_text('[design]\nname = "simple"\n')
    (tmp_path / "in.csv").write_bytes("id,town\n1,Москва\n".encode("cp1251"))
    flags = ["--spec", tmp_path / "trial.toml", "--seed", 1, "--output", tmp_path / "out.csv"]
    assert cli("randomize", tmp_path / "in.csv", *flags).code == 0
    assert (tmp_path / "out.csv").read_text("cp1251").startswith("id,town,arm\n1,Москва,")


@pytest.mark.parametrize(
    "head",
    [
        "ResponseId,Q1\nResponse ID,Age\n",
        "V1,Q1\nResponseID,Age\n",
        "id,Q1\nWho,Age\n{'ImportId': 'id'},{'ImportId': 'QID1'}\n",
    ],
)
def test_qualtrics_questions_become_titles(tmp_path, head):
    (tmp_path / "a.csv").write_text(head + "R_1,40\nR_2,50\n")
    for header_row in (None, 1):
        frame = tk.read_table(tmp_path / "a.csv", header_row=header_row)
        assert (frame["Q1"].tolist(), title_of(frame, "Q1")) == ([40, 50], "Age")
    assert tk.read_table(tmp_path / "a.csv", header_row=2)["Age"].tolist() == [40, 50]


def test_a_qualtrics_export_below_a_title(files, read):
    text = (files / "qualtrics.csv").read_text()
    assert read("Wave 2\n\n" + text) == read(text)
