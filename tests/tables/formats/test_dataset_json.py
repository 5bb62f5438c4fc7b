import datetime
import json
import zlib

import pandas as pd
import pytest

import trialkit as tk
from trialkit.errors import FileError
from trialkit.tables.annotations import title_of

COLUMNS = [
    {"name": "ID", "dataType": "string"},
    {"name": "BMI", "label": "BMI (kg/m^2)", "dataType": "decimal", "targetDataType": "decimal"},
    {"name": "DIED", "dataType": "boolean"},
    {"name": "KIT", "dataType": "integer"},
    {"name": "ADT", "dataType": "date", "targetDataType": "integer"},
    {"name": "DTC", "dataType": "date"},
]
ROWS = [
    ["007", "1,030.125", True, 2**53 + 1, "9999-12-31", "2024-01"],
    ["", "1.234", None, None, None, "2024-01-31"],
]
HEAD = {"datasetJSONVersion": "1.1.0", "name": "ADSL", "records": 2, "columns": COLUMNS}
LINES = "\r\n".join(map(json.dumps, [HEAD, *ROWS])) + "\r\n"


@pytest.mark.parametrize(
    ("name", "contents"),
    [
        ("a.json", json.dumps(HEAD | {"rows": ROWS}, indent=1).encode()),
        ("misnamed.csv", json.dumps(HEAD | {"rows": ROWS}).encode("utf-16")),
        ("a.ndjson", LINES.encode("utf-8-sig")),
        ("a.dsjc", zlib.compress(LINES.encode())),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_version_1_1(tmp_path, listed, name, contents):
    (tmp_path / name).write_bytes(contents)
    frame = tk.read_table(tmp_path / name)
    assert listed(frame) == {
        "ID": ["007", None],
        "BMI": [1030.125, 1.234],
        "DIED": [True, None],
        "KIT": ["9007199254740993", None],
        "ADT": [datetime.datetime(9999, 12, 31), None],
        "DTC": ["2024-01", "2024-01-31"],
    }
    assert title_of(frame, "BMI") == "BMI (kg/m^2)"


def test_version_1_0(read):
    items = [{"name": "ITEMGROUPDATASEQ", "type": "integer"}, {"name": "AGE", "type": "decimal"}]
    group = {"name": "DM", "records": 2, "items": items, "itemData": [[1, "61.5"], [2, 70]]}
    groups = {"IG.DM": group}
    assert read(json.dumps({"clinicalData": {"itemGroupData": groups}})) == {"AGE": [61.5, 70]}
    groups["IG.VS"] = group | {"name": "VS", "itemData": [[1, 1], [2, "UNK"]]}
    text = json.dumps({"referenceData": {"itemGroupData": groups}})
    assert read(text, sheet="VS", missing_codes="UNK") == {"AGE": [1, None]}
    with pytest.raises(FileError, match="tables 'DM', 'VS'"):
        read(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(HEAD | {"rows": ROWS[:1]}), "declares 2 records, but holds 1"),
        (json.dumps(HEAD | {"rows": [ROWS[0], ROWS[1][1:]]}), "Row 2 .* 6 values"),
        (json.dumps(HEAD | {"records": 0}), "no rows of data"),
        (LINES[:-9], "cut short .* line 3"),
        ('[{"id": 1}]', "is JSON, but not CDISC"),
        ('{"columns": ["a"], "data": [[1]]}', "is JSON, but not CDISC"),
    ],
    ids=range(6),
)
def test_what_is_incomplete_or_other_json_is_refused(read, text, cause):
    with pytest.raises(FileError, match=cause):
        read(text)


def test_the_pilot_s_patients_are_the_same_in_both_formats(shared):
    folder = shared / "data" / "cdisc"
    new, old = (tk.read_table(folder / name) for name in ("adsl.json", "adsl.xpt"))
    common = [name for name in old if name in new]
    assert (len(new), len(common)) == (254, 46)
    pd.testing.assert_frame_equal(new[common], old[common])
    assert title_of(new, "WEIGHTBL") == title_of(old, "WEIGHTBL") == "Baseline Weight (kg)"
    assert title_of(tk.read_table(folder / "adtte.xpt"), "CNSR") == "Censor"


def test_a_name_is_believed_only_if_the_contents_could_be_json(tmp_path):
    (tmp_path / "a.json").write_text("// exported\n" + LINES)
    with pytest.raises(FileError, match=r"not valid JSON.* line 1"):
        tk.read_table(tmp_path / "a.json")
    (tmp_path / "a.json").write_text("y\n1\n")
    assert tk.read_table(tmp_path / "a.json")["y"].tolist() == [1]
