import datetime
import gzip
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest

import trialkit as tk
from trialkit.errors import FileError, MissingExtraError, SpecificationError

ROWS = [["id", "y"], ["P1", 1.234], ["P2", 2]]
VALUES = {"id": ["P1", "P2"], "y": [1.234, 2]}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.xlsx"


@pytest.fixture
def read(path, listed):
    def save_and_read(book, **options):
        book.save(path)
        return listed(tk.read_table(path, **options))

    return save_and_read


def repack(path, changes):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in parts | changes:
            archive.writestr(name, changes.get(name, bytes)(parts.get(name, b"")))


def test_cells_keep_their_types(read, path):
    day, moment = datetime.datetime(2024, 1, 31), datetime.datetime(2024, 2, 1, 9, 30)
    rows = [
        ["id", "site", "y", "seen", "died", "dose"],
        ["007", "NA", 1.234, day.date(), True, "2,5"],
        [12, "None", "NA", moment, False, 1.234],
        [13, 1, None, None, True, "<5"],
    ]
    assert read(workbook(Data=rows)) == {
        "id": ["007", "12", "13"],
        "site": ["NA", "None", "1"],
        "y": [1.234, None, None],
        "seen": [day, moment, None],
        "died": [True, False, True],
        "dose": ["2.5", "1.234", "<5"],
    }
    assert [dtype.kind for dtype in tk.read_table(path).dtypes][2:5] == ["f", "M", "b"]


def test_a_title_and_a_margin_are_passed_over(read):
    book = workbook(Data=[[], [None, "Baseline"], [], *([None, *row] for row in ROWS)])
    assert read(book) == read(book, header_row=4) == read(book, decimal=",") == VALUES


def test_zeros_shown_by_a_number_format_are_kept(read):
    book = workbook(Data=[["id", "y"], [7, 1], [1234, 2]])
    book["Data"]["A2"].number_format = book["Data"]["A3"].number_format = "000"
    assert read(book) == {"id": ["007", "1234"], "y": [1, 2]}


@pytest.mark.parametrize(
    ("cell", "text"), [("#DIV/0!", "#DIV/0!"), ("=B2+B3", "#FORMULA NOT CALCULATED")]
)
def test_an_error_is_not_a_blank(read, cell, text):
    with pytest.warns(tk.TrialkitWarning, match="column 'y', row 4"):
        found = read(workbook(Data=[*ROWS, ["P3", cell]]))
    assert found["y"] == ["1.234", "2", text]


def test_the_old_format_is_read_with_a_warning_about_blanks(tmp_path, listed):
    # Written by xlwt, with #DIV/0! in B3.
    packed = Path(__file__).parents[1] / "files" / "old.xls.gz"
    (tmp_path / "old.xls").write_bytes(gzip.decompress(packed.read_bytes()))
    with pytest.warns(tk.TrialkitWarning, match=r"Save the workbook as \.xlsx"):
        found = listed(tk.read_table(tmp_path / "old.xls"))
    assert found == {"id": ["007", "008"], "y": [1.234, None], "n": [3, 4]}


def test_the_only_visible_table_is_read(read):
    book = workbook(Notes=[["Read me"], ["first"]], Empty=[], Data=ROWS, Old=[["a", "b"], [1, 2]])
    book["Old"].sheet_state = "hidden"
    assert read(book) == VALUES
    assert read(book, sheet="old ") == {"a": [1], "b": [2]}


def test_one_of_several_tables_must_be_chosen(read):
    book = workbook(Baseline=ROWS, Final=ROWS[:2])
    with pytest.raises(FileError, match=r"'Baseline', 'Final'.*sheet="):
        read(book)
    with pytest.raises(FileError, match="Did you mean 'Final'"):
        read(book, sheet="Finale")
    assert read(book, sheet="Final") == {"id": ["P1"], "y": [1.234]}


def test_a_far_cell_is_refused_but_a_far_style_is_not(read):
    book = workbook(Data=ROWS)
    book["Data"]["XFD1048576"].number_format = "0.0"
    assert read(book) == VALUES
    book["Data"]["XFD1048576"] = "x"
    with pytest.raises(FileError, match="1,048,576 rows by 16,384 columns"):
        read(book)


def test_a_small_file_that_unpacks_to_a_huge_one_is_refused(path):
    workbook(Data=ROWS).save(path)
    repack(path, {"xl/worksheets/sheet1.xml": lambda xml: xml + b" " * 2**26})
    with pytest.raises(FileError, match="unpacks to"):
        tk.read_table(path)


def test_one_long_text_in_many_cells_is_refused(path):
    workbook(Data=ROWS).save(path)
    row = b"<row>" + b'<c t="s"><v>0</v></c>' * 100 + b"</row>"
    changes = {
        "xl/sharedStrings.xml": lambda _: b"<sst><si><t>%s</t></si></sst>" % (b"x" * 2**20),
        "xl/worksheets/sheet1.xml": lambda _: b"<sheetData>%s</sheetData>" % (row * 20),
    }
    repack(path, changes)
    with pytest.raises(FileError, match="unpacks to 2,000 MiB"):
        tk.read_table(path)


def test_what_is_not_a_workbook_is_refused(path):
    workbook(Data=ROWS).save(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(FileError, match=r"Cannot read .* as an Excel workbook"):
        tk.read_table(path)


def test_an_option_for_text_is_refused(read):
    with pytest.raises(SpecificationError, match="delimiter does not apply"):
        read(workbook(Data=ROWS), delimiter=";")


def test_the_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(MissingExtraError, match=r"\[files\]"):
        read(workbook(Data=ROWS))
