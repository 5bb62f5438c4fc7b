import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import BayesianRidge, LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import trialkit as tk
from tests.analysis.adjusters.test_lasso import widened
from tests.analysis.strategies import assert_same, fit, trial


@pytest.mark.parametrize("by_stratum", [False, True])
def test_a_linear_regression_learner_is_ols(by_stratum):
    learner = tk.LinearLearner(LinearRegression(), by_stratum=by_stratum)
    ours, ols = (
        fit(trial(), adjuster=adjuster, variance="df-adjusted")
        for adjuster in (learner, tk.OLS(by_stratum=by_stratum))
    )
    assert_same(ours, ols)


def test_a_learner_that_fits_noise_claims_no_gain():
    data = widened(trial(), 200)
    result = fit(data, covariates="xz*", adjuster=tk.LinearLearner(BayesianRidge()))
    assert result.variance_reduction.iloc[0] < 0.05


def test_a_learner_that_predicts_a_constant_changes_nothing():
    assert_same(fit(trial(), adjuster=tk.CrossFit(DummyRegressor())), fit(trial(), covariates=[]))


class Recaller(BaseEstimator):
    """Predicts the outcome of any patient it was trained on, and 0 for the others."""

    def fit(self, x, y):
        self.seen_ = {row.tobytes(): value for row, value in zip(x, y, strict=True)}
        return self

    def predict(self, x):
        return np.array([self.seen_.get(row.tobytes(), 0) for row in x])


def test_no_patient_is_predicted_by_a_model_that_saw_them():
    assert fit(trial(), adjuster=tk.CrossFit(Recaller())).variance_reduction.iloc[0] < 0.05


def test_a_flexible_learner_finds_what_ols_cannot():
    data = trial(strata=1, least=150).eval("y = 5 * x1 ** 2 + y")
    nearest = fit(data, covariates=["x1"], adjuster=tk.CrossFit(KNeighborsRegressor()))
    assert nearest.se < fit(data).se / 2


@pytest.mark.parametrize(
    ("adjuster", "message"),
    [
        (tk.LinearLearner(KNeighborsRegressor()), "Use CrossFit"),
        (tk.CrossFit(LogisticRegression()), "0/1 outcome"),
        (tk.CrossFit(KNeighborsRegressor(500)), "failed in arm 0"),
        (tk.CrossFit(DummyRegressor(), folds=100), "fewer folds"),
    ],
)
def test_an_unsuitable_model_is_explained(adjuster, message):
    with pytest.raises(tk.TrialkitError, match=message):
        fit(trial(), adjuster=adjuster)
