import csv
import io

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trialkit as tk
from trialkit.errors import FileError, SpecificationError
from trialkit.tables import limits
from trialkit.tables.formats import delimited
from trialkit.tables.parsing import layout

CLEAN = "id,site,age,y\nP1,NA,34,1.5\nP2,EU,51,-2.25\nP3,EU,47,\nP4,None,29,4\n"
VALUES = {
    "id": ["P1", "P2", "P3", "P4"],
    "site": ["NA", "EU", "EU", "None"],
    "age": [34, 51, 47, 29],
    "y": [1.5, -2.25, None, 4],
}
SAVED = {
    "clean": CLEAN,
    "mixed line ends": CLEAN.replace("\n", "\r", 2).replace("\nP4", "\r\nP4").rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared delimiter": "sep=:\n" + CLEAN.replace(",", ":"),
    "padding": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace("P2,", ' "P2" ,'),
    "title": "Trial of iron, part 2\n\n" + CLEAN,
    "title as wide as the table": "Iron, zinc, both, neither\n\n" + CLEAN,
    "details": "Exported,2024-01-31\nRecords,4\n" + CLEAN,
    "group names": ",Baseline,,Outcome\n" + CLEAN,
    "empty rows": CLEAN.replace("\nP2", "\n\n  \n,,,\nP2") + ",,,\n\n",
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "delimiter after the header": CLEAN.replace("y\n", "y,\n"),
    "delimiter after each row": CLEAN.replace("\n", ",\n").replace("y,", "y"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, form):
    assert read(SAVED[form]) == VALUES


@settings(max_examples=100)
@given(
    rows=st.lists(
        st.tuples(
            st.floats(-1e9, 1e9),
            st.integers(-(10**14), 10**14),
            st.text('ab,;|\t" é', max_size=5).map("x{}x".format),
        ),
        min_size=1,
    ),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_what_the_csv_module_writes_is_read_back(read, rows, delimiter, decimal, quoting, end):
    rows = [*rows, (0.5, 1, "x")]
    text = io.StringIO()
    out = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=end)
    out.writerow(["real", "whole", "words"])
    out.writerows((repr(real).replace(".", decimal), *rest) for real, *rest in rows)
    assert list(zip(*read(text.getvalue()).values(), strict=True)) == rows


@pytest.mark.parametrize("name", ["actg175", "cgd", "indo_rct", "peru_iron"])
def test_real_trials_read_as_pandas_reads_them(shared, name):
    path = shared / "data" / f"{name}.csv"
    expected = pd.read_csv(path, dtype={"student_id": str})
    pd.testing.assert_frame_equal(tk.read_table(path), expected, rtol=1e-14)


def test_rows_keep_their_order_across_batches(read, monkeypatch):
    monkeypatch.setattr(layout, "_CELLS_AT_ONCE", 1)
    found = read("n,square\n" + "".join(f"{n},{n * n}\n" for n in range(101)))
    assert found == {"n": list(range(101)), "square": [n * n for n in range(101)]}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ('"","site","y"\n"1","A",2\n"2","B",3\n', ["unnamed_1", "site", "y"]),
        (",site\nr1,A\nr2,B\n", ["unnamed_1", "site"]),
        ("id,,y,z\nP1,a,n.d.,2\nP2,b,3,4\nP3,b,3,4\n", ["id", "unnamed_2", "y", "z"]),
        ('id,"weight\n (kg)",2024\nP1,1,2\nP2,3,4\n', ["id", "weight (kg)", "2024"]),
        ("id,a,b\nP1,<5,n.d.\nP2,6,7\nP3,8,9\n", ["id", "a", "b"]),
        ("id,arm,a,b\nP1,drug,died,lost\nP2,drug,6,7\nP3,none,8,9\n", ["id", "arm", "a", "b"]),
        ("id;weight, kg\n1;2,5\n2;3,5\n", ["id", "weight, kg"]),
        ("site\nA\nB|C\n", ["site"]),
    ],
)
def test_the_first_row_is_kept_as_the_header(read, text, names):
    assert list(read(text)) == names


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        (",,\n \n", "empty"),
        ("id,y\n", "no rows of data"),
        ("P1,34\nP2,51\nP3,47\n", "look like data.*header_row=1"),
        ("id,age,y\n,years,kg\nP1,3,4\nP2,5,6\n", "row 1 and row 2.*units"),
        ("id,,arm\nP1,a,x\nP2,b,y\n", "row 1 and row 2"),
        ("id,site,sex\nPatient,Centre,Sex\n" + "P,A,F\nQ,B,M\n" * 4, "row 1 and row 2"),
        ("id,site,y\nPatient,Centre,Score\n" + "P,A,1\nQ,B,2\n" * 4, "row 1 and row 2"),
        ("arm,site,y\nDrug,Centre,Score\n" + "drug,A,1\nnone,B,2\n" * 4, "row 1 and row 2"),
        ('"site" "y"\n"A" 2\n', 'delimiter=" "'),
        (CLEAN + "\ufeff" + CLEAN, "Row 6 .* repeats the header"),
        (CLEAN.replace("-2.25", "-2,25"), "Row 3 .* 5 cells where 4"),
        (CLEAN.replace("47,", "47,5,"), "Row 4 .* 5 cells where 4"),
        (CLEAN.replace("EU,51", "51"), "Row 3 .* 3 cells where 4"),
        (CLEAN[:-6], "Row 5 .* 2 cells where 4"),
        ("site,y\nr1,A,2\nr2,B,3\n", "Row 2 .* 3 cells where 2.*row.names = FALSE"),
        (CLEAN.replace("P2", '"P2'), "Row 3 .* quotation mark"),
        ("<html><table></table></html>", "web page"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(read, text, cause):
    with pytest.raises(FileError, match=cause):
        read(text)


def test_a_name_may_repeat(read):
    assert read("id,y,y\n1,2,3\n") == {"id": [1], "y": [2], "y (column 3)": [3]}
    found = read("id,Complete?,y,Complete? \n1,2,3,4\n")
    assert found == {"id": [1], "Complete? (column 2)": [2], "y": [3], "Complete? (column 4)": [4]}


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("length", range(65533, 65539))
def test_lines_are_whole_across_stretches(end, length):
    lines = ["x" * length + end, end, "a\x0b\u2028" + end, "b"]
    assert list(delimited._lines("".join(lines))) == lines


def test_header_row_counts_as_a_spreadsheet_does(read):
    assert read("a,b\n\n1,2\n3,4\n", header_row=3) == {"1": [3], "2": [4]}
    with pytest.raises(FileError, match=r"Row 2 .* is empty"):
        read("a,b\n\n1,2\n3,4\n", header_row=2)


@pytest.mark.parametrize(
    "footer",
    [
        "Total,,161,3.25\n",
        "TOTAL:,all,161,3\n",
        "Mean,,40,1\nSD,,9,3\n",
        "\n(4 rows affected)\n",
        "Checked,,,\n,by the monitor,,\n,,,2024!\n",
        "Notes:\n*estimated\n",
        "\nExported by:,Ann,2024-05-01,\n",
        "Exported on 1 May, by the monitor\n",
    ],
)
def test_a_footer_is_left_out_with_a_warning(read, footer):
    with pytest.warns(tk.TrialkitWarning, match=r"Left out rows? [67]"):
        assert read(CLEAN + footer) == VALUES


@pytest.mark.parametrize(
    "text",
    [
        "arm,y\ntotal,1\npartial,2\ntotal,\n",
        "arm,y\npartial,1\npartial,2\ntotal,3\n",
        "name,site,y\nAnn,A,1\nBo,B,2\nMax,A,\n",
        "name,site,y\nAnn B,A,1\nBo C,B,2\nCy D,,\n",
        "id,site,y\nP1,A,1\nP2,B,2\nP3,,\n",
        "id,site,y\nP1,A,1\nP2,B,2\n,a,\n",
        "id,site,y\nP1,A,1\nP2,B,2\n,,3\n",
        "id,site,y,note\nP1,A,1,\nP2,B,2,\nP3,,,moved away\n",
        "name,site,y\nAnn,A,1\nBo,B,2\nCy,,\n",
    ],
)
def test_a_last_patient_is_not_taken_for_a_footer(read, text):
    assert {len(column) for column in read(text).values()} == {3}


def test_ditto_marks_do_not_swallow_a_row_silently(read):
    with pytest.warns(tk.TrialkitWarning, match="row 3 .* look like rows"):
        read('id,site,y\n1,A,5\n2,",6\n3,",7\n')


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sheet": "Data"}, "sheet does not apply"),
        ({"codes": ["site"]}, "codes does not apply"),
        ({"text": ["sites"]}, "Did you mean 'site'"),
        ({"decimal": ";"}, "decimal must be"),
        ({"delimiter": ";;"}, "delimiter must be"),
        ({"header_row": 0}, "header_row must be"),
        ({"encoding": "base64"}, "Unknown encoding"),
    ],
)
def test_an_impossible_option_is_refused(read, options, cause):
    with pytest.raises(SpecificationError, match=cause):
        read(CLEAN, **options)


@pytest.mark.parametrize(("given", "used"), [("tab", "\t"), (" ", "  "), ("^", "^")])
def test_a_delimiter_can_be_given(read, given, used):
    assert read(f"a{used}b\n1{used}2\n", delimiter=given) == {"a": [1], "b": [2]}


@pytest.mark.parametrize(("limit", "size"), [("ROWS", 4), ("COLUMNS", 4), ("CELLS", 16)])
def test_limits_hold_to_the_cell(read, monkeypatch, limit, size):
    monkeypatch.setattr(limits, f"MOST_{limit}", size)
    assert read(CLEAN) == VALUES
    monkeypatch.setattr(limits, f"MOST_{limit}", size - 1)
    with pytest.raises(FileError, match=f"limit is {size - 1} {limit.lower()}"):
        read(CLEAN)


def test_text_named_as_a_workbook_is_read_as_text(tmp_path, listed):
    (tmp_path / "export.xls").write_text(CLEAN.replace(",", "\t"), encoding="utf-16")
    assert listed(tk.read_table(tmp_path / "export.xls")) == VALUES
