"""Analyses that keep the patients who have no outcome."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import trialkit as tk
from trialkit.analysis.saving import vary
from trialkit.errors import DataError, SpecificationError
from trialkit.reporting.methods_text import methods_paragraph


def trial(n=240, seed=1, arms=2):
    rng = np.random.default_rng(seed)
    arm, site, x = np.arange(n) % arms, rng.integers(2, size=n), rng.normal(size=n)
    week4 = 0.5 * x + rng.normal(size=n)
    full = week4 + 0.4 * arm + 0.3 * site + rng.normal(size=n)
    y = np.where(rng.random(n) < expit(-1.1 + 0.7 * week4 * (2 * (arm > 0) - 1)), np.nan, full)
    columns = {"arm": arm, "site": site, "x": x, "week4": week4, "full": full, "y": y}
    return pd.DataFrame(columns | {"cured": np.where(np.isnan(y), np.nan, y > 0.3)})


PLAIN = tk.Analysis(outcome="y", treatment="arm", control=0, strata=["site"], covariates=["x"])
ROBUST = attrs.evolve(PLAIN, missing_outcome="doubly-robust", auxiliary=["week4"])


def robust(data, **options):
    return attrs.evolve(ROBUST, **options).fit(data)


def test_the_scores_go_through_the_one_estimator_without_the_auxiliary_columns():
    data = trial(400)
    for _, own in data.groupby("arm"):
        h, seen = own[["site", "x", "week4"]].assign(one=1).to_numpy(), own["y"].notna().to_numpy()
        m = h @ np.linalg.lstsq(h[seen], own["y"][seen], rcond=None)[0]
        gamma = np.zeros(4)
        for _ in range(20):
            e = expit(h @ gamma)
            gamma += np.linalg.solve(h.T * e * (1 - e) @ h, (seen - e) @ h)
        data.loc[own.index, "score"] = m + np.where(seen, (own["y"] - m) / e, 0)
    result, literal = robust(data), attrs.evolve(PLAIN, outcome="score").fit(data)
    assert result.estimate == pytest.approx(literal.estimate, rel=1e-9)
    assert result.stratum_effects["estimate"].tolist() == pytest.approx(
        literal.stratum_effects["estimate"].tolist()
    )
    assert result.selected == ("x",)
    assert result.arms["missing"].tolist() == data["y"].isna().groupby(data["arm"]).sum().tolist()
    assert result.arms["observed"].tolist() == pytest.approx(data.groupby("arm")["y"].mean())
    assert result.arms["n"].tolist() == [200, 200]
    assert "Missing" in str(result)


@pytest.mark.parametrize("variance", ["small-sample", "df-adjusted"])
def test_with_no_missing_outcome_it_is_the_ordinary_analysis(variance):
    data = trial().assign(week4=lambda it: it["y"] + it["x"] ** 2)
    ours = robust(data, outcome="full", variance=variance)
    theirs = attrs.evolve(PLAIN, outcome="full", variance=variance).fit(data)
    pd.testing.assert_frame_equal(ours.contrasts, theirs.contrasts)
    pd.testing.assert_frame_equal(ours.stratum_effects, theirs.stratum_effects)


def test_an_arm_with_no_gaps_keeps_its_ordinary_mean():
    data = trial().assign(y=lambda it: it["y"].where(it["arm"] == 1, it["full"]))
    ordinary = attrs.evolve(PLAIN, outcome="full").fit(data)
    assert robust(data).arm_means[0] == pytest.approx(ordinary.arm_means[0])


@pytest.mark.parametrize("width", [0, 150])
def test_row_order_and_units_change_nothing_with_few_covariates_or_many(width):
    data = trial(120)
    noise = np.random.default_rng(2).normal(size=(120, width))
    data = data.join(pd.DataFrame(noise).add_prefix("x"))
    other = data.sample(frac=1, random_state=1)
    other = other.assign(y=1000 * other["y"] + 5e4, week4=3 - other["week4"] / 50)
    first, second = (robust(it, covariates=["x*"], adjuster="lasso") for it in (data, other))
    assert (second.estimate, second.se) == pytest.approx((1000 * first.estimate, 1000 * first.se))


def test_the_one_covariate_of_many_that_drives_dropout_is_not_shrunk():
    data = trial(400)
    noise = pd.DataFrame(np.random.default_rng(2).normal(size=(400, 250))).add_prefix("z")
    oracle = robust(data, covariates=["week4"], auxiliary=None)
    many = robust(data.join(noise), covariates=["week4", "z*"], auxiliary=None, adjuster="lasso")
    assert many.estimate == pytest.approx(oracle.estimate, abs=oracle.se / 3)
    assert many.se == pytest.approx(oracle.se, rel=0.1)


@pytest.mark.parametrize("contrast", ["difference", "risk-ratio", "log-odds-ratio"])
@pytest.mark.parametrize(
    "adjuster", [tk.GLM(family="binomial"), "lasso", tk.CrossFit(LogisticRegression(), seed=1)]
)
def test_a_risk_takes_any_adjuster_and_contrast(adjuster, contrast):
    data = trial()
    ours = robust(data, outcome="cured", contrast=contrast, adjuster=adjuster)
    ols = robust(data, outcome="cured", contrast=contrast)
    assert ours.estimate == pytest.approx(ols.estimate, abs=ols.se / 3)
    assert ours.se == pytest.approx(ols.se, rel=0.1)
    assert ours.arms["events"].tolist() == data.groupby("arm")["cured"].sum().tolist()


def test_a_logistic_adjuster_still_refuses_a_continuous_outcome():
    with pytest.raises(DataError, match="needs a 0/1 outcome"):
        robust(trial(), adjuster=tk.GLM(family="binomial"))


def test_two_visits_with_returns_give_the_saturated_answer():
    """With one 0/1 column before the outcome, each dropout takes the mean of those like them."""
    data = trial(600).assign(week4=lambda it: (it["week4"] > 0) * 1.0)
    data.loc[::7, "week4"] = np.nan
    expected = []
    for _, own in data.groupby("arm"):
        filled = own["y"].fillna(own.groupby("week4")["y"].transform("mean"))
        assert (own["week4"].isna() & own["y"].notna()).any()
        expected.append(filled.mean())  # Those with neither value are like the arm as a whole.
    found = robust(data, strata=(), covariates=()).arm_means
    assert found.tolist() == pytest.approx(expected)


def test_labels_in_an_auxiliary_column_are_its_indicators():
    data = trial(400)
    grade = pd.cut(data["week4"], [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"])
    data = data.assign(grade=grade.astype(str), low=grade == "low", mid=grade == "mid")
    labels, flags = (robust(data, auxiliary=it) for it in (["grade"], ["low", "mid"]))
    assert (labels.estimate, labels.se) == pytest.approx((flags.estimate, flags.se))


def test_visits_out_of_order_are_noticed():
    data = trial().assign(week8=lambda it: (it["full"] + it["x"] ** 2).where(it["y"].notna()))
    data.loc[data.index[data["y"].isna()][::2], "week4"] = np.nan
    with pytest.warns(tk.TrialkitWarning) as caught:
        robust(data, auxiliary=["week8", "week4"])
    assert "'week8' looks like a later visit than 'week4'" in str(caught[0].message)


def test_small_strata_with_a_cell_that_has_no_outcome():
    data = trial().assign(site=np.arange(240) // 6)
    data.loc[[0, 2, 4], "y"] = np.nan
    result, pooled = robust(data), robust(data, strata=())
    assert result.estimate == pytest.approx(pooled.estimate, abs=pooled.se / 2)
    assert result.stratum_effects["note"].iloc[0].startswith("too few")
    assert any("ridge penalty" in note for note in result.notes)


def test_separation_gives_an_answer_and_a_warning():
    data = trial().assign(y=lambda it: it["full"].where(it["week4"] < 0.7))
    with pytest.warns(tk.TrialkitWarning, match="extrapolated"):
        result = robust(data)
    assert result.estimate == pytest.approx(0.4, abs=2 * result.se)


def test_one_patient_who_stands_for_many_is_warned_of():
    data = trial().assign(y=lambda it: it["full"].where(it["week4"] < 0.7))
    last = data["week4"].idxmax()
    data.loc[last, "y"] = data.loc[last, "full"]
    with pytest.warns(tk.TrialkitWarning) as caught:
        robust(data)
    assert any("one patient stands for" in str(it.message) for it in caught)


def test_an_arm_with_no_events_has_a_risk_of_zero_and_no_ratio():
    data = trial().assign(cured=lambda it: it["cured"] * it["arm"])
    with pytest.warns(tk.TrialkitWarning, match="very few events"):
        assert robust(data, outcome="cured").arm_means[0] == 0
    with pytest.raises(DataError, match="has no events"):
        robust(data, outcome="cured", contrast="risk-ratio")


@pytest.mark.parametrize(
    ("rule", "event_is", "fills"),
    [
        ("failure", "success", [0, 0, 0]),
        ("failure", "failure", [1, 1, 1]),
        ("worst-case", "success", [1, 0, 0]),
        ("worst-case", "failure", [0, 1, 1]),
        ("best-case", "success", [0, 1, 1]),
        ("best-case", "failure", [1, 0, 0]),
    ],
)
def test_a_rule_is_the_analysis_of_the_filled_outcome(rule, event_is, fills):
    data, plain = trial(arms=3), attrs.evolve(PLAIN, outcome="cured")
    result = attrs.evolve(plain, missing_outcome=rule, event_is=event_is).fit(data)
    filled = data.assign(cured=data["cured"].fillna(data["arm"].map(fills.__getitem__)))
    pd.testing.assert_frame_equal(result.contrasts, plain.fit(filled).contrasts)
    assert result.arms["missing"].sum() == data["cured"].isna().sum()
    assert "missing outcome was counted as" in methods_paragraph(result, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing_outcome": "drop"}, "auxiliary is used only with"),
        ({"event_is": "success"}, "event_is is used only with"),
        ({"missing_outcome": "failure", "auxiliary": None}, "Is the event a success"),
        ({"follow_up": "days"}, "not for rates"),
        ({"auxiliary": ["x"]}, "cannot also be a covariate"),
        ({"patient": "id", "per_patient": "mean"}, "one row for each patient"),
    ],
)
def test_options_that_do_not_go_together(options, message):
    with pytest.raises(SpecificationError, match=message):
        attrs.evolve(ROBUST, **options)


def test_a_time_to_an_event_is_refused():
    with pytest.raises(SpecificationError, match="not for rates, times"):
        tk.SurvivalAnalysis(time="t", event="e", treatment="a", missing_outcome="doubly-robust")


def test_data_that_cannot_be_analyzed():
    data, worst = trial(arms=3), {"missing_outcome": "worst-case", "event_is": "success"}
    with pytest.raises(DataError, match="needs a 0/1 outcome"):
        attrs.evolve(PLAIN, **worst).fit(data)
    with pytest.raises(DataError, match="every pair of arms"):
        attrs.evolve(PLAIN, outcome="cured", comparisons="all-pairs", **worst).fit(data)
    with pytest.raises(DataError, match="Arm 2 has 0 patients with a value"):
        robust(data.assign(y=data["y"].where(data["arm"] < 2)))
    with pytest.raises(DataError, match="'week4' is blank"):
        robust(data.assign(week4=np.nan))
    with pytest.raises(DataError, match="with a value for 'week4' have a later one"):
        robust(data.assign(week4=data["week4"].where(data["y"].isna())))


def test_patients_with_no_row_for_the_visit_are_kept():
    data = trial().rename_axis("id").reset_index()
    long = pd.concat([data.assign(visit=1, y=99.0), data.dropna().assign(visit=2)])
    found = robust(long, patient="id", where={"visit": 2}, auxiliary=None)
    expected = robust(data, auxiliary=None)
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se))


def test_a_specification_is_saved_and_varied():
    saved = tk.analysis_to_dict(ROBUST)
    assert tk.analysis_from_dict(saved) == ROBUST
    assert tk.analysis_from_dict(vary(saved, {"missing_outcome": "error"})) == PLAIN


def test_the_report_states_the_assumption(tmp_path):
    data = trial()
    tk.write_report(tmp_path / "report.html", robust(data), data)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "assumed to be missing at random" in page
    assert "the values of week4" in page


@pytest.mark.parametrize(
    "analysis",
    [
        attrs.evolve(ROBUST, null=0.3, strata=(), covariates=()),
        tk.Analysis(
            outcome="cured", treatment="arm", missing_outcome="best-case", event_is="failure"
        ),
    ],
)
def test_a_randomization_test_imputes_again_in_each_replay(analysis):
    from trialkit.designs.draws import seeded_draws
    from trialkit.designs.engine import allocate
    from trialkit.designs.randomize import encode_cohort

    data, design, null = trial(), tk.SimpleRandomization(), analysis.null or 0
    test = tk.randomization_test(design, analysis, data, replications=12, seed=1)
    result, plain = analysis.fit(data), attrs.evolve(analysis, null=None)
    assert test.statistic == pytest.approx((result.estimate - null) / result.se)
    arms = allocate(design, encode_cohort(data, (), ()), seeded_draws(1, range(12)), 12)
    fits = [plain.fit(data.assign(arm=arm, y=data["y"] - null * data["arm"])) for arm in arms]
    extreme = sum(abs(it.estimate / it.se) >= abs(test.statistic) for it in fits)
    assert test.p_value == (1 + extreme) / 13
