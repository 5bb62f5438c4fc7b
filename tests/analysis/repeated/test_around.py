"""Repeated measures from the command line, from a spec, in a report and in a simulation."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import trialkit as tk
from tests.analysis.repeated.trials import LONG, MODEL, WEEKS, fit, long, wide
from tests.reporting.test_report import HOSTILE, Page
from trialkit.reporting.result_plots import same_question

FLAGS = (
    "--treatment arm --control control --strata site --covariates age --covariates-by-visit base"
)
OF_LONG = "long.csv --outcome y --patient patient --visit week"
SPEC = """
[analysis]
outcome = "y"
visit = "week"
control = "control"
covariates_by_visit = ["base"]

[supporting.jump]
missing_outcome = "jump-to-reference"

[supporting.complete]
endpoint = "ancova"
where = { week = 12 }
missing_outcome = "drop"
"""


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = long().assign(why="left")
    data.to_csv("long.csv", index=False)
    wide(data).to_csv("wide.csv", index=False)
    return data


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("wide.csv --outcomes 2,4,8,12 --variance sandwich", {"variance": "sandwich"}),
        (
            f"{OF_LONG} --visits 2,8,12 --primary-visit 8 --covariance ar1 --covariance-by-arm",
            {"visits": [2, 8, 12], "primary_visit": 8}
            | {"covariance": "ar1", "covariance_by_arm": True},
        ),
        (
            f"{OF_LONG} --reference dose1 --intercurrent-event why "
            "--strategies left=copy-increments",
            {"missing_outcome": "copy-increments", "reference": "dose1"},
        ),
    ],
)
def test_flags_give_the_librarys_result(cli, data, flags, options):
    found = json.loads(cli("analyze", *f"{flags} {FLAGS} --format json".split()).out)
    expected = fit(data, **options)
    for table in ("contrasts", "visits"):
        figures = pd.DataFrame(found[table])[["estimate", "se"]]
        np.testing.assert_allclose(figures, getattr(expected, table)[["estimate", "se"]])


def test_a_report_from_a_ledger_counts_everyone_who_was_randomized(data):
    design = tk.StratifiedBlock(arms=["control", HOSTILE])
    patients = data["patient"].unique().astype(str).tolist()
    with tk.Ledger.create("trial.db", design) as ledger:
        arms = pd.Series({it: ledger.enroll(it, {}).arm for it in patients})
        ledger.mark(patients[0], "withdrawn", reason="moved")
    # The first patient has a baseline value and no outcome.
    data.loc[data["patient"].astype(str) == patients[0], "y"] = np.nan
    data.drop(columns="arm").to_csv("long.csv", index=False)
    Path("trial.toml").write_text(SPEC)
    run = tk.run_spec("trial.toml", "long.csv", ledger="trial.db", id_column="patient")
    run.write_report("report.html")

    page = Page(Path("report.html"))
    text = " ".join(page.text.split())
    assert "script" not in {tag for tag, _ in page.tags}
    order = ["control", HOSTILE]
    allocated = arms.value_counts()[order].to_numpy()
    first = np.array([it == arms.iloc[0] for it in order], dtype=int)
    seen = data.query("week == 12").dropna(subset="y")["patient"].astype(str)
    missing = allocated - arms[seen].value_counts()[order].to_numpy()
    for expected in (
        f"Randomized: {len(patients)}",
        "Allocated {} {}".format(*allocated),
        "of whom withdrawn {} {}".format(*first),
        "Analyzed {} {}".format(*allocated - first),
        "12 " + " ".join(f"{it} ({it / n:.0%})" for it, n in zip(missing, allocated, strict=True)),
        "Missing outcomes were assumed to be missing at random",
        "jumped to the means of the control",
    ):
        assert expected in text
    captions = " ".join(it["alt"] for tag, it in page.tags if tag == "img")
    assert re.search("flow.*means by visit", captions, re.IGNORECASE)


def test_the_plots_draw_the_results_own_figures(data):
    primary, jump = fit(data), fit(data, missing_outcome="jump-to-reference")
    drawn = np.concatenate([it.get_ydata() for it in tk.plot_visits(primary).axes[0].lines])
    means = primary.visit_means.loc[WEEKS, "mean"]
    assert np.isclose(drawn[:, None].astype(float), means).any(axis=0).all()
    axes = tk.plot_sensitivity(primary, {"jump": jump}).axes[0]
    drawn = np.concatenate([np.ravel(it.get_xdata()) for it in axes.lines]).astype(float)
    estimates = np.concatenate([it.contrasts["estimate"] for it in (primary, jump)])
    assert np.isclose(drawn[:, None], estimates).any(axis=0).all()


def half_miss_the_last(n, rng):
    """Two visits with variance 1 and correlation 0.6, and an effect of 0.5 at the second."""
    noise = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (n, 1))
    mask = np.zeros((n, 2, 2), dtype=bool)
    mask[:, :, 1] = rng.random((n, 1)) < 0.5
    return {"y": np.ma.masked_array(noise + np.array([[0, 0], [0.2, 0.5]]), mask)}


def test_simulation_and_sample_size_allow_for_dropout_as_the_formula_does():
    plan = half_miss_the_last, tk.StratifiedBlock(), tk.RepeatedAnalysis(**LONG)
    # The part that the first visit predicts is seen in everyone, and the rest in a half.
    variance = 4 * (0.6**2 + (1 - 0.6**2) / 0.5)
    study = tk.simulate(plan[0], 2000, *plan[1:], replications=10, seed=1).summary.iloc[0]
    assert study["mean_se"] == pytest.approx(np.sqrt(variance / 2000), rel=0.02)  # 3 MCSE
    found = tk.sample_size(*plan, replications=100, seed=1).iloc[0]
    assert abs(found["n"] - variance * (1.96 + 0.8416) ** 2 / 0.5**2) < 3 * found["n_mcse"]


def test_a_population_from_a_trial_has_its_precision_and_the_effect_asked_for(data):
    analysis, real = tk.RepeatedAnalysis(**LONG | MODEL), fit(data)
    population = tk.population_from_trial(data, analysis, effect=2)
    design = tk.StratifiedBlock(arms=real.arms.index.tolist(), factors=["site"])
    study = tk.simulate(
        population, 3 * real.arms["n"].sum(), design, analysis, replications=10, seed=1
    )
    assert study.replications["truth"].to_numpy() == pytest.approx(2, abs=0.02)
    expected = real.contrasts["se"].mean() / np.sqrt(3)
    assert study.summary["mean_se"].mean() == pytest.approx(expected, rel=0.15)


def test_at_the_tipping_shift_the_completed_outcomes_give_the_estimate(data):
    analysis = tk.RepeatedAnalysis(**LONG | MODEL, missing_outcome="jump-to-reference")
    point = tk.tipping_point(analysis, data).points.iloc[0]
    table = wide(data).set_index("patient")
    moved = (table["arm"] == point["shifted"]) & table[12].isna()
    table["y"] = analysis.fit(data).completed[12] + point["shift"] * moved
    options = MODEL | {"covariates": ["base", "age"], "adjuster": tk.GLM()}
    del options["covariates_by_visit"]
    direct = tk.Analysis(outcome="y", treatment="arm", **options).fit(table)
    assert direct.contrasts.loc[point["arm"], "estimate"] == pytest.approx(point["estimate"])
    there = tk.tipping_point(analysis, data, shifts={point["shifted"]: [point["shift"]]}).grid
    assert there["p_value"].iloc[0] == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("rule", "more"),
    [
        ("doubly-robust", {"auxiliary": ["well_2", "well_4"]}),
        ("worst-case", {"event_is": "success"}),
        ("drop", {}),
    ],
)
def test_one_visit_of_a_long_table_is_its_column_in_a_wide_one(cli, data, rule, more):
    cut = data.query("week == 8")["y"].median()
    data = data.dropna(subset="y").assign(well=lambda it: np.where(it["y"] < cut, "yes", "no"))
    data.to_csv("long.csv", index=False)
    table = tk.widen(data, patient="patient", visit="week", columns="well")
    trial = {"treatment": "arm", "control": "control", "missing_outcome": rule}
    expected = tk.Analysis(outcome="well_8", **trial, **more).fit(table).contrasts
    flags = "--outcome well --patient patient --visit week --primary-visit 8 --treatment arm "
    flags += f"--control control --missing-outcome {rule}"
    flags += " --event-is success" * ("event_is" in more)
    found = json.loads(cli("analyze", "long.csv", *flags.split(), "--format", "json").out)
    figures = ["estimate", "se"]
    np.testing.assert_allclose(pd.DataFrame(found["contrasts"])[figures], expected[figures])
    assert tk.analysis_from_dict(found["specification"]).visit == "week"


@pytest.mark.parametrize(
    ("file", "layout"),
    [
        ("long.csv", 'outcome = "y"\nvisit = "week"\npatient = "patient"'),
        ("wide.csv", 'outcome = ["2", "4", "8", "12"]'),
    ],
)
def test_a_spec_sets_other_rules_and_a_tipping_point_beside_the_mixed_model(data, file, layout):
    Path("trial.toml").write_text(
        f'[analysis]\n{layout}\ntreatment = "arm"\ncontrol = "control"\n'
        'covariates_by_visit = ["base"]\n[supporting.robust]\nmissing_outcome = "doubly-robust"\n'
        '[supporting.complete]\nmissing_outcome = "drop"\n'
        '[tipping_point]\nof = "robust"\nshifts = [0, 2]'
    )
    run, table = tk.run_spec("trial.toml", file), tk.read_table("wide.csv")
    trial = {"outcome": "12", "treatment": "arm", "control": "control", "covariates": "base"}
    robust = tk.Analysis(**trial, missing_outcome="doubly-robust", auxiliary=["2", "4", "8"])
    complete = tk.Analysis(**trial, missing_outcome="drop")
    for name, analysis in {"robust": robust, "complete": complete}.items():
        pd.testing.assert_frame_equal(run.supporting[name].contrasts, analysis.fit(table).contrasts)
    expected = tk.tipping_point(robust, table, shifts=[0, 2])
    pd.testing.assert_frame_equal(run.tipping_point.grid, expected.grid)
    assert len(run.to_dict()["tipping_point"]["points"]) == 4
    run.write_report("report.html")
    page = Page(Path("report.html"))
    assert "Supporting analysis: robust, with its imputed outcomes shifted" in page.text
    assert "Sensitivity analyses" in page.text
    assert all(same_question(run.primary, it) for it in run.supporting.values())


def test_the_randomization_test_refits_the_mixed_model(data):
    data = data.assign(y=data["y"] + 9 * (data["arm"] == "dose1"))
    design = tk.SimpleRandomization(arms=["control", "dose1", "dose2"])
    analysis = tk.RepeatedAnalysis(**LONG | MODEL)
    test = tk.randomization_test(design, analysis, data, replications=19, seed=1)
    contrasts = analysis.fit(data).contrasts
    assert abs(test.statistic) == pytest.approx(
        (contrasts["estimate"] / contrasts["se"]).abs().max()
    )
    assert (test.p_value, test.undefined) == (1 / 20, 0)


def test_a_simulation_takes_one_visit_of_a_population():
    analysis = tk.Analysis(**LONG, missing_outcome="doubly-robust")
    study = tk.simulate(
        half_miss_the_last, 2000, tk.StratifiedBlock(), analysis, replications=10, seed=1
    )
    variance = 4 * (0.6**2 + (1 - 0.6**2) / 0.5)
    assert study.summary["truth"].item() == pytest.approx(0.5)
    assert study.summary["mean_se"].item() == pytest.approx(np.sqrt(variance / 2000), rel=0.02)
