"""Populations whose outcomes are masked arrays."""

import numpy as np
import pytest

import trialkit as tk
from trialkit.simulation.population import as_seen, sample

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
