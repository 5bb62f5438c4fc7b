import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trialkit as tk
from trialkit.errors import DataError, TrialkitWarning
from trialkit.tables import frames
from trialkit.tables.parsing import columns


def table(cells, delimiter=";"):
    return "".join(f"{n}{delimiter}{cell}\n" for n, cell in [("n", "x"), *enumerate(cells)])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1", "1.0", "+2", "1e3", ".5", "−3", "\uff14"], [1, 1, 2, 1000, 0.5, -3, 4]),
        (["1", "NA", ".", "", " n/a ", "NaN", "#N/A", "NULL"], [1, *[None] * 7]),
        (["1,234.5", "2,345", "12,34,567"], [1234.5, 2345, 1234567]),
        (["1.234,5", "2.345", "1.234.567"], [1234.5, 2345, 1234567]),
        (["1 234,5", "2\u00a0345", "3\u202f456"], [1234.5, 2345, 3456]),
        (["1'234.5", "2’345"], [1234.5, 2345]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["1234.567", "1.234"], [1234.567, 1.234]),
        (["TRUE", "false", "NA"], [True, False, None]),
        (["WAHR", "FALSCH", ""], [True, False, None]),
        (["Vrai", "Faux"], ["Vrai", "Faux"]),
        (["1", ".a", ".Z", "._", "#NULL!", "#NV"], [1, *[None] * 5]),
        (["A", "#NULL!", "#NV"], ["A", None, None]),
        (['="007"', '"=""008"""', '=""'], ["007", "008", None]),
        (["007", "12"], ["007", "12"]),
        (["007", "12", ""], ["007", "12", None]),
        (["9007199254740993", "1"], ["9007199254740993", "1"]),
        (["NA", "None", "null", ""], ["NA", "None", "null", None]),
        (["NA", "NA"], ["NA", "NA"]),
        (["None", "1", "2"], ["None", "1", "2"]),
        (['"NA"', "1", "2"], ["NA", "1", "2"]),
        (['"NA"', '"EU"', "NA"], ["NA", "EU", None]),
        (['"NA"', '"1"', "NA"], ["NA", "1", None]),
        (['"a;b"', "NA"], ["a;b", "NA"]),
        (["A", "#N/A"], ["A", None]),
        (["<5", "1.234,5", "6,5", "NA"], ["<5", "1234.5", "6.5", "NA"]),
        (["a", "b", "c", "1,234"], ["a", "b", "c", "1,234"]),
        (["1_000", "12,34,5", "01.02.2024"], ["1_000", "12,34,5", "01.02.2024"]),
    ],
)
def test_cells_take_their_values(read, cells, values):
    assert read(table(cells))["x"] == values


def test_quotes_around_every_cell_do_not_make_na_a_label(read):
    assert read('"n","x"\n"1","2"\n"2","NA"\n')["x"] == [2, None]


def test_a_column_that_r_left_empty_is_missing(read):
    assert read('"id","x"\n"P1",NA\n"P2",NA\n')["x"] == [None, None]


def test_text_keeps_what_would_be_a_number_or_a_gap(read):
    cells = ["1.10", "1.1", "NA", "1,234"]
    assert read(table(cells), text=" X")["x"] == cells


@pytest.mark.parametrize(
    ("cell", "delimiter"), [("1.234", ";"), ("1,234", ";"), ("1.234", "\t"), ('"1,234"', ",")]
)
def test_a_mark_that_could_be_either_must_be_named(read, cell, delimiter):
    text = table(["5", cell], delimiter)
    with pytest.warns(TrialkitWarning, match=r"'x' .*\(row 3\) could be 1234 or 1\.234.*decimal="):
        found = read(text)
    assert found["n"] == [0, 1]
    for use in (frames.parse_numbers, frames.encode_levels):
        with pytest.raises(DataError, match=r"'x' has '1.234' in row 1.* option decimal"):
            use(pd.Series(found["x"], name="x"))
    for mark in ".,":
        assert read(text, decimal=mark)["x"] == [5, 1.234 if mark in cell else 1234]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("x,y\n1.234,2\n", 1.234),
        ('x,y\n"1,234",2.5\n', 1234),
        ("x;y\n1.234;2,5\n", 1234),
        ("x;y\n1,234;2,5\n", 1.234),
        ("x;y\n1.234;2.5\n", 1.234),
    ],
)
def test_the_rest_of_the_file_can_settle_the_mark(read, text, value):
    assert read(text)["x"] == [value]


@pytest.mark.parametrize(
    "text", ['x,y\n1.234,"1,2"\n', "x;y\n1,234;2.5\n", "x;version\n1.234;2.1\n950;2.1\n"]
)
def test_signs_that_disagree_do_not_settle_the_mark(read, text):
    with pytest.warns(TrialkitWarning, match="could be 1234 or"):
        assert "unclear" in read(text)["x"][0]


def test_one_slip_does_not_turn_decimals_into_thousands(read):
    within = table(["123.456", "234.567", '"212,5"'], ",")
    assert read(within)["x"] == ["123.456", "234.567", "212,5"]
    beside = "x\ty\n" + "1.234\t2\n" * 20 + "1.234\t2,5\n"
    for text in (within.replace(",", "\t").replace("212\t5", "212,5"), beside):
        with pytest.warns(TrialkitWarning, match="could be"):
            assert "unclear" in read(text)["x"][0]


def test_two_marks_in_one_file_give_a_warning(read):
    text = 'x,y\n1.5,"1,2"\n'
    with pytest.warns(tk.TrialkitWarning, match="'y' was read with decimal commas"):
        assert read(text) == {"x": [1.5], "y": [1.2]}
    assert read(text, decimal=".") == {"x": [1.5], "y": ["1,2"]}


@pytest.mark.parametrize(
    "cells",
    [
        ["1,5", "2,5", "<5"],
        ["1.5", "2.5", "3,5"],
        ["1,5", "2,5", "3.5"],
        ["1.5", "2.5", "1,234"],
        ["1,5", "2,5", "1.234"],
    ],
)
def test_a_stray_is_reported_only_when_its_column_is_used(tmp_path, cells):
    (tmp_path / "data.csv").write_text(table(cells))
    column = tk.read_table(tmp_path / "data.csv")["x"]
    assert frames.parse_numbers(column)[0][:2].tolist() == [1.5, 2.5]
    with pytest.raises(DataError, match=f"has '{cells[2]}.* in row 2"):
        frames.numeric_values(column, role="covariate")


@pytest.mark.parametrize("error", ["#REF!", "#BEZUG!", "#¡VALOR!"])
def test_a_spreadsheet_error_does_not_pass_for_a_label(read, error):
    with pytest.warns(tk.TrialkitWarning, match=f"{error} in column 'x', row 3"):
        read(table(["A", error, "B"]))


def test_codes_that_become_one_number_give_a_warning(read):
    with pytest.warns(TrialkitWarning, match=r'1.1 and 1.10 were read as one.*text=\["x"\]'):
        read(table(["1.1", "1.2", "1.10"], ","))
    assert read(table(["1.1", "1.05", "1.10"], ","))["x"] == [1.1, 1.05, 1.1]


def test_a_column_of_numbers_in_quotes_is_still_numbers(read):
    assert read(table(['"61.50"', '"70.25"', '"1,234.50"'], ","))["x"] == [61.5, 70.25, 1234.5]


@pytest.mark.parametrize("digits", [4, 12, 17])
@pytest.mark.parametrize("gap", ["", "NA"])
def test_a_long_column_is_rounded_as_python_rounds(read, digits, gap):
    values = np.random.default_rng(digits).uniform(-9, 9, 4000)
    cells = [f"{value:.{digits}f}" for value in values]
    found = read(table([gap, gap, *cells, gap], ","))["x"]
    assert found == [None, None, *map(float, cells), None]


@settings(max_examples=200)
@given(
    st.lists(
        st.from_regex(r'NA|"NA"|"1"|-?[015]{0,4}([.,][05]{1,4})?(e1)?', fullmatch=True),
        min_size=1,
        max_size=3,
    )
)
def test_the_short_cut_changes_no_result(read, cells):
    def outcome():
        try:
            return read(table(cells), header_row=1)
        except TrialkitWarning as error:
            return str(error)

    quick = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "_plain_numbers", lambda *_: None)
        patch.setattr(columns, "_are_padded_digits", lambda _: False)
        assert outcome() == quick
