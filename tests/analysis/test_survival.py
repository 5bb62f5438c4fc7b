import numpy as np
import pytest
from hypothesis import given
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import trialkit as tk
from tests.analysis.strategies import X, assert_same, quietly, seeds, trial


def times(seed=0, arms=2):
    """Heavily tied times, some censored."""
    data, generator = trial(seed, arms=arms), np.random.default_rng(seed)
    wait = generator.exponential(np.exp(data["x1"] - data["site"] + 0.4 * data["arm"]))
    return data.assign(t=np.ceil(4 * np.minimum(wait, 3)), e=(wait < 3) & (data["x3"] < 3))


def fit(data, **options):
    defaults = {"time": "t", "event": "e", "treatment": "arm", "control": 0, "strata": ["site"]}
    return tk.SurvivalAnalysis(**defaults | options).fit(data)


@given(seeds)
def test_without_covariates_it_is_the_stratified_cox_model_and_log_rank_test(seed):
    data = times(seed)
    result = fit(data)
    cox = PHReg(data["t"], data[["arm"]], data["e"], strata=data["site"], ties="breslow").fit()
    assert (result.estimate, result.se) == pytest.approx((cox.params[0], cox.bse[0]), abs=1e-6)
    chi_square, p_value = survdiff(data["t"], data["e"], data["arm"], strata=data["site"])
    row = result.contrasts.iloc[0]
    assert (row["logrank_z"] ** 2, row["logrank_p"]) == pytest.approx((chi_square, p_value))


@given(seeds)
def test_the_result_does_not_depend_on_how_the_trial_is_written(seed):
    data = times(seed)
    result = fit(data, covariates=X)
    changed = data.sample(frac=1, random_state=0).eval("x1 = 50 - 3 * x1").eval("site = 9 - site")
    assert_same(fit(changed.eval("t = t ** 2"), covariates=X), result)
    swapped = fit(data, covariates=X, control=1)
    assert (swapped.estimate, swapped.se) == pytest.approx((-result.estimate, result.se))


def test_each_comparison_uses_its_two_arms_and_the_joint_test_uses_all():
    data = times(arms=3)
    result = fit(data, covariates=X, comparisons="all-pairs", contrast="hazard-ratio")
    pair = fit(data[data["arm"] > 0], covariates=X, control=1)
    assert result.contrasts.loc[(2, 1), "estimate"] == pytest.approx(np.exp(pair.estimate))
    expected = survdiff(data["t"], data["e"], data["arm"], strata=data["site"])[0]
    assert result.joint_test.statistic == pytest.approx(expected)


def test_strata_have_their_own_hazard_ratios():
    data = times()
    within = fit(data).stratum_effects.iloc[1]
    alone = fit(data[data["site"] == 1])
    assert (within.estimate, within.se) == pytest.approx((alone.estimate, alone.se))


def test_kaplan_meier_matches_statsmodels():
    data = times()
    curve = fit(data).kaplan_meier.query("arm == 1 and events > 0")
    expected = SurvfuncRight(data["t"][data["arm"] == 1], data["e"][data["arm"] == 1])
    np.testing.assert_allclose(curve["survival"], expected.surv_prob)
    np.testing.assert_array_equal(curve["at_risk"], expected.n_risk)


def test_a_stratum_with_no_events_adds_nothing():
    data = times()
    data["e"] &= data["site"] > 0
    result = fit(data)
    assert_same(result, fit(data[data["site"] > 0]))
    assert result.stratum_effects["note"][0] == "too few patients or events for an interval"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("e = e & (arm == 1)", r"Arm 0 has no events.*z = "),
        ("e = e & False", "no events"),
        ("e = e + 1", "event_value"),
        ("t = t - 2", "negative"),
    ],
)
def test_trouble_is_explained(change, message):
    with pytest.raises(tk.TrialkitError, match=message):
        quietly(fit, times().eval(change), covariates=X)
