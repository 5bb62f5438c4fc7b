import attrs
import numpy as np
import pandas as pd
import pytest

import trialkit as tk
from trialkit.simulation import truth
from trialkit.simulation.paper import STRATA

PERU = tk.Analysis(
    outcome="gradesq34",
    treatment="treatment",
    control="placebo",
    strata=["class_level"],
    covariates=["gradesq1", "hemo_base"],
)


def assert_means_hold(population, outcome):
    y = population.draw(200_000, np.random.default_rng(1))[outcome]
    assert (np.abs(y.mean(axis=0) - population.means) < 4 * y.std(axis=0) / np.sqrt(len(y))).all()


@pytest.mark.parametrize(("model", "strata"), [(1, 2), (2, 4), (3, 12)])
def test_the_papers_models_have_their_stated_means_and_strata(model, strata):
    assert_means_hold(tk.paper_population(model, covariates=None), "y")
    patients = tk.paper_population(model).patients(2000, seed=1)
    assert patients.groupby(STRATA[model]).ngroups == strata
    assert patients.filter(regex=r"^[xz]\d+$").shape[1] == 100


def test_model_2_has_its_effect_and_toeplitz_noise():
    population = tk.paper_population(2, covariates=8)
    assert np.diff(population.means)[0] == pytest.approx(-83.379, abs=5e-4)
    noise = population.patients(100_000, seed=1).filter(like="z")
    np.testing.assert_allclose(noise.cov().iloc[0], 0.5 ** np.arange(4), atol=4 * np.sqrt(2e-5))


def test_the_variance_gains_of_theorems_3_and_4_in_a_large_trial():
    # In Model 1 the slope is 20 or 40 by stratum, 32 in all, and the covariate's variance is 4/3.
    n, gains = 100_000, -4 * 4 / 3 * np.array([32**2, 0.4 * 20**2 + 0.6 * 40**2 - 32**2])
    columns = tk.paper_population(1, covariates=5).draw(n, np.random.default_rng(1))
    arm = np.arange(n) % 2
    data = pd.DataFrame(columns | {"y": columns["y"][np.arange(n), arm], "arm": arm})
    options = {"outcome": "y", "treatment": "arm", "strata": "x1", "covariates": ["x2", "z*"]}
    variances = [
        n * tk.Analysis(**options, adjuster=adjuster).fit(data).se ** 2
        for adjuster in (tk.Unadjusted(), tk.Lasso(), tk.Lasso(by_stratum=True))
    ]
    np.testing.assert_allclose(np.diff(variances), gains, rtol=0.02)


def test_the_papers_study_has_all_its_cells():
    summary = tk.paper_study(replications=2, seed=1, models=[1], sizes=[200]).summary
    assert summary.groupby(["design", "analysis", "variance"]).ngroups == len(summary) == 6 * 5 * 3


def test_a_population_resembles_its_trial():
    data = tk.datasets.load_peru_iron()
    population = tk.population_from_trial(data, PERU)
    assert_means_hold(population, "gradesq34")
    result = PERU.fit(data)
    assert population.arms == tuple(result.arms.index)
    assert (np.abs(np.array(population.means) - result.arm_means) < result.arms["se"]).all()

    design = tk.StratifiedBlock(factors=["class_level"], arms=["physician", "placebo"])
    row = tk.simulate(population, 145, design, PERU, replications=40, seed=1).summary.iloc[0]
    assert row["comparison"] == "physician vs placebo"
    assert row["truth"] == pytest.approx(population.means[1] - population.means[0])
    assert row["mean_se"] == pytest.approx(result.contrasts.loc["physician", "se"], rel=0.15)


@pytest.mark.parametrize("outcome", ["gradesq34", "anemic"])
def test_the_effect_can_be_set(outcome):
    analysis = tk.analysis_from_dict(tk.analysis_to_dict(PERU) | {"outcome": outcome})
    population = tk.population_from_trial(tk.datasets.load_peru_iron(), analysis, effect=-0.2)
    assert np.subtract(population.means[1:], population.means[0]) == pytest.approx([-0.2, -0.2])
    assert_means_hold(population, outcome)


@pytest.mark.parametrize(("no", "yes"), [(1, 0), ("well", "ill")])
def test_a_population_keeps_the_coding_of_its_event(no, yes, monkeypatch):
    monkeypatch.setattr(truth, "_PATIENTS", 100_000)
    data = tk.datasets.load_peru_iron()
    data["gradesq34"] = data["anemic"].map({0: no, 1: yes})
    analysis = attrs.evolve(PERU, event_value=yes)
    population = tk.population_from_trial(data, analysis, effect=-0.2)
    design = tk.StratifiedBlock(factors=["class_level"], arms=["placebo", "physician"])
    row = tk.simulate(population, 200, design, analysis, replications=20, seed=1).summary.iloc[0]
    assert row["truth"] == pytest.approx(-0.2, abs=4 * np.sqrt(0.25 / 100_000))
    assert abs(row["bias"]) < 4 * row["bias_mcse"]
