import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.oneway import anova_generic

from tests.analysis.strategies import fit, quietly, trial


def test_all_pairs_agree_with_changing_the_control():
    data = trial(arms=3)
    pairs = fit(data, comparisons="all-pairs").contrasts
    assert pairs.index.tolist() == [(1, 0), (2, 0), (2, 1)]
    expected = fit(data, control=1).contrasts.loc[2].drop("p_holm")
    assert pairs.loc[(2, 1), expected.index].tolist() == pytest.approx(expected.tolist())


def test_holm_matches_statsmodels():
    table = fit(trial(arms=5, least=5), comparisons="all-pairs").contrasts
    assert table["p_holm"].tolist() == pytest.approx(
        multipletests(table["p_value"], method="holm")[1]
    )


def test_the_joint_test_is_the_robust_wald_test():
    data = trial(strata=1, arms=3)
    test = fit(data, covariates=[], variance="asymptotic").joint_test
    model = smf.ols("y ~ C(arm)", data).fit(cov_type="HC0")
    wald = model.wald_test(np.eye(3)[1:], use_f=False, scalar=True)
    assert (test.statistic, test.p_value) == pytest.approx((wald.statistic, wald.pvalue))


def test_each_stratum_has_its_own_welch_test_and_they_are_compared_by_welchs_anova():
    data = trial(strata=4, least=6)
    result = fit(data, covariates=[])
    table = result.stratum_effects
    for row, (_, stratum) in zip(table.itertuples(), data.groupby("site"), strict=True):
        welch = stats.ttest_ind(*(it["y"] for _, it in stratum.groupby("arm")), equal_var=False)
        assert row.p_value == pytest.approx(welch.pvalue)
    sizes = table["df"].to_numpy() + 1
    anova = anova_generic(table["estimate"].to_numpy(), table["se"].to_numpy() ** 2 * sizes, sizes)
    assert result.heterogeneity.p_value == pytest.approx(anova.pvalue)


def test_with_several_arms_heterogeneity_is_the_test_of_interaction():
    data = trial(arms=3)
    test = fit(data, covariates=[], variance="asymptotic").heterogeneity
    model = smf.ols("y ~ C(arm) * C(site)", data).fit(cov_type="HC0")
    terms = np.eye(9)[[":" in name for name in model.params.index]]
    assert test.statistic == pytest.approx(
        model.wald_test(terms, use_f=False, scalar=True).statistic
    )
    assert test.df == 4


def test_a_stratum_with_no_events_is_explained_and_left_out_of_the_test():
    data = trial()
    data["y"] = (data["x3"] > data["site"]) & (data["site"] > 0)
    result = quietly(fit, data, covariates=[], contrast="risk-ratio")
    assert result.stratum_effects["note"].astype(bool).tolist() == [True, False, False]
    assert "Leaves out 1 of 3" in result.heterogeneity.note
    assert np.isfinite(result.contrasts.to_numpy()).all()


def test_the_stratum_with_the_strongest_effect_is_never_left_out():
    events = np.repeat([30, 30, 30, 30, 40, 0], 100)
    site, arm = np.divmod(np.arange(600) // 100, 2)
    data = pd.DataFrame({"y": np.arange(600) % 100 < events, "site": site, "arm": arm})
    assert fit(data, covariates=[]).heterogeneity.p_value < 1e-4
    test = fit(data, covariates=[], contrast="risk-ratio").heterogeneity
    assert test.p_value is None
    assert "would hide" in test.note
