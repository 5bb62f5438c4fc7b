"""An endpoint from outside the package works everywhere, and every endpoint obeys the laws."""

import json
import re
import sys
import types
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy import stats

import trialkit as tk
from tests.analysis.strategies import X, quietly, trial
from trialkit.analysis.saving import vary

MANUAL = Path(__file__).parents[3] / "docs" / "extending.md"
TRIAL = {"treatment": "arm", "control": 0}
SPEC = """
[design]
name = "stratified-block"
factors = ["site"]
arms = [0, 1]

[analysis]
endpoint = { name = "geometric-mean", outcome = "titre", floor = 0.5 }
treatment = "arm"
covariates = ["x1"]

[supporting.higher]
floor = 2
"""


@pytest.fixture(scope="module")
def geometric_mean():
    """The manual's own example."""
    blocks = re.findall(r"```python\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
    module = sys.modules["outside"] = types.ModuleType("outside")
    vars(module).update(tk=tk, attrs=attrs, np=np)
    exec(next(it for it in blocks if "class GeometricMean" in it), vars(module))
    return module.GeometricMean


@pytest.fixture
def data():
    table, rng = trial(), np.random.default_rng(1)
    status = rng.choice(3, len(table), p=[0.2, 0.6, 0.2])
    return table.assign(
        titre=np.exp(table["y"] / 3),
        t=np.ceil(10 * rng.exponential(np.exp(-0.3 * table["x1"]))),
        status=status,
        e=1 * (status == 1),
    )


def test_it_fits_prints_and_saves(geometric_mean, data):
    analysis = tk.Analysis(endpoint=geometric_mean(outcome="titre", floor=0.5), **TRIAL)
    result = analysis.fit(data)
    logs = [np.log(data.loc[data["arm"] == arm, "titre"].clip(0.5)) for arm in (1, 0)]
    assert result.estimate == pytest.approx(np.exp(logs[0].mean() - logs[1].mean()))
    assert result.p_value == pytest.approx(stats.ttest_ind(*logs, equal_var=False).pvalue)
    assert "Ratio of geometric means" in str(result)
    assert tk.analysis_from_dict(json.loads(result.to_json())["specification"]) == analysis


def test_it_runs_from_a_spec_and_from_flags(geometric_mean, data, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index=False)
    Path("trial.toml").write_text(SPEC)

    def run(command):
        done = cli("analyze", "data.csv", *command.split(), "--format", "json")
        assert done.code == 0, done.err
        return json.loads(done.out)

    found = run("--spec trial.toml --randomization-test 99 --report report.html")
    flags = "--endpoint geometric-mean --outcome titre --treatment arm --covariates x1"
    assert run(f"{flags} --endpoint-option floor=0.5")["contrasts"] == found["contrasts"]
    higher = run(f"{flags} --endpoint-option floor=2")["contrasts"]
    assert higher == found["supporting"]["higher"]["contrasts"] != found["contrasts"]
    assert found["randomization_test"]["p_value"] == 0.01
    assert "below 0.5 were raised" in Path("report.html").read_text(encoding="utf-8")


def test_it_is_simulated_and_sized(geometric_mean):
    def draw(n, rng):
        return {"titre": np.exp(5 + rng.normal(size=(n, 1)) + [0, 0.5])}

    analysis = tk.Analysis(endpoint=geometric_mean(outcome="titre"), treatment="arm")
    study = tk.simulate(draw, 60, tk.StratifiedBlock(), analysis, replications=20, seed=1)
    assert study.summary["truth"].item() == pytest.approx(np.exp(0.5))
    size = tk.sample_size(draw, tk.StratifiedBlock(), analysis, replications=200, seed=1).iloc[0]
    assert abs(size["n"] - 128) < 4 * size["n_mcse"]  # the t-test's, for half a standard deviation


ENDPOINTS = [
    {"name": "rate", "outcome": "status", "follow_up": "t"},
    {"name": "hazard-ratio", "time": "t", "event": "e", "ties": "efron"},
    {"name": "restricted-mean", "time": "t", "event": "e", "horizon": 9},
    {"name": "risk-at", "time": "t", "event": "status", "horizon": 9}
    | {"event_value": 1, "competing": [2]},
]
QUICK = {"folds": 3, "lam": 0.02}
ADJUSTERS = [
    tk.OLS(by_stratum=True),
    tk.GLM(interactions=True),
    tk.Lasso(),
    *(kind(**QUICK) for kind in (tk.Ridge, tk.ElasticNet, tk.AdaptiveLasso, tk.PostLasso)),
    tk.CrossFit("LinearRegression", folds=2),
    tk.LinearLearner("LinearRegression"),
]


@pytest.mark.parametrize("description", ENDPOINTS, ids=lambda it: it["name"])
def test_every_endpoint_obeys_the_laws_under_every_adjuster(description, data):
    endpoint = tk.Analysis(endpoint=description, **TRIAL).endpoint
    tk.check_endpoint(endpoint, data)
    for adjuster in ADJUSTERS:
        tk.check_endpoint(endpoint, data, adjuster=adjuster, skip=["jackknife", "repeat"])


@attrs.frozen
class Faulty(tk.ScoreEndpoint):
    fault: str

    def columns(self):
        return {"outcome": "y"}

    def scores(self, measured, arm, stratum):
        y = measured["outcome"]
        if self.fault == "in place":
            y -= 1
        means = (np.bincount(arm, y) / np.bincount(arm))[arm]
        faults = {"half": (means + y) / 2, "order": y + y[0] * arm, "shape": y[1:]}
        return faults.get(self.fault, np.where(y > 0, y, np.nan) if self.fault == "nan" else y)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("in place", "changes the arrays"),
        ("half", "leaving out one patient"),
        ("order", "shuffle-rows"),
        ("shape", "one per patient"),
        ("nan", "no finite score for a patient with 'y' = -"),
    ],
)
def test_the_check_finds_faults(data, fault, message):
    with pytest.raises(tk.TrialkitError, match=message):
        tk.check_endpoint(Faulty(fault), data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrast": "odds-ratio"}, "Unknown contrast"),
        ({"contrast": "log-difference"}, "Unknown contrast"),
        ({"outcome": "y"}, "names its own columns"),
        ({"event_value": 1}, "names its own columns"),
        ({"patient": "id", "per_patient": "sum"}, "cannot be combined"),
        ({"covariates": ["t"]}, "is the time"),
        ({"endpoint": "restricted"}, "Did you mean 'restricted-mean'"),
        ({"endpoint": tk.RestrictedMean}, "must be an endpoint"),
    ],
)
def test_options_that_an_endpoint_lacks_are_refused(options, message):
    with pytest.raises(tk.TrialkitError, match=message):
        tk.Analysis(**{"endpoint": ENDPOINTS[2], **TRIAL} | options)


def test_a_variation_with_another_endpoint_keeps_the_columns_and_drops_the_rest(data):
    primary = {"time": "t", "event": "e", "contrast": "hazard-ratio", "covariates": X, **TRIAL}
    mean = vary(primary, {"endpoint": "restricted-mean", "horizon": 9})
    assert tk.analysis_from_dict(mean) == tk.Analysis(endpoint=ENDPOINTS[2], covariates=X, **TRIAL)
    back = tk.analysis_from_dict(vary(mean, {"endpoint": "hazard-ratio"}))
    expected = tk.analysis_from_dict(primary | {"contrast": "log-hazard-ratio"})
    assert quietly(back.fit, data).estimate == expected.fit(data).estimate
