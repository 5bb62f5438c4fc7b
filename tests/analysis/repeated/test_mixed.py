"""The mixed model, against nlme and against its formulas written with whole matrices."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg

import trialkit as tk
from tests.analysis.repeated.trials import REFERENCE, WEEKS, figures, fit, long, wide

GLS = json.loads((REFERENCE / "repeated.json").read_text())


@pytest.fixture
def data():
    return long()


@pytest.mark.parametrize("structure", GLS)
def test_every_structure_agrees_with_gls(data, structure):
    found = fit(data, covariance=structure, variance="satterthwaite").visits
    for column, expected in GLS[structure].items():
        # gls differentiates numerically, and so stops short.
        assert found[column].tolist() == pytest.approx(expected, abs=1e-4, rel=0)


@pytest.mark.parametrize(
    ("by_arm", "structure"), [(False, "unstructured"), (True, "unstructured"), (True, "toeplitz")]
)
def test_the_formulas_with_whole_matrices(data, by_arm, structure):
    data = data[(data["arm"] != "dose2") & (data["week"] < 12)]
    options = {"covariance_by_arm": by_arm, "covariance": structure}
    results = {it: fit(data, variance=it, **options) for it in ("kenward-roger", "sandwich")}
    visit, treated = np.searchsorted(WEEKS, data["week"]), (data["arm"] == "dose1").to_numpy()
    at = np.eye(3)[visit]
    x = np.column_stack(
        [
            at * treated[:, None],
            at,
            at * data[["base"]].to_numpy(),
            data["age"],
            data["site"] == "west",
        ]
    ).astype(float)
    y, block = data["y"].to_numpy(), treated * int(by_arm)
    same = data["patient"].to_numpy() == data[["patient"]].to_numpy()
    sigma = results["sandwich"].visit_covariance.to_numpy().reshape(-1, 3, 3)
    inverse = linalg.inv(same * sigma[block[:, None], visit[:, None], visit[None]])
    entry = abs(visit[:, None] - visit)
    if structure == "unstructured":
        entry = 3 * np.minimum.outer(visit, visit) + np.maximum.outer(visit, visit)
    moves = [
        1.0 * (same & (entry == it) & (block == own))
        for own in set(block)
        for it in np.unique(entry)
    ]

    phi = linalg.inv(x.T @ inverse @ x)
    p = inverse - inverse @ x @ phi @ x.T @ inverse
    assert [y @ p @ d @ p @ y - np.trace(p @ d) for d in moves] == pytest.approx(
        [0] * len(moves), abs=1e-7
    )
    pd_, left = [p @ d for d in moves], [x.T @ inverse @ d for d in moves]
    w = linalg.inv([[y @ i @ (j @ (p @ y)) - (i * j.T).sum() / 2 for j in pd_] for i in pd_])
    a = [it @ inverse @ x for it in left]
    total = sum(
        w[i, j] * (left[i] @ inverse @ left[j].T - a[i] @ phi @ a[j])
        for i, j in np.ndindex(w.shape)
    )
    beta, last = phi @ x.T @ inverse @ y, np.eye(len(phi))[2]
    pulls = pd.DataFrame(x * (p @ y)[:, None]).groupby(data["patient"].to_numpy()).sum().to_numpy()
    average = np.eye(len(phi))[:3].mean(axis=0)
    for row, table in ((last, "contrasts"), (average, "average")):
        g = np.array([row @ phi @ it @ phi @ row for it in a])
        df = 2 * (row @ phi @ row) ** 2 / (g @ w @ g)
        expected = [row @ beta, np.sqrt(row @ (phi + 2 * phi @ total @ phi) @ row), df]
        found = getattr(results["kenward-roger"], table)[["estimate", "se", "df"]].iloc[0]
        assert found.tolist() == pytest.approx(expected, rel=1e-6)
        sandwich = getattr(results["sandwich"], table)["se"].item()
        assert sandwich == pytest.approx(linalg.norm(pulls @ phi @ row), rel=1e-6)


def test_with_no_gaps_the_last_visit_is_ancova(data):
    complete = data[data.groupby("patient")["y"].transform("size") == 4]
    result = fit(complete, strata=[], covariates=[], covariates_by_visit=["base", "age", "site"])
    ancova = smf.ols("y ~ arm + base + age + site", complete[complete["week"] == 12]).fit()
    rows = ["arm[T.dose1]", "arm[T.dose2]"]
    expected = np.column_stack([ancova.params[rows], ancova.bse[rows], ancova.pvalues[rows]])
    assert result.contrasts[["estimate", "se", "p_value"]].to_numpy() == pytest.approx(expected)
    assert result.joint_test.p_value == pytest.approx(ancova.f_test(rows).pvalue)


@pytest.mark.parametrize(
    "options", [{}, {"covariance": "heterogeneous-ar1"}, {"missing_outcome": "copy-increments"}]
)
@pytest.mark.parametrize("unit", [1e-8, 1e9])
def test_rows_names_and_units_change_nothing(data, unit, options):
    names = {2: "Day 14", 4: "Week 4", 8: "week 8", 12: "Month 3"}
    other = data.assign(
        week=data["week"].map(names), y=unit * (data["y"] + 1000), age=data["age"] * 1e6
    )
    found = fit(other.sample(frac=1, random_state=0), **options)
    assert figures(found) == pytest.approx(
        figures(fit(data, **options)) * [unit, unit, 1], rel=1e-6, abs=0
    )
    assert found.visits.index.unique("visit").tolist() == list(names.values())


def test_a_missed_visit_may_be_a_blank_an_absent_row_or_a_gap_in_a_wide_table(data):
    table = wide(data).rename(columns=lambda it: f"y{it}" if it in WEEKS else it)
    columns = [f"y{it}" for it in WEEKS]
    blanks = table.melt(table.columns[:5], columns, "week", "y")
    expected = figures(fit(data))
    assert figures(fit(blanks)) == pytest.approx(expected)
    assert figures(fit(table, outcome=columns, visit=None, patient=None)) == pytest.approx(expected)


def test_visits_take_the_order_given_and_any_can_be_primary(data):
    named = data.assign(week=data["week"].map({2: "early", 4: "soon", 8: "later", 12: "end"}))
    with pytest.raises(tk.TrialkitError, match="no plain order"):
        fit(named)
    result = fit(named, visits=["early", "soon", "later"], primary_visit="SOON")
    expected = fit(data[data["week"] < 12])
    assert figures(result) == pytest.approx(figures(expected))
    assert result.contrasts["se"].tolist() == pytest.approx(expected.visits.loc[4, "se"].tolist())
    assert "not listed: 'end'" in result.notes[0]
    average = fit(data, primary_visit="average")
    by_hand = average.visits["estimate"].groupby("arm").mean()
    assert average.contrasts["estimate"].tolist() == pytest.approx(by_hand.tolist())


def test_patients_with_no_outcome_are_counted(data):
    result = fit(data.assign(y=data["y"].mask(data["patient"].isin([1, 2, 5]))))
    assert result.arms["dropped"].tolist() == [1, 2, 0]
    assert figures(result) == pytest.approx(figures(fit(data[~data["patient"].isin([1, 2, 5])])))


def test_it_falls_back_only_where_the_specification_says(data):
    apart = data[~((data["week"] == 2) & data["patient"].isin(data.query("week == 12")["patient"]))]
    with pytest.raises(tk.TrialkitError, match="no patient was seen at both the visits 2 and 12"):
        fit(apart)
    with pytest.warns(tk.TrialkitWarning, match="2 and 12.*toeplitz.*The ar1 one was used"):
        result = fit(apart, covariance=["unstructured", "toeplitz", "ar1"])
    assert figures(result) == pytest.approx(figures(fit(apart, covariance="ar1")))
    assert "ar1 covariance" in result.method


def test_the_specification_survives_json(data):
    result = fit(data, covariance=["unstructured", "ar1"], primary_visit=8)
    saved = json.loads(result.to_json())
    assert tk.analysis_from_dict(saved["specification"]) == result.analysis
    assert [row["visit"] for row in saved["visits"]] == np.repeat(WEEKS, 2).tolist()


def at_row(column, value, row=1):
    return lambda data: data.assign(**{column: data[column].mask(data.index == row, value)})


def copied_visit(data):
    table = wide(data).dropna(subset=[8])
    table[12] = 2 * table[8]
    return table.melt(table.columns[:5], WEEKS, "week", "y")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (at_row("week", 2), {}, "Patient 1 is at the visit 2 more than once, in rows 0, 1"),
        (at_row("arm", "dose1"), {}, r"'arm' must be the same .*\(1\)"),
        (at_row("base", 3), {}, r"'base' must be the same .*\(1\)"),
        (at_row("week", None), {}, "visit 'week' is missing in row 1"),
        (
            lambda it: it.query("week < 12 or arm != 'dose1'"),
            {},
            "'dose1' has no outcome to fit at the visit 12",
        ),
        (lambda it: it.assign(y=it["y"] * (it["week"] > 2)), {}, "at the visit 2 is the same"),
        (
            lambda it: it.assign(y=it["y"].mask(it["week"] == 2, it["base"])),
            {},
            "repeats the outcome at 2",
        ),
        (
            lambda it: it[(it["week"] < 12) | (it.groupby(["arm", "week"]).cumcount() < 2)],
            {},
            r"Only \d patients had an outcome at",
        ),
        (copied_visit, {"covariates": [], "strata": []}, "all but determined"),
        (lambda it: it.query("week == 2"), {}, "two visits or more"),
        (lambda it: it, {"primary_visit": 13}, "13 is not a visit"),
        (lambda it: it, {"visits": [2, 4, 9]}, "9 is not a visit"),
        (lambda it: it, {"patient": None}, "a row for each visit"),
        (lambda it: it, {"adjuster": "lasso"}, "only with imputation"),
        (lambda it: it, {"reference": "dose1"}, "only with another"),
        (lambda it: it, {"missing_outcome": "drop"}, "Unknown missing_outcome"),
        (
            lambda it: it,
            {"missing_outcome": "copy-reference", "variance": "sandwich"},
            "own estimate",
        ),
        (lambda it: it, {"covariance": "ar"}, "Did you mean 'ar1'"),
    ],
)
def test_what_cannot_be_fitted_is_explained(data, change, options, message):
    with pytest.raises(tk.TrialkitError, match=message):
        fit(change(data), **options)
