"""Visits as real exports have them, and variations on a primary analysis of them."""

import numpy as np
import pandas as pd
import pytest

import trialkit as tk
from tests.analysis.repeated.trials import LONG, MODEL, WEEKS, figures, fit, long
from trialkit.analysis.saving import vary

JUMP = {"missing_outcome": "jump-to-reference"}
EVENTS = {"intercurrent_event": "why", "strategies": {"left": "copy-reference"}}
WIDE = {"outcome": ["a2", "a4", "a8"], "primary_visit": "a4"}


@pytest.fixture(scope="module")
def data():
    return long().assign(why="left")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (tk.RepeatedAnalysis, {}),
        (tk.RepeatedAnalysis, JUMP),
        (tk.Analysis, {"missing_outcome": "doubly-robust"}),
    ],
)
@pytest.mark.parametrize("has_other_rows", [False, True])
def test_selecting_a_measurement_loses_no_patient(data, kind, options, has_other_rows):
    patients = data.groupby("patient", as_index=False)[["arm", "site"]].first()
    patients["planned"] = patients["patient"] != 1
    scores = data.query("patient > 6")[["patient", "week", "y"]].assign(measure="score")
    others = data[["patient", "week"]].assign(y=5.0, measure="weight")[: len(data) * has_other_rows]
    trial = LONG | {"control": "control"} | options
    whole, selected = (
        tk.join_patients(it, patients, patient="patient", unmatched="keep")
        for it in (scores, pd.concat([scores, others], ignore_index=True))
    )
    expected = kind(**trial).fit(whole.query("planned"))
    found = kind(**trial, where={"measure": "score", "planned": True}).fit(selected)
    assert found.arms[["n", "dropped"]].sum().sum() == len(patients) - 1
    pd.testing.assert_frame_equal(found.contrasts, expected.contrasts)


def test_an_unscheduled_last_visit_is_doubted(data):
    late = data.query("week == 2 and patient <= 30").assign(
        week=99, y=lambda it: it["y"] + it["age"] % 7
    )
    with pytest.warns(tk.TrialkitWarning, match="It may be an unscheduled one"):
        fit(pd.concat([data, late]))
    assert not fit(pd.concat([data, late]), visits=WEEKS).warnings


def test_baseline_rows_are_named_as_the_fault(data):
    first = data.drop_duplicates("patient").assign(week=0, y=lambda it: it["base"])
    with pytest.raises(tk.TrialkitError, match="If that visit is baseline, list the later ones"):
        fit(pd.concat([first, data]))


def test_an_event_at_a_visit_that_is_left_out_starts_at_the_next(data):
    options = {"visits": [2, 4, 12], "intercurrent_visit": "when"} | JUMP
    when = data["patient"] % 4 == 0
    skipped, following = (
        fit(data.assign(when=np.where(when, it, np.nan)), **options) for it in (8, 12)
    )
    np.testing.assert_allclose(figures(skipped), figures(following))


def test_one_rule_for_all_events_is_never_ignored(data):
    named = data.assign(why="CR")
    found = fit(named, intercurrent_event="why", **JUMP)
    np.testing.assert_allclose(figures(found), figures(fit(data, **JUMP)))
    with pytest.raises(tk.TrialkitError, match="Give one of the two"):
        fit(data, **EVENTS | JUMP)


@pytest.mark.parametrize(
    ("primary", "changes", "expected"),
    [
        (LONG | EVENTS, JUMP, JUMP | {"strategies": None, "intercurrent_event": "why"}),
        (LONG | EVENTS, {"missing_outcome": "at-random"}, {"intercurrent_event": None}),
        (LONG | JUMP, EVENTS, {"missing_outcome": "at-random"}),
        (LONG | {"variance": "sandwich"}, {"outcome": "z"}, {"variance": "sandwich"}),
        (WIDE, {"outcome": ["b2", "b4", "b8"]}, {"primary_visit": "b4"}),
        (WIDE, {"missing_outcome": "doubly-robust"}, {"outcome": "a4", "auxiliary": ("a2",)}),
        (WIDE, {"missing_outcome": "drop", "primary_visit": "a8"}, {"outcome": "a8"}),
        (LONG, {"missing_outcome": "drop"}, {"visit": "week", "covariates": ("base", "age")}),
        (LONG, {"endpoint": "ancova"}, {"visit": None, "covariates": ("base", "age")}),
    ],
)
def test_what_a_variation_keeps(primary, changes, expected):
    analysis = tk.analysis_from_dict(vary({"treatment": "arm"} | MODEL | primary, changes))
    assert {name: getattr(analysis, name) for name in expected} == expected


def test_a_tipping_point_that_starts_on_the_other_side_says_so(data):
    analysis = tk.RepeatedAnalysis(**LONG | MODEL)
    mixed, imputed = (
        fit(data, variance=it).contrasts["ci_low"].iloc[0] for it in ("kenward-roger", "jackknife")
    )
    between = tk.RepeatedAnalysis(**LONG | MODEL, null=(mixed + imputed) / 2)
    assert not tk.tipping_point(analysis, data, shifts=[0]).warnings
    with pytest.warns(tk.TrialkitWarning, match="another conclusion than the mixed model"):
        tk.tipping_point(between, data, shifts=[0])
