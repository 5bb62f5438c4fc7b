"""The estimator and its variances against literal formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import trialkit as tk
from tests.analysis.strategies import (
    X,
    analysis,
    assert_same,
    centred,
    fit,
    quietly,
    seeds,
    trial,
    trials,
)
from trialkit.analysis.trial import Encoded, Features, Notes


def the_papers_formulas(data, beta, pi, factor=lambda stratum, arm: 1):
    """τ_gen, and its standard error by Theorem 1 with the between-stratum term centred on τ."""
    effects, shares, within = [], [], 0
    for k, stratum in data.groupby("site"):
        share, pi_k = len(stratum) / len(data), stratum["arm"].mean()
        star = (1 - pi_k) * beta[k, 1] + pi_k * beta[k, 0]
        adjusted = []
        for a, cell in stratum.groupby("arm"):
            adjusted.append(cell["y"].mean() - (cell[X].mean() - stratum[X].mean()) @ beta[k, a])
            transformed = cell["y"] - cell[X] @ star
            within += factor(k, a) * share * transformed.var(ddof=0) / (pi if a else 1 - pi)
        effects.append(adjusted[1] - adjusted[0])
        shares.append(share)
    tau = np.dot(shares, effects)
    between = np.dot(shares, (np.array(effects) - tau) ** 2)
    return pytest.approx((tau, np.sqrt((within + between) / len(data))))


def vectors(result):
    return result.vectors.to_numpy().reshape(-1, 2, len(X))


@given(trials, seeds, st.sampled_from([None, 0.5, 0.7]))
def test_any_vectors_give_the_papers_estimate_and_variance(data, seed, target):
    beta = np.random.default_rng(seed).normal(size=(data["site"].nunique(), 2, 3))
    allocation = target and {0: 1 - target, 1: target}
    options = {"variance": "asymptotic", "allocation": allocation}
    result = quietly(fit, data, adjuster=tk.FixedVectors(beta), **options)
    expected = the_papers_formulas(data, beta, target or data["arm"].mean())
    assert (result.estimate, result.se) == expected


@given(trials)
def test_zero_vectors_give_the_stratified_difference_in_means(data):
    means = data.groupby(["site", "arm"])["y"].mean().unstack()
    expected = (means[1] - means[0]) @ data["site"].value_counts(normalize=True).sort_index()
    assert fit(data, adjuster=tk.FixedVectors(0)).estimate == pytest.approx(expected)
    assert_same(fit(data, adjuster=tk.FixedVectors(0)), fit(data, covariates=[]))


@pytest.mark.parametrize("by_stratum", [False, True])
def test_the_df_adjustment_is_as_printed(by_stratum):
    data = trial()
    result = fit(data, adjuster=tk.OLS(by_stratum=by_stratum), variance="df-adjusted")
    sizes = data.groupby(["site", "arm"]).size()

    def factor(stratum, arm):
        count = sizes[stratum, arm] if by_stratum else len(data)
        return count / (count - len(X) - 1)

    expected = the_papers_formulas(data, vectors(result), data["arm"].mean(), factor)
    assert (result.estimate, result.se) == expected


@given(trials, st.booleans())
def test_ols_is_the_interacted_regression(data, by_stratum):
    slopes = "C(site):(x1 + x2 + x3)" if by_stratum else "(x1 + x2 + x3)"
    model = smf.ols(f"y ~ C(arm) * (C(site) + {slopes})", data).fit()
    expected = [model.predict(data.assign(arm=arm)).mean() for arm in (0, 1)]
    result = fit(data, adjuster=tk.OLS(by_stratum=by_stratum))
    assert result.arm_means.tolist() == pytest.approx(expected)


def test_the_default_variance_uses_literal_leave_one_out_vectors():
    data = trial(arms=3, least=6)
    n, result = len(data), fit(data, comparisons="all-pairs")

    def slopes(rows):
        values = centred(rows, [*X, "y"])
        return np.linalg.lstsq(values[X], values["y"], rcond=None)[0]

    beta = np.array([slopes(rows) for _, rows in data.groupby("arm")])
    covariance, thetas, shares = 0, [], []
    for _, stratum in data.groupby("site"):
        share, theta = len(stratum) / n, []
        for arm, cell in stratum.groupby("arm"):
            values, u = centred(cell, [*X, "y"]), []
            for row in cell.index:
                without = beta.copy()
                without[arm] = slopes(data[data["arm"] == arm].drop(row))
                u.append(without @ values.loc[row, X].to_numpy())
                u[-1][arm] += (values.loc[row, "y"] - u[-1][arm]) * len(stratum) / len(cell)
            covariance += len(cell) * np.cov(np.array(u).T) * (1 - (1 - share) / len(stratum))
            theta.append(cell["y"].mean() - (cell[X].mean() - stratum[X].mean()) @ beta[arm])
        thetas.append(theta)
        shares.append(share)
    expected = covariance / n**2 + np.cov(np.array(thetas).T, aweights=shares, ddof=0) / n
    np.testing.assert_allclose(result.covariance, expected)
    assert result.contrasts.loc[(2, 1), "se"] ** 2 == pytest.approx(
        [0, -1, 1] @ expected @ [0, -1, 1]
    )


@given(seeds, st.sampled_from(["two-sided", "greater", "less"]), st.floats(-2, 2))
def test_without_strata_or_covariates_it_is_welchs_t_test(seed, alternative, null):
    data = trial(seed, strata=1, least=3)
    result = fit(data, covariates=[], alternative=alternative, null=null, confidence=0.9)
    control, treated = (rows["y"] for _, rows in data.groupby("arm"))
    welch = stats.ttest_ind(treated - null, control, equal_var=False, alternative=alternative)
    row = result.contrasts.iloc[0]
    assert (row["p_value"], row["df"]) == pytest.approx((welch.pvalue, welch.df))
    bounds = np.array(welch.confidence_interval(0.9)) + null
    assert [row["ci_low"], row["ci_high"]] == pytest.approx(bounds)


def test_matched_pairs_give_the_paired_t_test():
    y = np.random.default_rng(0).normal(size=(12, 2)) + np.arange(12)[:, None]
    data = pd.DataFrame({"y": y.ravel(), "arm": [0, 1] * 12, "site": np.arange(24) // 2})
    assert fit(data, covariates=[]).p_value == pytest.approx(stats.ttest_rel(*y.T).pvalue)


def test_a_cell_of_one_borrows_its_arms_variance():
    data = trial(strata=1)
    both = pd.concat([data, pd.DataFrame({"y": [1.0, 2.0], "arm": [0, 1], "site": 1})])
    row = quietly(fit, both, covariates=[], variance="small-sample")
    n, spread, sizes = len(both), data.groupby("arm")["y"].var(), data["arm"].value_counts()
    shares = np.array([n - 2, 2]) / n
    within = np.array([(spread / sizes).sum(), spread.sum()]) * shares**2
    gap = data.groupby("arm")["y"].mean().diff().iloc[1] - 1
    expected = within @ (1 - (1 - shares) / (n * shares)) + shares.prod() * gap**2 / n
    assert row.se**2 == pytest.approx(expected)
    assert "2 cells of one patient" in row.notes[0]


@given(seeds, st.sampled_from([tk.OLS, tk.Lasso]), st.sampled_from(["small-sample", "asymptotic"]))
def test_with_one_stratum_common_and_specific_agree(seed, adjuster, variance):
    data = trial(seed, strata=1, least=7)
    common, specific = (
        fit(data, adjuster=adjuster(by_stratum=flag), variance=variance) for flag in (False, True)
    )
    assert_same(common, specific)


@given(trials, st.sampled_from(["risk-ratio", "odds-ratio"]))
def test_ratios_follow_the_textbook_formulas(data, contrast):
    data = data.assign(y=data["y"] > data["y"].median())
    (b, a), (m, n) = data.groupby("arm")["y"].agg(["sum", "size"]).to_numpy().T
    estimate, variance = {
        "risk-ratio": ((a / n) / (b / m), 1 / a - 1 / n + 1 / b - 1 / m),
        "odds-ratio": (a * (m - b) / (b * (n - a)), 1 / a + 1 / (n - a) + 1 / b + 1 / (m - b)),
    }[contrast]
    options = {"strata": [], "covariates": [], "variance": "asymptotic"}
    row = quietly(fit, data, contrast=contrast, null=1.2, **options).contrasts.iloc[0]
    margin = stats.norm.ppf(0.975) * np.sqrt(variance)
    assert row[["ci_low", "estimate", "ci_high"]].tolist() == pytest.approx(
        estimate * np.exp([-margin, 0, margin])
    )
    z = np.log(estimate / 1.2) / np.sqrt(variance)
    assert row["p_value"] == pytest.approx(2 * stats.norm.sf(abs(z)))
    logged = quietly(fit, data, contrast=f"log-{contrast}", **options)
    assert (logged.estimate, logged.se) == pytest.approx((np.log(estimate), np.sqrt(variance)))


def counts_over_time(seed=0):
    data, generator = trial(seed), np.random.default_rng(seed)
    time = generator.uniform(0.2, 2, len(data)) * (1 + data["arm"] + data["site"])
    return data.assign(
        time=time, y=generator.poisson(time * np.exp(0.5 * data["x1"] - data["arm"]))
    )


def test_rates_are_events_over_time_with_the_sandwich_variance():
    data = counts_over_time()
    options = {"covariates": [], "follow_up": "time", "contrast": "log-rate-ratio"}
    result = fit(data, strata=[], variance="asymptotic", **options)
    model = smf.poisson("y ~ arm", data, exposure=data["time"]).fit(cov_type="HC0", disp=0)
    assert (result.estimate, result.se) == pytest.approx((model.params["arm"], model.bse["arm"]))

    within = fit(data, variance="asymptotic", **options).stratum_effects.iloc[2]
    rows = data[data["site"] == 2]
    model = smf.poisson("y ~ arm", rows, exposure=rows["time"]).fit(cov_type="HC0", disp=0)
    assert (within.estimate, within.se) == pytest.approx((model.params["arm"], model.bse["arm"]))


@pytest.mark.parametrize("adjuster", [tk.OLS(), tk.Lasso(), tk.GLM(family="poisson"), tk.GLM()])
def test_every_adjuster_uses_follow_up(adjuster):
    data = counts_over_time()
    years, days = (
        fit(data.assign(time=data["time"] * unit), follow_up="time", adjuster=adjuster)
        for unit in (1, 365)
    )
    assert (years.estimate, years.se) == pytest.approx((365 * days.estimate, 365 * days.se))
    assert years.variance_reduction.iloc[0] > 0


def test_a_few_larger_strata_do_not_undo_the_pairing():
    generator = np.random.default_rng(0)
    site = np.minimum(np.arange(100) // 2, 48)
    y = 5 * generator.normal(size=49)[site] + generator.normal(size=100)
    data = pd.DataFrame({"y": y + 20 * (np.arange(100) > 97), "arm": [0, 1] * 50, "site": site})
    result, gaps = fit(data, covariates=[]), np.diff(y[:96].reshape(-1, 2))
    of_pairs = ((gaps - result.estimate) ** 2).sum() * 48 / 47 / 50**2
    last = data[96:].groupby("arm")["y"]
    within = 0.04**2 * last.var().sum() / 2 * (1 - 0.96 / 4)
    between = 0.04 * (last.mean().diff().iloc[1] - result.estimate) ** 2 / 100
    assert result.se**2 == pytest.approx(of_pairs + within + between)


@pytest.mark.parametrize("risk", [0.02, 0.05, 0.3])
def test_the_exact_coverage_of_a_risk_difference_holds_for_rare_events(risk):
    sizes, arm = (30, 90), np.repeat([0, 1], [30, 90])
    events = np.indices((31, 91)).reshape(2, -1).T
    chance = stats.binom.pmf(events, sizes, risk).prod(axis=1)
    events, chance = events[chance > 2e-4], chance[chance > 2e-4]
    plain, rejected = analysis(strata=[], covariates=[]), []
    for pair in events:
        y = (np.r_[:30, :90] < pair[arm]).astype(float)
        encoded = Encoded(
            {"outcome": y}, arm, 0 * arm, Features(np.empty((120, 0)), (), ()), (0, 1), ("",)
        )
        effects = plain._fit_coded(encoded, Notes()).checked_effects()
        rejected.append(
            abs(effects.estimate[0]) > effects.se[0] * stats.t.ppf(0.975, effects.df[0])
        )
    assert chance @ rejected / chance.sum() < 0.065
