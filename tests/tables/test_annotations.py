import pandas as pd
import pyreadstat
import pytest

import trialkit as tk
from trialkit.tables.annotations import annotate, blanked, carry_over, title, title_of


@pytest.mark.parametrize("kind", ["sav", "dta", "xport"])
def test_variable_labels_are_read(tmp_path, kind):
    path = tmp_path / f"data.{kind}"
    write = getattr(pyreadstat, f"write_{kind}")
    write(pd.DataFrame({"wt": [61.5], "y": [1]}), path, column_labels={"wt": "Weight  (kg)"})
    frame = tk.read_table(path)
    assert [title_of(frame, name) for name in ("wt", "WT", "y")] == [*["Weight (kg)"] * 2, None]


def test_a_unit_is_given_once():
    assert title("x", "Weight (kg)", "kg") == "Weight (kg)"
    assert title("x", "Weight in grams", "g") == "Weight in grams (g)"
    assert title("x", "Vitamin d", "d") == "Vitamin d (d)"


def test_annotations_survive_pandas(tmp_path):
    frame = annotate(pd.DataFrame({"y": [1, 2]}), titles={"y": "Größe"}, blanks={"y": 3})
    frame.to_parquet(tmp_path / "a.parquet")
    for derived in (
        frame[frame.y > 1],
        pd.concat([frame, frame]),
        pd.read_parquet(tmp_path / "a.parquet"),
    ):
        assert (title_of(derived, "y"), blanked(derived, "y")) == ("Größe", 3)
    # They are shared and not copied, or each step on a wide frame would take as long as all.
    assert frame["y"].attrs["trialkit"] is frame.attrs["trialkit"]


def test_a_joined_frame_takes_each_column_from_its_first_source():
    left = annotate(pd.DataFrame({"id": [1], "y": [2]}), titles={"y": "Score"})
    right = annotate(pd.DataFrame({"id": [1], "x": [3]}), blanks={"id": 1, "x": 2})
    joined = carry_over(left.merge(right), left, right)
    assert (title_of(joined, "y"), blanked(joined, "x"), blanked(joined, "id")) == ("Score", 2, 0)
