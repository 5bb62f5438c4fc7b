import pandas as pd
import pytest

import trialkit as tk
from trialkit.tables.frames import encode_levels


def wide(text):
    return "".join(chr(ord(letter) + 0xFEE0) for letter in text)


@pytest.mark.parametrize(
    "pair",
    [
        ("North", "North."),
        ("North", wide("north")),
        ("1", wide("1")),
        ("St. Mary's", "St Mary’s"),
        ("North-East", "North East"),
        ("site_1", "Site-1"),
        ("No. 1", "No.1"),
        ("18-64", "18 – 64"),
        ("A-", "A−"),
        ("東京", "東京。"),
        ("North", "North\u200b"),
    ],
)
def test_lookalikes_are_named_and_kept_apart(pair):
    levels = encode_levels(pd.Series(pair, name="site"))
    assert levels.labels == pair
    assert "'site', levels that differ only by punctuation" in levels.merged


def test_marks_that_carry_meaning_draw_no_warning():
    labels = "A+ A- A A* <65 >=65 65 65+ 1.5 15 1-2 12 1/2 -1 1 .5 5 5% ER+/PR- ER-/PR+ ER/PR+ ? ."
    others = ["1 2", "dose -1", "dose 1", "dose .1", "कम", "काम"]
    assert encode_levels(pd.Series([*labels.split(), *others])).merged is None


@pytest.mark.parametrize("role", ["treatment", "strata", "covariates"])
def test_an_analysis_warns_in_every_role(role):
    sites = ["North", "North.", "South"] * 8
    frame = pd.DataFrame({"y": range(24), "arm": ["a", "b"] * 12, "site": sites})
    options = {"treatment": "arm", "control": "North" if role == "treatment" else "a", role: "site"}
    with pytest.warns(tk.TrialkitWarning, match=r"'North' and 'North\.'"):
        tk.Analysis(outcome="y", **options).fit(frame)


def test_a_design_warns_of_its_factors():
    with pytest.warns(tk.TrialkitWarning, match="kept apart"):
        tk.randomize(tk.Minimization(factors="g"), pd.DataFrame({"g": ["N", "N."]}), seed=1)
