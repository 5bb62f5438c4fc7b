"""A result owes nothing to the order of covariates or the names of levels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model
from sklearn.ensemble import HistGradientBoostingRegressor

import trialkit as tk
from tests.analysis.adjusters.test_learners import Recaller
from tests.analysis.adjusters.test_penalties import skglm
from tests.analysis.strategies import X, assert_same, figures, fit, quietly, trial
from trialkit.analysis.adjusters.penalized import working_set

FILES = Path(__file__).parent / "files"
SOLVERS = ["numba", "scikit-learn"]


def rare_flags(seed, patients=60, count=20):
    """Flags that are often equal within an arm or a fold. An odd seed gives a binary outcome."""
    generator = np.random.default_rng(seed)
    flags, arm = 1 * (generator.random((patients, count)) < 0.04), np.arange(patients) % 2
    y = (2 * flags[:, :6].sum(axis=1) + 0.4 * arm + generator.normal(size=patients)).round(1)
    return pd.DataFrame(flags).add_prefix("f").assign(arm=arm, site=0, y=y > 0.6 if seed % 2 else y)


def full_of_ties(seed):
    """Also tied levels, shared gaps, a sum and copies; and for some seeds, perfect balance."""
    generator, rows = np.random.default_rng(seed), np.arange(96)
    data = rare_flags(seed, 96, 130 if seed % 7 == 6 else 12).assign(site=rows // 48)
    mixed = generator.permutation(rows) if seed % 3 else rows // 2
    data["g"], data["sex"] = np.array(list("ABC"))[mixed % 3], np.array(list("FM"))[mixed // 6 % 2]
    data["h"] = generator.permutation(np.array(["u", "v"] * 46 + [None] * 4))
    data["a"] = np.where(data["h"].isna(), np.nan, generator.integers(3, size=96))
    if seed % 2 == 0:
        data["y"] += (data["g"] == "A") + 0.7 * (data["h"] == "u") + (data["sex"] == "F")
    return data.assign(
        total=data.eval("f0 + f1 + f2"), copy=data["g"] == "A", w=data.eval("f3 + site")
    )


def covariates(data):
    return [name for name in data if name not in ("y", "arm", "site")]


def solved(data, names, adjuster):
    return quietly(fit, data, covariates=list(names), adjuster=adjuster)


@pytest.mark.parametrize(
    ("file", "spellings"),
    [("solver", [["f0", "f2", "f*"], ["f2", "f0", "f*"]]), ("rename", [["g", "x"], ["g2", "x"]])],
)
def test_the_reported_files_have_one_answer(file, spellings):
    data = pd.read_csv(FILES / f"{file}.csv").assign(site=0)
    first, *others = (solved(data, it, tk.Lasso(solver=by)) for it in spellings for by in SOLVERS)
    for other in others:
        assert_same(first, other, rtol=1e-6)


def test_reversing_rare_flags_changes_nothing():
    for data in map(rare_flags, range(40)):
        names = covariates(data)
        assert_same(solved(data, names, tk.Lasso()), solved(data, names[::-1], tk.Lasso()))


def test_renaming_tied_levels_changes_nothing():
    for seed in range(60):
        generator, arm = np.random.default_rng(seed), np.arange(60) % 2
        level, (x, noise) = generator.permutation(60) % 3, generator.normal(size=(2, 60))
        data = pd.DataFrame({"x": x, "y": level + x + noise, "arm": arm, "site": 0})
        named = (data.assign(g=np.array(list(names))[level]) for names in ("ABC", "zBC"))
        assert_same(*(solved(it, ["g", "x"], tk.Lasso()) for it in named))


@pytest.mark.parametrize(
    ("adjuster", "trials"),
    [
        (tk.Lasso(), 14),
        (tk.Lasso(by_stratum=True), 7),
        (tk.Lasso(unpenalized=["g", "f0"], repeats=2), 4),
        (tk.Lasso(solver="scikit-learn", by_stratum=True, folds=3), 2),
        (tk.Ridge(folds=3), 2),
        (tk.ElasticNet(folds=3), 2),
        (tk.AdaptiveLasso(folds=3), 2),
        (tk.PostLasso(folds=3), 2),
        pytest.param(tk.SCAD(folds=3), 3, marks=skglm),
        pytest.param(tk.MCP(folds=3), 3, marks=skglm),
        pytest.param(tk.GroupLasso(folds=3), 3, marks=skglm),
        (tk.LinearLearner(linear_model.Lasso(0.05, positive=True)), 4),
        (tk.CrossFit(linear_model.Lasso(0.05), folds=2), 4),
    ],
    ids=lambda it: type(it).__name__,
)
def test_a_trial_written_down_another_way_has_the_same_answer(adjuster, trials):
    for seed in range(trials):
        data = full_of_ties(seed)
        renamed = data.sample(frac=1, random_state=seed).assign(
            g=data["g"].map({"A": "z", "B": "x", "C": "y"}),
            sex=data["sex"].map({"F": "woman", "M": "man"}),
            h=data["h"].map({"u": "z", "v": "b"}),
            f1=3.7 * data["f1"] + 20,
            site=-data["site"],
            arm=1 - data["arm"],
        )
        shuffled = np.random.default_rng(seed).permutation(covariates(data)).tolist()
        before = figures(solved(data, covariates(data), adjuster))
        after = figures(solved(renamed, shuffled, adjuster)) * [-1, 1]
        np.testing.assert_allclose(after, before, rtol=1e-6, atol=1e-9)


def test_a_working_set_settles_ties_as_the_whole_problem_does(monkeypatch):
    for data in (rare_flags(seed, 80, 900) for seed in range(4)):
        screened = solved(data, ["f*"], tk.Lasso())
        with monkeypatch.context() as patch:
            patch.setattr(working_set, "_NARROW", 10**6)
            assert_same(screened, solved(data, ["f*"], tk.Lasso()))


def test_the_vectors_are_named_for_the_reference_that_was_used():
    references = set()
    for seed in (2, 4, 8, 10):
        data = full_of_ties(seed).assign(site=0)
        beta = solved(data, ["g"], tk.Lasso(lam=1e-9)).vectors.iloc[0]
        (reference,) = set("ABC") - {name[-1] for name in beta.index}
        means = data[data["arm"] == 0].groupby("g")["y"].mean()
        expected = [means[name[-1]] - means[reference] for name in beta.index]
        np.testing.assert_allclose(beta, expected, atol=1e-6)
        assert solved(data, ["g"], tk.OLS()).selected == ("g=B", "g=C")
        references.add(reference)
    assert references != {"A"}


def test_a_model_that_counts_on_positions_gets_the_columns_as_given():
    seen = []

    class Watcher(Recaller):
        def predict(self, x):
            seen.append(np.corrcoef(x[:, 0], ordered)[0, 1])
            return super().predict(x)

    data = trial(strata=1, least=60).sort_values("arm").eval("y = y + 5 * x1")
    for names in (X, X[::-1]):
        ordered = data[names[0]]
        solved(data, names, tk.CrossFit(Watcher(), folds=2))
    assert seen == pytest.approx([1] * 8)

    def gain(names, signs):
        model = HistGradientBoostingRegressor(max_iter=10, monotonic_cst=signs, min_samples_leaf=5)
        return solved(data, names, tk.CrossFit(model, folds=2)).variance_reduction.iloc[0]

    for names, signs in ((["x1", "x2"], [1, -1]), (["x2", "x1"], [-1, 1])):
        assert gain(names, signs) > 0.5 > gain(names, signs[::-1])


@pytest.mark.parametrize(
    ("adjuster", "released"),
    [
        (tk.Lasso(), [2.464705076, 0.3043684706]),
        (tk.Lasso(by_stratum=True, seed=3), [2.28158749, 0.304955672]),
        (tk.Ridge(folds=3), [2.442780835, 0.3062257274]),
        (tk.PostLasso(folds=3), [2.444243392, 0.3192610234]),
        (tk.LinearLearner(linear_model.Ridge()), [2.446445269, 0.3029909023]),
        (tk.CrossFit(linear_model.Ridge()), [2.470971081, 0.3063532412]),
    ],
    ids=lambda it: type(it).__name__,
)
def test_a_unique_answer_is_that_of_the_first_release(adjuster, released):
    data = trial().assign(y=lambda it: it["y"].round(), sex=lambda it: it.index % 3 == 0)
    np.testing.assert_allclose(figures(solved(data, [*X, "sex"], adjuster))[0], released, rtol=1e-7)
