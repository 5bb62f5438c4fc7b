import attrs
import numpy as np
import pandas as pd
import pytest

import trialkit as tk
from tests.analysis.strategies import quietly
from trialkit.errors import DataError, SpecificationError
from trialkit.simulation import truth

TRIAL = {"treatment": "arm", "control": 0, "covariates": "x"}
RATE = tk.Analysis(outcome="count", follow_up="years", contrast="rate-ratio", **TRIAL)
POISSON = tk.Analysis(
    outcome="count", adjuster=tk.GLM(family="poisson"), contrast="risk-ratio", **TRIAL
)
OVERDISPERSED = attrs.evolve(POISSON, adjuster=tk.GLM(family="negative-binomial"))
HAZARD = tk.SurvivalAnalysis(
    time="time", event="status", event_value=2, contrast="hazard-ratio", **TRIAL
)
GRADE = tk.Analysis(endpoint=tk.Ordinal(outcome="grade", better="lower"), **TRIAL)
MANY = 20_000


def trial(n=400, seed=1):
    rng = np.random.default_rng(seed)
    x, site, arm = rng.normal(size=n), rng.integers(2, size=n), np.arange(n) % 2
    rate, years = np.exp(0.7 * x + site - 0.4 * arm), rng.uniform(0.5, 2, n) * (1 - 0.3 * arm)
    waits = [rng.uniform(0.3, 2, n), rng.exponential(4, n), rng.exponential(1 / rate)]
    return pd.DataFrame(
        {"x": x, "site": site, "arm": arm, "years": years}
        | {"count": rng.poisson(rate * years * rng.gamma(1, 1, n))}
        | {"time": np.min(waits, axis=0), "status": np.argmin(waits, axis=0)}
        | {"grade": np.digitize(np.log(rate) + rng.normal(size=n), [-1, 0, 1, 2])}
    )


def imitated(data, analysis, size=MANY, **options):
    """A large trial from the population."""
    population = tk.population_from_trial(data, analysis, **options)
    columns, arm = population.draw(size, np.random.default_rng(1)), np.arange(size) % 2
    seen = {name: it[np.arange(size), arm] if it.ndim == 2 else it for name, it in columns.items()}
    return pd.DataFrame(seen | {analysis.treatment: np.array(population.arms)[arm]})


@pytest.mark.parametrize(
    "analysis", [RATE, POISSON, OVERDISPERSED, HAZARD, attrs.evolve(HAZARD, strata="site"), GRADE]
)
def test_the_effect_is_what_the_analysis_estimates(analysis):
    result = analysis.fit(imitated(trial(), analysis, effect=0.6))
    assert result.estimate == pytest.approx(0.6, abs=3 * result.se)


def test_counts_keep_their_follow_up_and_overdispersion():
    data = trial()
    real, made = (RATE.fit(it) for it in (data, imitated(data, RATE)))
    np.testing.assert_allclose(
        made.arms.follow_up / made.arms.n, real.arms.follow_up / real.arms.n, rtol=0.02
    )
    assert (np.abs(made.arm_means - real.arm_means) < real.arms.se).all()
    # Poisson counts would make this about 1.
    spread = imitated(data, RATE).groupby(["x", "arm"])["count"].agg(["mean", "var"]).mean()
    assert spread["var"] / spread["mean"] > 3
    assert made.se * np.sqrt(MANY / len(data)) == pytest.approx(real.se, rel=0.2)


@pytest.mark.parametrize("coarse", [False, True])
def test_times_keep_the_incidence_of_every_status_code(coarse):
    data = trial()
    data["time"] = np.ceil(data.time * 4) / 4 if coarse else data.time
    made = imitated(data, attrs.evolve(HAZARD, covariates=()))
    for horizon in (0.5, 1, 2):
        real, found = (
            pd.crosstab(it.arm, it.status.where(it.time <= horizon, -1), normalize="index")
            for it in (data, made)
        )
        np.testing.assert_allclose(found, real, atol=4 * np.sqrt(0.25 / (MANY / 2)))
    assert made.time.isin(data.time).all() == coarse


@pytest.mark.parametrize(
    ("codes", "options"),
    [
        ([1, 2, 0], {"censor": "status"}),
        (["alive", "moved", "dead"], {"event": "status", "event_value": "dead"}),
        ([None, None, "Y"], {"event": "status", "blank_means_no": True}),
    ],
)
def test_times_come_in_the_trials_own_coding(codes, options):
    data = trial()
    analysis = tk.SurvivalAnalysis(time="time", contrast="hazard-ratio", **options, **TRIAL)
    made = imitated(data.assign(status=np.array(codes)[data.status]), analysis, 500)
    assert set(made.status.dropna()) == set(codes) - {None}
    assert analysis.fit(made).estimate == HAZARD.fit(imitated(data, HAZARD, 500)).estimate


def test_a_trial_without_censoring_gives_none():
    assert (imitated(trial().assign(status=2), HAZARD, effect=0.5).status == 2).all()


def test_grades_keep_their_distribution_and_their_order():
    data, words = trial(), ["none", "mild", "moderate", "severe", "dead"]
    plain = attrs.evolve(GRADE, covariates=())
    real, made = (plain.fit(it) for it in (data, imitated(data, plain)))
    shares = (it.tables["distribution"]["share"] for it in (made, real))
    np.testing.assert_allclose(*shares, atol=4 * np.sqrt(0.25 / (MANY / 2)))
    data["grade"] = pd.Categorical.from_codes(data.grade, words, ordered=True)
    listed = attrs.evolve(plain, endpoint=attrs.evolve(plain.endpoint, levels=words))
    for analysis in (plain, listed):
        assert analysis.fit(imitated(data, analysis)).estimate == made.estimate


@pytest.mark.parametrize("analysis", [RATE, HAZARD, GRADE])
def test_covariates_of_pure_noise_promise_next_to_nothing(analysis):
    # Fitted without care, fifteen of them would explain 15% of the variance in 100 patients.
    analysis, gains = attrs.evolve(analysis, covariates="z*"), []
    for seed in range(5):
        noise = pd.DataFrame(np.random.default_rng(100 + seed).normal(size=(100, 15)))
        made = imitated(trial(100, seed).join(noise.add_prefix("z")), analysis, 4000)
        gains.append(analysis.fit(made).variance_reduction.iloc[0])
    assert np.mean(gains) < 0.03


@pytest.mark.parametrize("analysis", [HAZARD, GRADE])
def test_a_real_prognosis_is_kept(analysis):
    made = imitated(trial(2000), analysis)
    found, true = (analysis.fit(it).variance_reduction.iloc[0] for it in (made, trial(MANY)))
    assert found == pytest.approx(true, abs=0.05)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("cgd", {"outcome": "n_infections", "follow_up": "futime", "treatment": "treat"}),
        ("pbc", {"time": "time", "event": "status", "event_value": 2, "treatment": "trt"}),
        ("actg175", {"time": "days", "event": "cens", "event_value": 1, "treatment": "arms"}),
    ],
)
def test_public_trials_are_not_flattered(shared, name, options):
    covariates = {
        "cgd": ["age", "weight", "inherit", "steroids", "propylac", "sex"],
        "pbc": ["age", "bili", "albumin", "protime", "edema"],
        "actg175": ["cd40", "cd80", "age", "karnof", "symptom"],
    }
    data, arm = pd.read_csv(shared / f"data/{name}.csv"), options["treatment"]
    data = data[data[arm] <= data[arm].min() + 1]
    analysis = tk.analysis_from_dict(options | {"covariates": covariates[name], "control": 1})
    real, size, count = quietly(analysis.fit, data), len(data), 25
    patients = imitated(data, analysis, count * size)
    made = [quietly(analysis.fit, patients[at * size :][:size]) for at in range(count)]
    events = pd.Series([it.arms.events.sum() for it in made])
    assert events.mean() == pytest.approx(real.arms.events.sum(), abs=3 * events.sem())
    # The real trial's gain is one draw, so it need only be among those of trials of its size.
    gains = pd.Series([it.variance_reduction.iloc[0] for it in made])
    assert gains.quantile(0.25) < real.variance_reduction.iloc[0] < gains.max()


@pytest.mark.parametrize(
    ("analysis", "change", "effect", "message"),
    [
        (HAZARD, {}, -0.3, "effect is a hazard ratio"),
        (RATE, {}, 0, "effect is a rate ratio"),
        (GRADE, {}, 0.99, "effect is a win probability"),
        (RATE, {"count": 0.5}, None, "whole numbers"),
        (RATE, {"count": np.arange(400) < 4}, None, "has 4 events"),
        (RATE, {"count": np.arange(400) % 2 * 3, "x": 0}, 0.5, "control has no events"),
    ],
)
def test_what_cannot_be_imitated_says_why(analysis, change, effect, message):
    with pytest.raises((DataError, SpecificationError), match=message):
        tk.population_from_trial(trial().assign(**change), analysis, effect=effect)


def test_an_effect_that_was_surely_not_meant_as_a_ratio_is_doubted():
    with pytest.warns(tk.TrialkitWarning, match="hazard ratio, and 100 is an extreme one"):
        tk.population_from_trial(trial(), HAZARD, effect=100)


def test_a_spec_finds_the_size_that_schoenfeld_would(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(truth, "_PATIENTS", 10_000)
    data = trial().assign(status=2)
    data.to_csv(tmp_path / "pilot.csv", index=False)
    (tmp_path / "trial.toml").write_text(
        '[design]\nname = "simple"\narms = [0, 1]\n'
        '[analysis]\ntime = "time"\nevent = "status"\nevent_value = 2\ntreatment = "arm"\n'
        "[simulation]\npower = 0.8\nreplications = 200\n"
        '[simulation.populations.pilot]\ndata = "pilot.csv"\neffect = 0.5\n'
    )
    done = cli("simulate", tmp_path / "trial.toml", "--output", tmp_path / "sizes.csv")
    assert done.code == 0, done.err
    row = pd.read_csv(tmp_path / "sizes.csv").iloc[0]
    assert row["n"] == pytest.approx(4 * (2.8016 / np.log(0.5)) ** 2, abs=3 * row["n_mcse"])


def test_the_size_for_a_win_probability_is_noethers(monkeypatch):
    monkeypatch.setattr(truth, "_PATIENTS", 10_000)
    analysis = tk.Analysis(endpoint=tk.Ordinal(outcome="x", better="higher"), treatment="arm")
    population = tk.population_from_trial(trial(), analysis, effect=0.65)
    design = tk.SimpleRandomization(arms=[0, 1])
    row = tk.sample_size(population, design, analysis, replications=200, seed=1).iloc[0]
    assert row["n"] == pytest.approx(2.8016**2 / (3 * 0.15**2), abs=3 * row["n_mcse"])
