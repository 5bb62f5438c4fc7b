"""Every adjuster obeys the same laws, and the check catches one that does not."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV, LogisticRegression, Ridge

import trialkit as tk
from tests.analysis.strategies import assert_same, fit, quietly, seeds, trial

QUICK = [tk.Unadjusted(), tk.OLS(), tk.OLS(by_stratum=True), tk.Lasso(), tk.Lasso(by_stratum=True)]


@given(st.sampled_from(QUICK), st.sampled_from(["continuous", "binary", "count"]), seeds)
def test_the_papers_estimators_conform_on_any_trial(adjuster, outcome, seed):
    assert tk.check_adjuster(adjuster, outcome=outcome, seed=seed) is None


@pytest.mark.parametrize(
    ("adjuster", "outcome"),
    [
        (tk.Lasso(solver="scikit-learn", rule="1se", folds=3), "binary"),
        (tk.Lasso(unpenalized=["x2"]), "continuous"),
        (tk.Ridge(folds=3), "continuous"),
        (tk.ElasticNet(folds=3), "continuous"),
        (tk.AdaptiveLasso(folds=3), "continuous"),
        (tk.PostLasso(folds=3), "continuous"),
        (tk.GLM(), "continuous"),
        (tk.GLM(family="binomial", interactions=True), "binary"),
        (tk.GLM(family="poisson"), "count"),
        (tk.LinearLearner(Ridge(), by_stratum=True), "binary"),
        (tk.LinearLearner(LassoCV(cv=2)), "continuous"),
        (tk.CrossFit(RandomForestRegressor(4, max_features=2), folds=2), "continuous"),
        (tk.CrossFit(LogisticRegression(), folds=2), "binary"),
    ],
    ids=lambda it: type(it).__name__,
)
def test_the_other_adjusters_conform(adjuster, outcome):
    assert tk.check_adjuster(adjuster, outcome=outcome) is None


@given(seeds, st.booleans())
def test_folds_survive_sorting_even_when_nearly_everything_is_tied(seed, by_stratum):
    data = trial(seed)
    data = data.assign(y=data["y"] > 2, x1=data["x1"] > 1, x2=data["x2"].round(), x3=data["x3"] > 0)
    adjuster = tk.Lasso(by_stratum=by_stratum)
    changed = data.sort_values(["x2", "y"]).eval("site = 5 - site").eval("x2 = 7 - x2 / 3")
    assert_same(quietly(fit, changed, adjuster=adjuster), quietly(fit, data, adjuster=adjuster))


@attrs.frozen
class Scripted:
    rule: object

    def fit(self, trial):
        return self.rule(trial)


def in_place(trial):
    trial.x[:] /= 2
    return tk.Adjustment(beta=0)


def standard(trial):
    return 1 / trial.x.std(axis=0)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda it: tk.Adjustment(beta=np.random.default_rng().random(3)), "'repeat'"),
        (lambda it: tk.Adjustment(beta=it.y[0] * standard(it)), "'shuffle-rows'"),
        (
            lambda it: tk.Adjustment(beta=np.arange(3)[:, None, None] * standard(it)),
            "'rename-strata'",
        ),
        (lambda it: tk.Adjustment(beta=it.features.values.mean(axis=0)), "'shift'"),
        (lambda it: tk.Adjustment(beta=1), "'rescale'"),
        (lambda it: tk.Adjustment(beta=np.arange(2)[:, None] * standard(it)), "'swap-arms'"),
        (in_place, "changes the arrays"),
        (lambda it: tk.Adjustment(beta=np.nan), "NaN"),
        (lambda it: tk.Adjustment(beta=[1, 2]), "shape"),
        (lambda it: np.zeros(3), "must return"),
    ],
)
def test_each_broken_law_is_named(rule, message):
    with pytest.raises(tk.TrialkitError, match=message):
        tk.check_adjuster(Scripted(rule))


def test_an_adjuster_that_only_counts_its_coefficients_is_charged_for_them():
    data = trial(strata=1)
    beta = fit(data).vectors.to_numpy()
    free, charged = (
        fit(data, adjuster=Scripted(lambda _, count=count: tk.Adjustment(beta=beta, fitted=count)))
        for count in (0, 3)
    )
    assert charged.se > free.se
    assert abs(charged.se - fit(data).se) < abs(free.se - fit(data).se)


@given(seeds)
def test_negating_the_outcome_only_flips_the_sign(seed):
    data = trial(seed).assign(x3=lambda it: it.index == 0)
    for adjuster in (tk.OLS(), tk.Lasso()):
        up, down = (fit(data.eval(f"y = {sign}y"), adjuster=adjuster) for sign in "+-")
        assert (-down.estimate, down.se) == pytest.approx((up.estimate, up.se))


def test_cross_fitting_ignores_the_names_of_tiny_strata():
    data = trial(strata=1)
    data.loc[:5, ["site", "arm"]] = [[site, arm] for site in (1, 2, 3) for arm in (0, 1)]
    adjuster = tk.CrossFit(Ridge())
    assert_same(fit(data.eval("site = -site"), adjuster=adjuster), fit(data, adjuster=adjuster))
