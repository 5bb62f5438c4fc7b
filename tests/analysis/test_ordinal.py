import json

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.linear_model import Ridge

import trialkit as tk
from trialkit.errors import DataError, SpecificationError

WORDS = ["none", "mild", "moderate", "severe", "dead"]


def trial(n=90, arms=2):
    rng = np.random.default_rng(1)
    x, site, arm = rng.normal(size=n), rng.integers(2, size=n), np.arange(n) % arms
    hidden = x + site + 0.5 * arm + rng.normal(size=n)
    grade = np.digitize(hidden, [-0.5, 0.5, 1, 2])
    return pd.DataFrame({"x": x, "site": site, "arm": arm, "y": grade, "hidden": hidden})


def analysis(outcome="y", better="higher", levels=None, **options):
    endpoint = tk.Ordinal(outcome=outcome, better=better, levels=levels)
    return tk.Analysis(endpoint=endpoint, treatment="arm", control=0, **options)


def figures(data, **options):
    return analysis(**options).fit(data).contrasts[["estimate", "se", "p_value"]].to_numpy()


def signs(data, outcome="y"):
    """Arm 1's patients by the control's: 1 for a win and -1 for a loss."""
    return np.sign(np.subtract.outer(*(data[outcome][data.arm == it].to_numpy() for it in (1, 0))))


def standard_error(kernel):
    return np.hypot(*(stats.sem(kernel.mean(axis=axis)) for axis in (0, 1)))


@pytest.mark.parametrize("outcome", ["y", "hidden"])
def test_every_contrast_agrees_with_counting_all_pairs(outcome):
    data = trial().iloc[:-7]
    pairs = signs(data, outcome)
    wins, losses, half = pairs > 0, pairs < 0, (pairs + 1) / 2
    result = analysis(outcome).fit(data)
    theta, se, row = half.mean(), standard_error(half), result.contrasts.iloc[0]
    assert (row.estimate, row.se) == pytest.approx((theta, se))
    counted = result.tables["wins"].iloc[0][["wins", "ties", "losses"]].tolist()
    assert counted == [wins.sum(), (pairs == 0).sum(), losses.sum()]

    logit_se = se / (theta * (1 - theta))
    limits = special.expit(stats.t.interval(0.95, row.df, special.logit(theta), logit_se))
    assert [row.ci_low, row.ci_high] == pytest.approx(limits)
    odds = figures(data, outcome=outcome, contrast="log-win-odds")[0]
    assert odds == pytest.approx([special.logit(theta), logit_se, row.p_value])
    ratio = figures(data, outcome=outcome, contrast="log-win-ratio")[0, :2]
    spread = standard_error(wins / wins.mean() - losses / losses.mean())
    assert ratio == pytest.approx([np.log(wins.sum() / losses.sum()), spread])


def test_adjustment_is_the_one_estimator_on_placements():
    data = trial()
    half = (signs(data) + 1) / 2
    data.loc[data.arm == 1, "score"] = half.mean(axis=1) - half.mean()
    data.loc[data.arm == 0, "score"] = half.mean() - half.mean(axis=0)
    plain = tk.Analysis(outcome="score", treatment="arm", covariates="x").fit(data)
    found = analysis(covariates="x").fit(data)
    assert (found.estimate, found.se) == pytest.approx((half.mean() + plain.estimate, plain.se))


def test_strata_with_their_own_allocation_stand_for_the_whole_population():
    data = trial(120).query("not (site == 1 and arm == 1 and index > 40)")
    cell, site = (data.groupby(keys).y.transform("size") for keys in (["site", "arm"], "site"))
    one, zero = ((site / cell / len(data))[data.arm == it].to_numpy() for it in (1, 0))
    expected = one @ ((signs(data) + 1) / 2) @ zero
    assert analysis(strata="site").fit(data).estimate == pytest.approx(expected)
    assert abs(analysis().fit(data).estimate - expected) > 0.02


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("ordinal_strep_tb_gender", ("rad_num", "arm", "Control", "gender")),
        ("ordinal_strep_tb_condition", ("rad_num", "arm", "Control", "baseline_condition")),
        ("ordinal_respiratory", ("visit4", "treatment", "P", "center")),
    ],
)
def test_public_trials_give_the_reference_values(shared, name, columns):
    cases = json.loads((shared / "reference/endpoints.json").read_text())["cases"]
    (case,) = (it for it in cases if it["id"] == name)
    outcome, arm, control, stratum = columns
    data, known = pd.read_csv(shared / case["data"]), case["values"]["unadjusted"]
    base = attrs.evolve(analysis(outcome), treatment=arm, control=control)

    def fit(**options):
        return attrs.evolve(base, **options).fit(data)

    found = {"mann_whitney": fit().estimate, "se": fit().se}
    found["df_brunner_munzel"] = fit().contrasts["df"].iloc[0]
    for it in ("odds", "ratio"):
        found[f"win_{it}"] = fit(contrast=f"win-{it}").estimate
        found[f"se_log_win_{it}"] = fit(contrast=f"log-win-{it}").se
    wins = fit().tables["wins"].iloc[0]
    found |= {"p_win": wins.wins / wins.pairs, "p_loss": wins.losses / wins.pairs}
    assert found == pytest.approx({key: known[key] for key in found}, abs=1e-8)
    for key, contrast in (("se", "win-probability"), ("se_log_win_ratio", "log-win-ratio")):
        se = fit(variance="asymptotic", contrast=contrast).se
        assert se == pytest.approx(known["divisor_n"][key], abs=1e-8)
    within = [[it["mann_whitney"], it["se"]] for it in case["values"]["by_stratum"].values()]
    for table in (fit(strata=stratum).stratum_effects, fit(subgroups=stratum).subgroup_effects):
        np.testing.assert_allclose(table[["estimate", "se"]], within, atol=1e-8)


@pytest.mark.parametrize("adjuster", ["none", "ols", "lasso"])
def test_only_the_order_of_the_values_counts(adjuster):
    data, options = trial(), {"strata": "site", "covariates": "x", "adjuster": adjuster}
    expected, words = figures(data, **options), data.y.map(dict(enumerate(WORDS)))
    for recoded, more in [
        (np.exp(9 * data.y), {}),
        (data.y + 10**13, {}),
        (-data.y, {"better": "lower"}),
        (words, {"levels": [it.upper() for it in WORDS]}),
        (words, {"levels": WORDS[::-1], "better": "lower"}),
        (pd.Categorical(words, WORDS, ordered=True), {}),
        (pd.Categorical(-data.y, [0, -1, -2, -3, -4], ordered=True), {}),
    ]:
        np.testing.assert_allclose(figures(data.assign(y=recoded), **options, **more), expected)


def test_changes_that_differ_by_rounding_are_ties():
    data = trial()
    before = data.x.round(1) + 100
    change = (before + data.y / 10).round(1) - before
    assert change.nunique() > 5
    np.testing.assert_allclose(figures(data.assign(y=change)), figures(data))


@pytest.mark.parametrize("adjuster", [None, tk.Lasso(), tk.GLM(), tk.CrossFit(Ridge())])
def test_it_obeys_the_laws_of_an_endpoint(adjuster):
    data = trial().assign(y=lambda it: it.y.map(dict(enumerate(WORDS))))
    endpoint = tk.Ordinal(outcome="y", better="lower", levels=WORDS)
    tk.check_endpoint(endpoint, data, adjuster=adjuster, skip=["jackknife"] * bool(adjuster))


def test_no_effect_is_a_half():
    data = trial()
    result = analysis().fit(data)
    assert analysis(null=0.5).fit(data).p_value == pytest.approx(result.p_value)
    at_limit = analysis(null=result.contrasts.ci_low.iloc[0], alternative="greater").fit(data)
    assert at_limit.p_value == pytest.approx(0.025)
    assert at_limit.contrasts.ci_high.iloc[0] == 1
    assert tk.plot_forest(result).axes[0].lines[0].get_xdata()[0] == 0.5
    design = tk.SimpleRandomization(arms=[0, 1])
    test = tk.randomization_test(design, analysis(null=0.5), data, replications=200, seed=1)
    assert test.p_value == pytest.approx(result.p_value, abs=4 * test.mcse)
    with pytest.raises(SpecificationError, match="between 0 and 1"):
        analysis(null=0)


def test_an_interval_stays_below_one():
    data = pd.DataFrame({"arm": [0] * 8 + [1] * 8, "y": [*range(7), 8.5, *range(8, 16)]})
    row = analysis().fit(data).contrasts.iloc[0]
    assert row.ci_high < 1 < row.estimate + 2 * row.se


def test_three_arms_are_compared_in_pairs():
    data = trial(150, arms=3)
    options = {"strata": "site", "covariates": "x", "variance": "asymptotic"}
    result = analysis(allocation={0: 1, 1: 1, 2: 1}, **options).fit(data)
    for arm in (1, 2):
        pair = analysis(where={"arm": [0, arm]}, allocation={0: 1, arm: 1}, **options).fit(data)
        row = result.contrasts.loc[arm]
        assert (row.estimate, row.se) == pytest.approx((pair.estimate, pair.se))
    on_ranks = tk.Analysis(outcome="y", treatment="arm", control=0, **options)
    expected = on_ranks.fit(data.assign(y=data.y.rank())).joint_test
    assert analysis(**options).fit(data).joint_test.p_value == pytest.approx(expected.p_value)
    with pytest.raises(DataError, match="allocation names"):
        analysis(allocation={0: 1, 1: 1, 2: 1, 3: 1}, **options).fit(data)


def test_each_fit_of_each_pair_has_its_own_validation_curve():
    result = analysis(covariates="x", adjuster="lasso").fit(trial(150, arms=3))
    panels = tk.plot_validation(result).axes
    assert [it.get_title() for it in panels[::2]] == ["Arm 0\nin 1 vs 0", "Arm 0\nin 2 vs 0"]
    for axes, chosen in zip(panels, result.lambdas["lambda"], strict=True):
        curve, dot = axes.lines
        assert (np.diff(curve.get_xdata()) < 0).all()
        assert dot.get_xdata().tolist() == [chosen]


def test_the_distribution_is_printed_plotted_and_saved(tmp_path):
    data, levels = trial(), [*WORDS, "<b>$never_{$"]
    shares = pd.crosstab(data.arm, data.y, normalize="index").assign(never=0).to_numpy()
    data["y"] = data.y.map(dict(enumerate(WORDS)))
    result = analysis(better="lower", levels=levels).fit(data)
    saved = pd.DataFrame(json.loads(result.to_json())["distribution"])
    assert saved["level"].tolist() == 2 * levels
    np.testing.assert_allclose(saved["share"], shares.ravel())
    widths = [bar.get_width() for bar in tk.plot_distribution(result).axes[0].patches]
    np.testing.assert_allclose(widths, 100 * shares.T.ravel())
    assert f"({shares[1, 2]:.1%})" in str(result)
    assert f"{result.tables['wins'].losses[0]:,} (" in str(result)
    tk.write_report(tmp_path / "report.html", result, data)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The outcome in each arm" in page
    assert "&lt;b&gt;$never" in page


def test_a_continuous_outcome_is_shown_in_bands():
    data = trial(100).assign(y=np.arange(100) + 0.5)
    table = analysis().fit(data).tables["distribution"]
    assert table["level"][:2].tolist() == ["0.5 to 9.5", "10.5 to 19.5"]
    assert table["n"].tolist() == [5] * 20


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (["mild", "severe"] * 4, {}, "order is not known. .* in levels="),
        (pd.Categorical(["mild", "severe"] * 4), {}, "order is not known"),
        (["mild"] * 7 + ["sever"], {"levels": WORDS}, "'sever' in row 7.*Did you mean 'severe'"),
        (["mild"] * 7 + ["NA"], {"levels": WORDS}, "outcome is missing"),
        ([1, 2, 1, 2, 3, 4, 3, 4], {}, "in arm 1 did better .* probability is 1"),
        ([1, 2, 1, 2, 3, 4, 3, 4], {"better": "lower"}, "in arm 0 did better .* probability is 0"),
        ([1, 2, 1, 2, 2, 4, 3, 4], {"contrast": "win-ratio"}, "No patient in arm 0 .*win-odds"),
        ([3] * 8, {}, "no variation"),
        ([3] * 8, {"contrast": "win-ratio"}, "no variation"),
    ],
)
def test_what_cannot_be_estimated_says_why(y, options, message):
    with pytest.raises(DataError, match=message):
        analysis(**options).fit(pd.DataFrame({"arm": [0] * 4 + [1] * 4, "y": y}))


def test_adjustment_never_reports_a_probability_above_one():
    y = np.array([*range(7), 8.5, *range(8, 16)])
    data = pd.DataFrame({"arm": [0] * 8 + [1] * 8, "y": y, "x": y + 30.0 * (np.arange(16) < 8)})
    with pytest.raises(DataError, match="takes its share of wins to 1 or more"):
        analysis(covariates="x").fit(data)


def test_few_patients_with_another_outcome_draw_a_warning():
    with pytest.warns(tk.TrialkitWarning, match="all but 3 of the patients"):
        analysis().fit(trial().assign(y=np.arange(90) < 3))


def test_options_that_make_no_sense_are_refused():
    with pytest.raises(SpecificationError, match="Add 'better'"):
        tk.analysis_from_dict({"endpoint": "ordinal", "outcome": "y", "treatment": "arm"})
    for levels in ("none,mild", ["mild", "Mild"], ["mild", None]):
        with pytest.raises(SpecificationError, match="levels"):
            analysis(levels=levels)
    with pytest.raises(SpecificationError, match="neither binary nor a count"):
        analysis(covariates="x", adjuster=tk.GLM(family="binomial")).fit(trial())
