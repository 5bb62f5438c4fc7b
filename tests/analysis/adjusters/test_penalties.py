"""The Lasso's relatives, each against its own optimality conditions."""

import numpy as np
import pytest

import trialkit as tk
from tests.analysis.adjusters.test_lasso import gradients, widened
from tests.analysis.strategies import centred, fit, trial

LAM = 0.4
DATA = widened(trial(), 5)
ARM = DATA[DATA["arm"] == 0]
Y = centred(ARM, ["y"])["y"]
# skglm compiles itself in each process, so its tests share one.
skglm = pytest.mark.xdist_group("skglm")


def solution(adjuster):
    return gradients(DATA, fit(DATA, covariates="x*", adjuster=adjuster), 0)


def assert_stationary(gradient, beta, slope):
    """`slope` is the penalty's derivative at |beta|."""
    active = beta != 0
    assert 0 < active.sum() < len(beta)
    np.testing.assert_allclose(gradient[active], (slope * np.sign(beta))[active], atol=1e-6)
    assert (gradient.abs() <= slope + 1e-6).all()


def test_ridge():
    gradient, beta = solution(tk.Ridge(lam=LAM))
    np.testing.assert_allclose(gradient, LAM * beta / Y.std(ddof=0))


def test_elastic_net():
    gradient, beta = solution(tk.ElasticNet(lam=LAM, l1_ratio=0.6))
    assert_stationary(gradient, beta, LAM * (0.6 + 0.4 * beta.abs() / Y.std(ddof=0)))


def test_adaptive_lasso():
    first = solution(tk.Ridge(lam=8 / len(Y) * Y.std(ddof=0)))[1] / Y.std(ddof=0)
    assert_stationary(*solution(tk.AdaptiveLasso(lam=0.02)), 0.02 / first.abs())


def test_ols_after_lasso():
    gradient, beta = solution(tk.PostLasso(lam=LAM))
    assert (beta != 0).equals(solution(tk.Lasso(lam=LAM))[1] != 0)
    np.testing.assert_allclose(gradient[beta != 0], 0, atol=1e-10)


@skglm
def test_scad():
    gradient, beta = solution(tk.SCAD(lam=LAM))
    assert_stationary(gradient, beta, ((3.7 * LAM - beta.abs()) / 2.7).clip(0, LAM))


@skglm
def test_mcp():
    gradient, beta = solution(tk.MCP(lam=LAM))
    assert_stationary(gradient, beta, (LAM - beta.abs() / 3).clip(0))


@skglm
def test_the_group_lasso_keeps_or_drops_a_factor_whole():
    data = DATA.assign(useful=DATA["x1"].rank() // 50, idle=DATA.index % 4)
    factors = ["useful", "idle"]
    result = fit(data, covariates=factors, categorical=factors, adjuster=tk.GroupLasso(lam=0.3))
    beta, rows = result.vectors.iloc[0], data[data["arm"] == 0]
    assert (beta != 0).tolist() == beta.index.str.startswith("useful").tolist()

    names = beta.index[beta != 0]
    x = centred(
        rows.assign(**{it: rows["useful"] == int(it[-1]) for it in names}).astype(float), names
    )
    fitted = x @ beta[names]
    projected = x @ np.linalg.lstsq(x, Y - fitted, rcond=None)[0]
    expected = 0.3 * np.sqrt(len(names)) * fitted / fitted.std(ddof=0)
    np.testing.assert_allclose(projected, expected, atol=1e-6)


@skglm
@pytest.mark.parametrize("adjuster", [tk.SCAD, tk.MCP, tk.GroupLasso])
def test_skglms_adjusters_conform(adjuster):
    assert tk.check_adjuster(adjuster(folds=3)) is None


@pytest.mark.parametrize(
    "adjuster",
    [tk.Ridge, tk.ElasticNet, tk.AdaptiveLasso, tk.PostLasso, pytest.param(tk.MCP, marks=skglm)],
)
def test_validation_finds_the_signal_and_exempt_covariates_are_fitted_in_full(adjuster):
    result = fit(DATA, covariates="x*", adjuster=adjuster(unpenalized=["xz0"], folds=4))
    assert gradients(DATA, result, 0)[0]["xz0"] == pytest.approx(0, abs=1e-8)
    assert "x1" in result.selected
    assert result.se < result.unadjusted["se"].iloc[0]
