import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import trialkit as tk
from tests.analysis.strategies import assert_same, fit, quietly, trial
from tests.analysis.test_estimator import counts_over_time
from trialkit.analysis.adjusters.likelihood import FAMILIES, Model

LOGISTIC = tk.GLM(family="binomial")


def binary(seed=0, arms=2):
    data = trial(seed, arms=arms)
    chance = data["x1"] - data["site"] + 0.5 * data["arm"]
    return data.assign(
        y=(chance > np.random.default_rng(seed).logistic(size=len(data))).astype(int)
    )


def standardized(data, formula, family):
    model = smf.glm(formula, data, family=family).fit(tol=1e-13)
    return [model.predict(data.assign(arm=arm)).mean() for arm in np.unique(data["arm"])]


@pytest.mark.parametrize("interactions", [False, True])
def test_without_strata_arm_means_are_averaged_predictions(interactions):
    data, joint = binary(arms=3), "*" if interactions else "+"
    result = fit(data, strata=[], adjuster=tk.GLM(family="binomial", interactions=interactions))
    expected = standardized(data, f"y ~ C(arm) {joint} (x1 + x2 + x3)", sm.families.Binomial())
    assert result.arm_means.tolist() == pytest.approx(expected)


def test_a_linear_model_with_interactions_and_no_strata_is_ols_even_in_its_default_variance():
    data = trial()
    assert_same(fit(data, strata=[], adjuster=tk.GLM(interactions=True)), fit(data, strata=[]))


def test_follow_up_is_the_poisson_models_offset():
    data = counts_over_time()
    result = fit(data, strata=[], follow_up="time", adjuster=tk.GLM(family="poisson"))
    model = smf.poisson("y ~ arm + x1 + x2 + x3", data, exposure=data["time"]).fit(disp=0)
    for arm, rows in data.groupby("arm"):
        rates = model.predict(data.assign(arm=arm))
        crude = rows["y"].sum() / rows["time"].sum()
        assert result.arm_means[arm] == pytest.approx(
            crude - rates[rows.index].mean() + rates.mean()
        )


def test_a_stratum_with_no_events_only_dilutes_the_difference():
    data = binary()
    data["y"] *= data["site"] > 0
    result, rest = fit(data, adjuster=LOGISTIC), data[data["site"] > 0]
    expected = fit(rest, adjuster=LOGISTIC).estimate * len(rest) / len(data)
    assert result.estimate == pytest.approx(expected)
    assert "site=0" in result.notes[1]


def test_an_arm_with_no_events_has_a_difference_but_no_ratio():
    data = binary().eval("y = y * arm")
    with pytest.warns(tk.TrialkitWarning, match="0 in arm 0"):
        result = fit(data, adjuster=LOGISTIC)
    assert result.arm_means[0] == 0
    assert 0 < result.se < result.estimate
    with pytest.raises(tk.TrialkitError, match="Arm 0 has no events"):
        quietly(fit, data, adjuster=LOGISTIC, contrast="odds-ratio")


@pytest.mark.parametrize(
    ("change", "family"),
    [
        ("y = x1 > 1", "binomial"),
        ("x3 = (x3 > 2) & (y == 0)", "binomial"),
        ("x3 = (x3 > 2) & (y == 0)", "poisson"),
    ],
)
def test_separation_gives_a_finite_answer_and_a_warning(change, family):
    with pytest.warns(tk.TrialkitWarning, match="Firth"):
        result = fit(binary().eval(change), adjuster=tk.GLM(family=family))
    assert np.isfinite(result.contrasts.to_numpy()).all()
    assert result.se > 0.001


def test_firths_fit_adds_half_an_event_to_each_side_of_a_two_by_two_table():
    group = np.repeat([0, 1], [8, 12])
    y = np.array([0] * 8 + [1] * 5 + [0] * 7, dtype=float)
    model = Model.fit(FAMILIES["binomial"], np.eye(2)[group], y, np.zeros(20))
    assert model.coefficients == pytest.approx(np.log([0.5 / 8.5, 5.5 / 7.5]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjuster": LOGISTIC}, "0/1 outcome"),
        ({"adjuster": tk.GLM(family="poisson")}, "needs counts"),
        ({"adjuster": LOGISTIC, "follow_up": "t", "outcome": "t2"}, "cannot use follow-up"),
    ],
)
def test_the_wrong_family_is_refused(options, message):
    with pytest.raises(tk.TrialkitError, match=message):
        fit(trial().assign(t=2.0, t2=lambda it: it.index % 2), **options)
