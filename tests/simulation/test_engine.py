import attrs
import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trialkit as tk
from tests.analysis.strategies import quietly
from trialkit.simulation import engine, truth
from trialkit.simulation.scenario import Scenario, replication_generator

PLAIN = tk.Analysis(outcome="y", treatment="arm")
ADJUSTED = tk.Analysis(outcome="y", treatment="arm", strata=["site"], covariates=["x"])
BLOCKS = tk.StratifiedBlock(block_sizes=[2])
MINIMIZATION = tk.Minimization(factors=["site"])


def draw(n, rng):
    x, site = rng.normal(size=n), rng.integers(2, size=n)
    return {"x": x, "site": site, "y": 0.8 * x[:, None] + [0, 0.5] + 0.6 * rng.normal(size=(n, 2))}


NORMAL = tk.Population(draw, means=[0, 0.5])


def small_study(**options):
    defaults = {"replications": 12, "seed": 1}
    return tk.simulate(NORMAL, [40, 50], MINIMIZATION, [PLAIN, ADJUSTED], **defaults | options)


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(engine, "_LARGEST_BATCH", 5)


def test_the_summary_matches_the_exact_theory_of_the_t_test():
    row = tk.simulate(NORMAL, 60, BLOCKS, PLAIN, replications=2000, seed=1).summary.iloc[0]
    sd, critical = np.sqrt(4 / 60), stats.t.ppf(0.975, 58)
    mean_se = sd * stats.chi.mean(58) / np.sqrt(58)
    expected = {
        "bias": 0,
        "sd": sd,
        "mean_se": mean_se,
        "coverage": 0.95,
        "width": 2 * critical * mean_se,
        "power": stats.nct.sf(critical, 58, 0.5 / sd),
    }
    for name, value in expected.items():
        assert row[name] == pytest.approx(value, abs=4 * row[f"{name}_mcse"]), name
    assert row["bias_mcse"] == pytest.approx(sd / np.sqrt(2000), rel=0.1)
    assert row["sd_mcse"] == pytest.approx(sd / np.sqrt(4000), rel=0.15)


def with_text_and_gaps(n, rng):
    columns = draw(n, rng)
    return columns | {
        "site": np.array(["north", "south"])[columns["site"]],
        "x": np.where(np.arange(n) % 9, columns["x"], np.nan),
    }


def with_times(n, rng):
    columns = draw(n, rng)
    return columns | {"t": np.exp(columns["y"]), "y": rng.random((n, 2)) < 0.8}


@pytest.mark.parametrize(
    ("function", "analysis"),
    [
        (draw, attrs.evolve(ADJUSTED, adjuster=tk.Lasso(), variance="df-adjusted")),
        (draw, attrs.evolve(ADJUSTED, control="treatment", alternative="less", null=0.1)),
        (with_text_and_gaps, ADJUSTED),
        (with_times, attrs.evolve(ADJUSTED, follow_up="t", contrast="rate-ratio")),
        (with_times, tk.SurvivalAnalysis(time="t", event="y", treatment="arm", covariates="x")),
    ],
)
def test_a_replication_is_what_fit_gives_on_that_trial(function, analysis, monkeypatch):
    monkeypatch.setattr(truth, "_PATIENTS", 5000)
    study = tk.simulate(function, 60, tk.SimpleRandomization(), analysis, replications=3, seed=5)
    generator = replication_generator(5, 60, 2)
    columns = function(60, generator)
    arm = (generator.random((60, 2))[:, 0] >= 0.5).astype(int)
    data = pd.DataFrame({k: v[range(60), arm] if v.ndim == 2 else v for k, v in columns.items()})
    named = attrs.evolve(analysis, control=analysis.control or "control")
    expected = named.fit(data.assign(arm=np.array(["control", "treatment"])[arm])).contrasts.iloc[
        0, :6
    ]
    assert study.replications.loc[2, expected.index].tolist() == pytest.approx(expected.tolist())


def test_the_truth_is_worked_out_for_a_function_without_means():
    def exponential(n, rng):
        return {"t": rng.exponential(size=(n, 1)) / [1, 2], "y": np.ones((n, 2))}

    analyses = {
        "hazard": tk.SurvivalAnalysis(
            time="t", event="y", treatment="arm", contrast="hazard-ratio"
        ),
        "rate": attrs.evolve(PLAIN, follow_up="t", contrast="rate-ratio"),
        "mean": attrs.evolve(PLAIN, outcome="t", contrast="risk-ratio"),
    }
    summary = tk.simulate(exponential, 50, BLOCKS, analyses, replications=2, seed=1).summary
    assert summary["truth"].tolist() == pytest.approx([2, 2, 0.5], rel=0.01)


def test_results_depend_on_the_seed_alone(monkeypatch):
    whole = small_study().replications
    monkeypatch.setattr(engine, "_LARGEST_BATCH", 5)
    pd.testing.assert_frame_equal(small_study(workers=2).replications, whole, rtol=1e-12)
    alone = tk.simulate(NORMAL, 50, MINIMIZATION, ADJUSTED, replications=6, seed=1).replications
    same = whole.query("n == 50 and analysis == 'ols' and replication < 6")
    np.testing.assert_allclose(alone["estimate"], same["estimate"], rtol=1e-12)
    assert not np.isin(small_study(seed=2).replications["estimate"], whole["estimate"]).any()


def test_a_dask_cluster_gives_the_same_results(small_batches):
    from distributed import Client

    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with Client(host="127.0.0.1", **options) as client, joblib.parallel_config(backend="dask"):
        remote = small_study().replications
        finished = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(finished.values()) >= 6
    pd.testing.assert_frame_equal(remote, small_study().replications, rtol=1e-12)


def test_an_interrupted_run_resumes(tmp_path, monkeypatch, small_batches):
    expected, run, started = small_study().replications, Scenario.run, []

    def counted(self, replications):
        if len(replications) > 1:
            started.append(replications)
            if len(started) == 4:
                raise KeyboardInterrupt
        return run(self, replications)

    monkeypatch.setattr(Scenario, "run", counted)
    with pytest.raises(KeyboardInterrupt):
        small_study(checkpoint=tmp_path)
    next(tmp_path.iterdir()).write_bytes(b"damaged")
    pd.testing.assert_frame_equal(small_study(checkpoint=tmp_path).replications, expected)
    assert len(started) == 4 + 4


def test_a_checkpoint_is_not_used_for_another_study(tmp_path):
    small_study(checkpoint=tmp_path)
    changed = tk.Population(lambda n, rng: (it := draw(n, rng)) | {"y": 2 * it["y"]}, means=[0, 1])
    arguments = (changed, 40, MINIMIZATION, [PLAIN, ADJUSTED])
    resumed = tk.simulate(*arguments, replications=12, seed=1, checkpoint=tmp_path)
    assert resumed.summary.equals(tk.simulate(*arguments, replications=12, seed=1).summary)


def test_a_checkpoint_notices_a_small_change_in_a_risk(tmp_path):
    for risk in (0.3, 0.301):
        population = tk.Population(lambda n, rng, risk=risk: {"y": rng.random((n, 2)) < risk})
        tk.simulate(population, 40, BLOCKS, PLAIN, replications=2, seed=1, checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("library", ["numpy", "scipy"])
def test_a_checkpoint_is_not_resumed_across_random_streams(tmp_path, monkeypatch, library):
    def files():
        tk.simulate(NORMAL, 40, BLOCKS, PLAIN, replications=2, seed=1, checkpoint=tmp_path)
        return len(list(tmp_path.iterdir()))

    assert [files(), files()] == [1, 1]
    monkeypatch.setattr(f"{library}.__version__", "99.0.0")
    assert files() == 2


def test_one_fit_serves_all_three_variances():
    fits = []

    class Counting:
        def fit(self, trial):
            fits.append(trial)
            return tk.OLS().fit(trial)

    variances = ["asymptotic", "df-adjusted", "small-sample"]
    counting = attrs.evolve(ADJUSTED, adjuster=Counting())
    study = tk.simulate(
        NORMAL, 40, MINIMIZATION, counting, replications=5, seed=1, variances=variances
    )
    assert len(fits) == 5
    assert study.summary["mean_se"].is_monotonic_increasing
    assert study.summary["bias"].nunique() == 1


def test_failures_are_counted_with_their_reason_and_can_be_redrawn():
    arguments = (NORMAL, 10, tk.SimpleRandomization(), attrs.evolve(ADJUSTED, covariates=[]))
    with pytest.warns(tk.TrialkitWarning, match="failed"):
        study = tk.simulate(*arguments, replications=60, seed=1)
    failed = study.replications["estimate"].isna()
    assert 0 < failed.sum() == study.summary["failed"][0] == study.failures["count"].sum()
    empty = study.replications["failure"].str.contains("has no patient in arm")
    again = quietly(tk.simulate, *arguments, replications=60, seed=1, empty_cells="redraw")
    assert empty.any()
    assert (again.replications["redraws"][empty] > 0).all()
    assert again.replications["estimate"][~failed].equals(study.replications["estimate"][~failed])


def test_a_trial_without_events_fails_with_an_explanation():
    rare = tk.Population(lambda n, rng: {"y": rng.random((n, 2)) < 0.1}, means=[0.1, 0.1])
    ratio = attrs.evolve(PLAIN, contrast="risk-ratio")
    study = quietly(tk.simulate, rare, 20, BLOCKS, ratio, replications=30, seed=1)
    assert study.failures["failure"].str.contains("has no events").all()
    assert study.replications["se"].isna().equals(study.replications["failure"] != "")


def test_the_progress_bar_counts_replications(capsys):
    small_study(progress=True)
    assert "24/24" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"analyses": attrs.evolve(PLAIN, covariates="xx")}, "Did you mean 'x'"),
        ({"analyses": attrs.evolve(PLAIN, outcome="x")}, r"shape \(n, arms\)"),
        ({"designs": tk.EfronCoin(factors="sight")}, "Did you mean 'site'"),
        ({"designs": tk.SimpleRandomization(arms=[1, 2, 3])}, "population's arms"),
        ({"designs": []}, "empty"),
        ({"populations": lambda n, rng: pd.DataFrame({"y": [1] * n})}, "dictionary of columns"),
        ({"populations": lambda n, rng: {"y": np.ones((3, 2))}}, "has shape"),
        ({"populations": tk.Population(with_times, means=[0, 1])}, "could belong to any"),
        ({"sizes": [20, 20]}, "count as the same"),
        ({"variances": ["robust"]}, "Unknown variance"),
    ],
)
def test_mistakes_show_before_the_run(change, message):
    parts = {"populations": NORMAL, "sizes": 20, "designs": BLOCKS, "analyses": PLAIN}
    with pytest.raises(tk.TrialkitError, match=message):
        tk.simulate(**parts | change, seed=1)
