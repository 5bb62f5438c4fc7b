"""Restricted means, risks at a time, and hazard ratios under any adjuster."""

import json

import numpy as np
import pandas as pd
import pytest

import trialkit as tk
from tests.analysis.strategies import X, analysis, assert_same, quietly, trial

TIMES = {"time": "t", "event": "e"}
TRIAL = {"treatment": "arm", "control": 0, "strata": ["site"], "covariates": X}


@pytest.fixture
def data():
    table, rng = trial(), np.random.default_rng(1)
    wait = np.ceil(10 * rng.exponential(np.exp(0.3 * table["arm"] - 0.6 * table["x1"])))
    status = rng.choice(3, len(table), p=[0.2, 0.6, 0.2])
    return table.assign(t=wait, status=status, e=1 * (status == 1), all=1)


def fit(data, endpoint, **options):
    return quietly(tk.Analysis(endpoint=endpoint, **TRIAL | options).fit, data)


def reference(shared, name):
    cases = json.loads((shared / "reference" / "endpoints.json").read_text())["cases"]
    case = next(it for it in cases if it["id"] == name)
    return pd.read_csv(shared / case["data"]), case["values"]


TRIALS = {
    "actg175": ("days", "cens", 1, "arms", 0, ["strat"], ["age", "cd40"]),
    "cgd": ("first", "infected", 1, "treat", 0, ["hos.cat"], ["age", "inherit"]),
    "pbc": ("time", "status", 2, "trt", 2, ["stage"], ["age", "bili", "albumin"]),
}


@pytest.mark.parametrize("name", TRIALS)
def test_public_trials_agree_with_r(shared, name):
    table, values = reference(shared, f"survival_{name}")
    time, event, code, treatment, control, strata, covariates = TRIALS[name]
    if name == "cgd":
        first = table["etime1"]
        table = table.assign(first=first.fillna(table["futime"]), infected=first.notna())
    times = {"time": time, "event": event, "event_value": code}
    trial = {"treatment": treatment, "control": control, "where": {treatment: [1, control]}}

    def result(kind, **options):
        endpoint = kind(horizon=values["tau"], **times)
        return tk.Analysis(endpoint=endpoint, variance="asymptotic", **trial, **options).fit(table)

    for kind, key, sign in ((tk.RestrictedMean, "rmst", 1), (tk.RiskAt, "survival", -1)):
        found, expected = result(kind), values[f"{key}_difference"]
        assert (sign * found.estimate, found.se) == pytest.approx(
            (expected["estimate"], expected["se"]), abs=1e-6, rel=0
        )
        found, expected = (
            result(kind, covariates=covariates),
            values["adjusted_on_influence_values"],
        )
        assert sign * found.estimate == pytest.approx(expected[key]["difference"], abs=1e-6, rel=0)
        assert found.se == pytest.approx(expected[key]["se"], rel=0.03)
    ratio, expected = result(tk.RestrictedMean, contrast="ratio"), values["rmst_ratio"]
    limits = ratio.contrasts[["estimate", "ci_low", "ci_high"]].iloc[0].tolist()
    assert limits == pytest.approx([expected["estimate"], *expected["ci"]], abs=1e-6, rel=0)
    medians = [
        [it or np.inf for it in values[arm]["median"]["log_log"]] for arm in ("control", "arm")
    ]
    assert ratio.arms[["median", "median_low", "median_high"]].to_numpy().tolist() == medians
    for kind, given in (("unstratified", []), ("stratified", strata)):
        found = tk.SurvivalAnalysis(ties="efron", strata=given, **times, **trial).fit(table)
        expected = values["cox"][kind]["efron"]
        assert (found.estimate, found.se) == pytest.approx(
            (expected["log_hr"], expected["se"]), abs=1e-6, rel=0
        )


@pytest.mark.parametrize("name", ["cif_pbc_death", "cif_pbc_transplant"])
def test_cumulative_incidence_agrees_with_r(shared, name):
    table, values = reference(shared, name)
    codes = {"event_value": values["cause"], "competing": [3 - values["cause"]]}
    risk = tk.RiskAt(time="time", event="status", horizon=values["tau"], **codes)
    found = tk.Analysis(endpoint=risk, treatment="trt", control=2, variance="asymptotic").fit(table)
    expected = np.array([[values[arm][it] for it in ("cif", "se")] for arm in ("control", "arm")])
    assert found.arms[["mean", "se"]].to_numpy() == pytest.approx(expected, abs=1e-8, rel=0)


@pytest.mark.parametrize("horizon", [3, 7.5, 1000])
@pytest.mark.parametrize("adjuster", ["none", "ols", "lasso"])
def test_without_censoring_a_restricted_mean_is_a_mean(data, horizon, adjuster):
    found = fit(data, tk.RestrictedMean(time="t", event="all", horizon=horizon), adjuster=adjuster)
    expected = analysis(adjuster=adjuster).fit(data.assign(y=np.minimum(data["t"], horizon)))
    assert_same(found, expected)
    pd.testing.assert_frame_equal(found.stratum_effects, expected.stratum_effects)


@pytest.mark.parametrize("contrast", ["difference", "risk-ratio", "odds-ratio"])
@pytest.mark.parametrize("adjuster", ["none", "lasso", tk.GLM(family="binomial")])
def test_without_censoring_a_risk_is_a_proportion(data, contrast, adjuster):
    data["status"] = data["status"].where((data["status"] > 0) | (data["t"] >= 7), 1)
    risk = tk.RiskAt(time="t", event="status", event_value=1, competing=2, horizon=7)
    options = {"contrast": contrast, "adjuster": adjuster}
    complete = data[(data["status"] > 0) | (data["t"] > 7)]
    seen = complete.assign(y=(complete["status"] == 1) & (complete["t"] <= 7))
    assert_same(fit(complete, risk, **options), quietly(analysis(**options).fit, seen))


def test_a_horizon_beyond_follow_up_is_refused_with_the_largest(data):
    data.loc[data["t"] > 20 + 5 * data["arm"], "e"] = 0
    data["t"] = np.minimum(data["t"], 21 + 5 * data["arm"])
    for kind in (tk.RestrictedMean, tk.RiskAt):
        assert fit(data, kind(horizon=21, **TIMES)).se > 0
        with pytest.raises(tk.TrialkitError, match="largest possible is 21:") as refusal:
            fit(data, kind(horizon=21.5, **TIMES))
        assert refusal.value.option == "horizon"


def test_a_stratum_that_ends_before_the_horizon_has_no_effect_of_its_own(data):
    early = (data["site"] == 1) & (data["t"] > 4)
    data.loc[early, ["t", "e"]] = 4, 0
    within = fit(data, tk.RestrictedMean(horizon=6, **TIMES)).stratum_effects
    assert within["estimate"].isna().tolist() == [False, True, False]


def test_competing_events_are_named_and_never_drawn_as_censored(data):
    codes = {"time": "t", "event": "status", "event_value": 1, "horizon": 9}
    result = fit(data, tk.RiskAt(competing=[2], **codes))
    assert "Competing events: 2. These count as censored: 0" in result.notes[0]
    by_then = data[data["t"] <= 9].groupby("arm")["status"]
    assert result.arms["competing"].tolist() == by_then.agg(lambda it: (it == 2).sum()).tolist()
    assert (result.arm_means < fit(data, tk.RiskAt(**codes)).arm_means).all()
    heights = [line.get_ydata()[-1] for line in tk.plot_incidence(result).axes[0].lines[:2]]
    assert heights == result.cumulative_incidence.groupby("arm")["incidence"].max().tolist()
    with pytest.raises(tk.TrialkitError, match="plot_incidence"):
        tk.plot_survival(result)
    assert "competing code 3" in fit(data, tk.RiskAt(competing=[2, 3], **codes)).warnings[0]
    with pytest.raises(tk.TrialkitError, match="both the event and a competing one"):
        tk.RiskAt(competing=["1"], **codes)


def test_censoring_is_marked_where_it_happens(data):
    axes = tk.plot_survival(tk.SurvivalAnalysis(**TIMES, **TRIAL).fit(data)).axes[0]
    censored = data.query("arm == 0 and e == 0")["t"]
    assert set(axes.collections[0].get_offsets()[:, 0]) == set(censored)


def test_the_hazard_ratio_takes_more_covariates_than_patients(data):
    noise = np.random.default_rng(2).normal(size=(len(data), 250))
    wide = data.join(pd.DataFrame(noise).add_prefix("z"))
    options = TIMES | TRIAL | {"covariates": ["x*", "z*"]}
    with pytest.raises(tk.TrialkitError, match="Lasso"):
        tk.SurvivalAnalysis(**options).fit(wide)
    result = tk.SurvivalAnalysis(adjuster=tk.Lasso(), **options).fit(wide)
    assert "x1" in result.selected
    assert (result.analysis.variance, len(result.lambdas)) == ("small-sample", 2)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_a_vanishing_penalty_gives_the_hazard_ratio_of_ols(data, ties):
    options = TIMES | TRIAL | {"ties": ties, "variance": "asymptotic"}
    ols = tk.SurvivalAnalysis(**options).fit(data)
    lasso = tk.SurvivalAnalysis(adjuster=tk.Lasso(lam=1e-10), **options).fit(data)
    assert lasso.estimate == pytest.approx(ols.estimate, rel=1e-6)
    # Two estimates of one variance: Ye, Shao and Yi's, and the one for any adjuster.
    assert lasso.se == pytest.approx(ols.se, rel=0.03)


def test_a_small_trial_is_pointed_to_the_small_sample_variance(data):
    options, small = TIMES | TRIAL | {"event": "all", "strata": []}, data[:60]
    with pytest.warns(tk.TrialkitWarning, match='variance="small-sample"'):
        default = tk.SurvivalAnalysis(**options).fit(small)
    careful = tk.SurvivalAnalysis(variance="small-sample", **options).fit(small)
    assert careful.estimate == pytest.approx(default.estimate)
    assert careful.se > default.se
    assert careful.contrasts["df"].item() < 58


def test_replays_carry_a_curve_forward_to_the_horizon():
    # Only one patient of each arm is followed to the horizon, so half the replays split them badly.
    data = pd.DataFrame(
        {"arm": [0, 1] * 20, "t": [*np.tile([1, 9], 19) + np.arange(38) / 99, 12, 12]}
    )
    endpoint = tk.RestrictedMean(**TIMES, horizon=12)
    analysis = tk.Analysis(endpoint=endpoint, treatment="arm")
    data["e"] = data["t"] < 12
    test = tk.randomization_test(tk.SimpleRandomization(), analysis, data, replications=49, seed=1)
    assert (test.undefined, test.p_value) == (0, 1 / 50)


def test_curves_by_stratum_allow_for_a_site_that_opened_late():
    rng, n = np.random.default_rng(1), 20_000
    site, arm = rng.integers(2, size=(2, n))
    wait = rng.exponential(np.where(site, 0.4, 3) * (1 + arm))
    end = rng.exponential(np.where(site, 1.5, 9))
    data = pd.DataFrame({"site": site, "arm": arm, "t": np.minimum(wait, end), "e": wait <= end})
    trial = {"treatment": "arm", "strata": "site"}
    with pytest.warns(tk.TrialkitWarning, match="curves_by_stratum"):
        tk.Analysis(endpoint=tk.RiskAt(**TIMES, horizon=1.5), **trial).fit(data)
    endpoint = tk.RiskAt(**TIMES, horizon=1.5, curves_by_stratum=True)
    arms = tk.Analysis(endpoint=endpoint, **trial).fit(data).arms
    truth = 1 - np.exp(-1.5 / np.outer([1, 2], [0.4, 3])).mean(axis=1)
    assert (abs(arms["mean"] - truth) < 3 * arms["se"]).all()


def test_a_risk_that_rests_on_the_last_few_patients_is_doubted():
    data = pd.DataFrame({"arm": [0, 1] * 200, "t": range(400), "e": ([1, 1] + [0, 0] * 3) * 50})
    early, late = (
        tk.Analysis(endpoint=tk.RiskAt(**TIMES, horizon=it), treatment="arm") for it in (380, 395)
    )
    assert not early.fit(data).warnings
    with pytest.warns(tk.TrialkitWarning, match="censoring leaves [23] patients at risk"):
        late.fit(data)


@pytest.mark.parametrize("endpoint", [tk.RiskAt(**TIMES, horizon=5), None])
def test_a_model_for_another_kind_of_outcome_is_refused_as_such(data, endpoint):
    kind, own = (tk.Analysis, {"endpoint": endpoint}) if endpoint else (tk.SurvivalAnalysis, TIMES)
    with pytest.raises(tk.TrialkitError, match="neither binary nor a count"):
        kind(**own, **TRIAL, adjuster=tk.GLM(family="binomial")).fit(data)
