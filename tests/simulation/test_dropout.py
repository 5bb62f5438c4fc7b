"""Populations whose outcomes are masked arrays."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import trialkit as tk
from trialkit.simulation.population import as_seen, sample
from trialkit.simulation.scenario import make_scenario

DESIGN = tk.SimpleRandomization()


def treated_lose_their_lowest(n, rng):
    y = rng.normal(size=(n, 1)) + np.array([0, 1])
    return {"y": np.ma.masked_array(y, mask=(y < 1) & [False, True])}


def test_the_truth_lies_beneath_the_mask_and_trials_see_only_the_rest():
    analysis = tk.Analysis(outcome="y", treatment="arm", missing_outcome="drop", null=0.1)
    study = tk.simulate(treated_lose_their_lowest, 400, DESIGN, analysis, replications=40, seed=1)
    assert study.replications["truth"].to_numpy() == pytest.approx(1)
    half_normal_mean = np.sqrt(2 / np.pi)
    assert study.summary["bias"].item() == pytest.approx(half_normal_mean, abs=0.045)  # 3 MCSE


@pytest.mark.parametrize("values", [[[1, 2]] * 3, [[True, False]] * 3, [["yes", "no"]] * 3])
def test_a_mask_of_any_type_becomes_a_gap_in_the_patients_own_arm_alone(values):
    masked = np.ma.masked_array(values, mask=[[True, False], [True, False], [False, False]])
    seen = as_seen({"y": masked}, np.array([0, 1, 0]))["y"]
    assert type(seen) is np.ndarray
    assert seen[0] is None or np.isnan(seen[0])
    assert seen[1:].tolist() == [values[0][1], values[0][0]]


def test_a_masked_baseline_value_is_a_gap():
    population = tk.Population(lambda n, rng: {"age": np.ma.masked_less(np.arange(n), 1)})
    age = sample(population, 3, np.random.default_rng(1))["age"]
    np.testing.assert_array_equal(np.asarray(age), [np.nan, 1, 2])


def dropout_by_week4(n, rng):
    week4 = rng.normal(size=(n, 1)) + np.zeros(2)
    y = week4 + 0.5 * rng.normal(size=(n, 1)) + [0, 1]
    gone = rng.random((n, 1)) < expit(week4 * [-1, 1] - 1.2)
    return {"week4": week4, "y": np.ma.masked_array(y, mask=gone)}


DROP = tk.Analysis(outcome="y", treatment="arm", missing_outcome="drop")
ROBUST = attrs.evolve(DROP, missing_outcome="doubly-robust", auxiliary=["week4"])


def test_the_doubly_robust_analysis_removes_the_bias_of_complete_cases():
    study = tk.simulate(dropout_by_week4, 300, DESIGN, [DROP, ROBUST], replications=50, seed=1)
    dropped, robust = study.summary.itertuples()
    assert robust.analysis == "unadjusted, doubly-robust"
    assert robust.truth == pytest.approx(1)
    assert abs(robust.bias) < 3 * robust.bias_mcse < abs(dropped.bias) / 4


@pytest.mark.parametrize("analysis", [DROP, ROBUST])
def test_a_simulated_trial_with_gaps_is_analyzed_as_its_table_would_be(analysis):
    population, planned = tk.Population(dropout_by_week4), [(analysis, ("small-sample",))]
    scenario = make_scenario(population, 100, DESIGN, planned, seed=1, redraw=False)
    (trial,) = scenario._trials([0], 0)
    result = analysis.fit(pd.DataFrame(trial.columns).assign(arm=trial.arm))
    found = scenario.run(range(1)).effects[0].ravel()[:3]  # The rest are for tests not Wald's.
    assert found == pytest.approx(result.contrasts[["estimate", "se", "df"]].iloc[0].tolist())


def test_blanks_in_place_of_a_mask_leave_no_truth_to_impute_towards():
    def blanks(n, rng):
        return {name: np.ma.filled(it, np.nan) for name, it in dropout_by_week4(n, rng).items()}

    with pytest.raises(tk.TrialkitError, match="masked array"):
        tk.simulate(blanks, 100, DESIGN, [DROP, ROBUST], replications=2, seed=1)
