import datetime
import decimal
import gzip
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import trialkit as tk
from trialkit.errors import FileError, SpecificationError
from trialkit.tables import limits

VALUES = {
    "id": ["007", "008", "010"],
    "site": ["NA", "None", None],
    "arm": [0, 1, 1],
    "y": [1.234, None, 0.0],
}


def write_sas7bdat(frame, path, **options):
    if not hasattr(pyreadstat, "write_sas7bdat"):
        pytest.skip("this version of pyreadstat cannot write a .sas7bdat")
    pyreadstat.write_sas7bdat(frame, path, **options)


WRITERS = {
    "parquet": lambda frame, path: pl.DataFrame(frame.to_dict("list"), strict=False).write_parquet(
        path
    ),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
    "v5.xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "sas7bdat": write_sas7bdat,
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    path = tmp_path / f"data.{request.param}"
    WRITERS[request.param](pd.DataFrame(VALUES).fillna({"site": ""}), path)
    return path


def test_every_format_gives_the_frame_that_csv_gives(saved, tmp_path):
    (tmp_path / "data.csv").write_text("id,site,arm,y\n007,NA,0,1.234\n008,None,1,\n010,,1,0\n")
    pd.testing.assert_frame_equal(tk.read_table(saved), tk.read_table(tmp_path / "data.csv"))
    assert tk.read_table(saved, text="arm")["arm"].tolist() == ["0", "1", "1"]


def test_a_file_that_is_cut_short_is_refused(saved):
    data = saved.read_bytes()
    saved.write_bytes(data[: len(data) * 2 // 3 + 1])
    with pytest.raises(FileError, match="damaged"):
        tk.read_table(saved)


def test_limits_and_options_hold_for_every_format(saved, monkeypatch):
    with pytest.raises(SpecificationError, match="header_row does not apply"):
        tk.read_table(saved, header_row=1)
    monkeypatch.setattr(limits, "MOST_ROWS", 2)
    with pytest.raises(FileError, match="limit is 2 rows"):
        tk.read_table(saved)


def test_spss_labels_and_missing_codes(tmp_path, listed):
    path = tmp_path / "data.sav"
    pyreadstat.write_sav(
        pd.DataFrame({"arm": [1, 2, 9], "age": [40, 999, -5], "site": ["a", "b", "?"]}),
        path,
        variable_value_labels={
            "arm": {1: "NA", 2: "Drug", 9: "Unknown"},
            "age": {999: "Refused"},
            "site": {"a": "Lyon"},
        },
        missing_ranges={"arm": [9], "age": [999, {"lo": -9, "hi": -1}], "site": ["?"]},
    )
    assert listed(tk.read_table(path)) == {
        "arm": ["NA", "Drug", None],
        "age": [40, None, None],
        "site": ["Lyon", "b", None],
    }
    assert listed(tk.read_table(path, codes="ARM"))["arm"] == [1, 2, None]


def test_stata_labels_dates_and_missing_codes(tmp_path, listed):
    path, day = tmp_path / "data.dta", datetime.datetime(2024, 1, 31)
    frame = pd.DataFrame({"arm": pd.Categorical(["b", "a"]), "seen": [day, None]})
    frame.to_stata(path, write_index=False, convert_dates={"seen": "td"})
    assert listed(tk.read_table(path)) == {"arm": ["b", "a"], "seen": [day, None]}
    pyreadstat.write_dta(
        pd.DataFrame({"y": [1.5, "a"]}),
        path,
        missing_user_values={"y": ["a"]},
        variable_value_labels={"y": {"a": "Refused"}},
    )
    assert listed(tk.read_table(path)) == {"y": [1.5, None]}


def test_a_partly_labelled_scale_stays_numeric(tmp_path):
    path = tmp_path / "data.sav"
    labels = {"pain": {0: "None", 10: "Worst"}}
    pyreadstat.write_sav(
        pd.DataFrame({"pain": [0, 4], "y": [1, 2]}), path, variable_value_labels=labels
    )
    with pytest.warns(tk.TrialkitWarning, match=r"'pain' \(0 is 'None'\)"):
        assert tk.read_table(path)["pain"].tolist() == [0, 4]
    assert tk.read_table(path, codes="pain")["pain"].tolist() == [0, 4]
    assert tk.read_table(path, text="pain")["pain"].tolist() == ["None", "4"]
    with pytest.raises(SpecificationError, match="'y', which has no value labels"):
        tk.read_table(path, codes="y")


def test_codes_that_share_a_label_stay_apart(tmp_path):
    path = tmp_path / "data.sav"
    labels = {"arm": {1: "Drug", 2: "drug", 3: "Placebo"}}
    pyreadstat.write_sav(pd.DataFrame({"arm": [1, 2, 3]}), path, variable_value_labels=labels)
    assert tk.read_table(path)["arm"].tolist() == ["Drug (1)", "drug (2)", "Placebo"]


def test_an_old_stata_file_in_another_code_page(tmp_path):
    path = tmp_path / "data.dta"
    site = "Москва".encode("cp1251").decode("latin-1")
    pd.DataFrame({"site": [site]}).to_stata(path, write_index=False, version=114)
    assert tk.read_table(path, encoding="windows-1251")["site"].tolist() == ["Москва"]


@pytest.mark.parametrize("kind", ["sas7bdat", "xpt"])
def test_sas_labels_come_from_the_catalog_beside_the_file(tmp_path, listed, kind):
    path, codes = tmp_path / f"data.{kind}", {"arm": [1, 2], "sex": ["f", "m"], "y": [1, 2]}
    WRITERS[kind](pd.DataFrame(codes), path, variable_format={"arm": "ARMF8.", "sex": "$SEXF."})
    assert listed(tk.read_table(path)) == codes
    # Written by the ReadStat library, with the formats ARMF and $SEXF.
    packed = Path(__file__).parents[1] / "files" / "formats.sas7bcat.gz"
    (tmp_path / "formats.sas7bcat").write_bytes(gzip.decompress(packed.read_bytes()))
    labelled = {"arm": ["Placebo", "Drug"], "sex": ["Female", "Male"], "y": [1, 2]}
    assert listed(tk.read_table(path)) == labelled
    (tmp_path / "data.sas7bcat").write_text("not a catalog")
    with pytest.raises(FileError, match="value labels"):
        tk.read_table(path)


def test_a_transport_file_of_two_data_sets_is_refused(tmp_path):
    path = tmp_path / "data.xpt"
    pyreadstat.write_xport(pd.DataFrame({"y": [1.5]}), path, file_format_version=5)
    library_header = 3 * 80
    path.write_bytes(path.read_bytes() + path.read_bytes()[library_header:])
    with pytest.raises(FileError, match="several data sets"):
        tk.read_table(path)


def test_parquet_types(tmp_path, listed):
    table = {
        "id": [2**53 + 1, None],
        "dose": [decimal.Decimal("1.50"), None],
        "seen": [datetime.date(2024, 1, 31), None],
        "died": [True, None],
        "visits": [3, None],
    }
    pq.write_table(pa.table(table), tmp_path / "misnamed.csv")
    assert listed(tk.read_table(tmp_path / "misnamed.csv")) == {
        "id": ["9007199254740993", None],
        "dose": [1.5, None],
        "seen": [datetime.datetime(2024, 1, 31), None],
        "died": [True, None],
        "visits": [3, None],
    }


def test_a_pandas_index_of_ids_is_a_column(tmp_path, listed):
    frame = pd.DataFrame(VALUES).astype({"site": "category", "arm": "category"})
    frame.set_index("id").to_parquet(tmp_path / "data.parquet")
    assert listed(tk.read_table(tmp_path / "data.parquet")) == VALUES


def test_one_long_text_in_many_parquet_rows_is_refused(tmp_path):
    column = pa.DictionaryArray.from_arrays([0] * 2000, ["x" * 2**20])
    pq.write_table(pa.table({"note": column}), tmp_path / "data.parquet", store_schema=False)
    with pytest.raises(FileError, match="unpacks to 2,000 MiB"):
        tk.read_table(tmp_path / "data.parquet")
