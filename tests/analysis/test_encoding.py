"""Real data as they come."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import trialkit as tk
from tests.analysis.strategies import X, analysis, assert_same, fit, quietly, trial


@pytest.fixture
def data():
    return trial()


@pytest.mark.parametrize(
    ("labels", "control"),
    [
        (["placebo", "drug"], "placebo"),
        (["Placebo", "drug"], " PLACEBO"),
        ([False, True], None),
        ([False, True], 0),
        ([0.0, 1.0], None),
        (["0", "1"], None),
        ([20, 10], "20"),
        (["None", 5], "None"),
        ([("a", 1), ("a", 0)], "('a', 1)"),
    ],
)
def test_arms_may_have_any_labels(data, labels, control):
    result = fit(data.assign(arm=[labels[arm] for arm in data["arm"]]), control=control)
    assert result.contrasts.index.tolist() == [labels[1]]
    assert_same(result, fit(data))
    assert result.to_dict()["arms"][0]["n"] == (data["arm"] == 0).sum()


@pytest.mark.parametrize("labels", [["active", "placebo"], [1, 2]])
def test_the_control_is_never_guessed(data, labels):
    with pytest.raises(tk.TrialkitError, match="Which arm"):
        fit(data.assign(arm=np.array(labels)[data["arm"]]), control=None)


def test_nullable_and_categorical_columns_give_the_same_result(data):
    data = data.assign(x2=data["x2"].round().astype(int), x3=data["x3"] > 1)
    typed = data.convert_dtypes().assign(
        arm=pd.Categorical(data["arm"], categories=[5, 1, 0]),
        site=pd.Categorical(data["site"], categories=[9, 2, 1, 0]),
    )
    assert_same(fit(typed), fit(data))
    assert_same(fit(pl.DataFrame(data.to_dict("list"))), fit(data))


def test_text_becomes_indicators(data):
    level = pd.Series(np.array(["low", "mid", "high"])[np.arange(len(data)) % 3])
    expected = fit(data.assign(x2=level == "low", x3=level == "mid"))
    for column in (level, pd.Categorical(level, categories=["unused", "mid", "low", "high"])):
        assert_same(fit(data.assign(x2=column), covariates=["x1", "x2"]), expected)
    coded = data.assign(x2=np.arange(len(data)) % 3)
    assert_same(fit(coded, covariates=["x1", "x2"], categorical=["x2"]), expected)


def test_joint_strata_do_not_merge_through_their_labels(data):
    pasted = data.assign(
        u=np.array(["a_b", "a", "a"])[data["site"]], v=np.array(["c", "b_c", "c"])[data["site"]]
    )
    assert_same(fit(pasted, strata=["u", "v"]), fit(data))


def test_no_column_name_is_reserved(data):
    names = {"y": "arm", "arm": "stratum", "site": "n", "x1": "y", "x2": "estimate", "x3": 0}
    result = fit(
        data.rename(columns=names).set_axis([7] * len(data)),
        outcome="arm",
        treatment="stratum",
        strata=["n"],
        covariates=["y", "estimate", 0],
    )
    assert_same(result, fit(data))
    assert result.to_dict()["selected"] == ["y", "estimate", "0"]


def test_names_match_whatever_their_case_and_may_be_patterns(data):
    assert_same(fit(data.rename(columns=lambda it: f" {it.upper()}"), covariates="x*"), fit(data))


def test_constant_and_collinear_covariates_are_set_aside_and_named(data):
    extra = data.assign(
        one=0.1, by_site=data["site"] * 1.1, total=data["x1"] + data["x2"], word="a"
    )
    result = fit(extra, covariates=[*X, "one", "by_site", "total", "word"])
    assert_same(result, fit(data))
    assert result.notes == (
        "Set aside as constant within every stratum: 'one', 'by_site', 'word=a'.",
        "Set aside as collinear with others: 'total'.",
    )


def test_with_more_covariates_than_patients_only_copies_are_set_aside(data):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 300))).add_prefix("z")
    wide = data.join(noise).assign(zcopy=3 - 2 * data["x1"])
    result = fit(wide, covariates=["x*", "z*"], adjuster=tk.Lasso())
    set_aside = [note for note in result.notes if "aside" in note]
    assert set_aside == ["Set aside as collinear with others: 'zcopy'."]
    assert "x1" in result.selected
    with pytest.raises(tk.TrialkitError, match="Lasso"):
        fit(wide, covariates=["x*", "z*"])


def test_missing_covariates_get_an_arm_blind_fill_and_an_indicator(data):
    gap = data.index % 9 == 0
    filled = data.assign(x1=data["x1"].mask(gap, data["x1"][~gap].mean()), flag=gap)
    result = fit(data.assign(x1=data["x1"].mask(gap)))
    assert_same(result, fit(filled, covariates=[*X, "flag"]))
    assert "imputed" in str(result)
    assert f"'x1' ({gap.sum()})" in result.notes[0]


def test_a_covariate_with_no_values_is_set_aside_with_a_warning(data):
    with pytest.warns(tk.TrialkitWarning, match="'x3' has no values"):
        result = fit(data.assign(x3=None))
    assert_same(result, fit(data, covariates=["x1", "x2"]))


def test_missing_outcomes_are_counted_by_arm_and_dropped_only_on_request(data):
    lost = data.index[data["arm"] == 1][:3]
    data.loc[lost, "y"] = np.nan
    with pytest.raises(tk.TrialkitError, match=r"0 of \d+ in arm 0, 3 of \d+ in arm 1"):
        fit(data)
    result = fit(data, missing_outcome="drop")
    assert_same(result, fit(data.drop(lost)))
    assert result.arms["dropped"].tolist() == [0, 3]


def test_a_stratum_that_lacks_an_arm_is_named_or_pooled(data):
    smallest = data["site"].value_counts().idxmin()
    lone = data.index[data["arm"] == 1][:2]
    data.loc[lone, "site"] = 7
    with pytest.raises(tk.TrialkitError, match=r"\[site=7\] has no patient in arm 0"):
        fit(data)
    pooled = fit(data, sparse_strata="pool")
    assert_same(pooled, fit(data.replace({"site": {7: smallest}})))
    assert f"[site={smallest}], [site=7]" in pooled.notes[0]
    assert fit(data.assign(y=-(data["y"] ** 2)), sparse_strata="pool").notes == pooled.notes

    data.loc[data.index[data["arm"] == 0][:2], "site"] = 8
    assert_same(fit(data, sparse_strata="pool"), fit(data.replace({"site": {8: 7}})))


@pytest.mark.parametrize(
    ("yes", "no", "event_value"),
    [
        ("Yes", "no", None),
        ("1_yes", "0_no", None),
        ("event", "no event", None),
        ("died", "alive", "DIED"),
        (1, 2, 1),
    ],
)
def test_two_labels_make_a_binary_outcome(data, yes, no, event_value):
    event = data["y"] > 3
    result = fit(data.assign(y=np.where(event, yes, no)), event_value=event_value)
    assert_same(result, fit(data.assign(y=event)))


def with_cell(column, value):
    def change(data):
        return data.assign(**{column: data[column].astype(object).mask(data.index == 5, value)})

    return change


def with_column(column, make):
    return lambda data: data.assign(**{column: make(data)})


def dates(data):
    return pd.date_range("2024-01-01", periods=len(data))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (with_cell("y", np.inf), {}, "'y' has 1 infinite or vast value, in row 5"),
        (with_cell("x1", -np.inf), {}, "'x1' has 1 infinite or vast value, in row 5"),
        (with_column("x1", lambda it: it["x1"].mask(it.index == 5, np.inf)), {}, "infinite"),
        (with_cell("x1", "<5"), {}, "'<5' in row 5"),
        (lambda it: with_cell("x1", "n.d.")(it.assign(x1=it.index % 2)), {}, "'n.d.' in row 5"),
        (with_column("x1", lambda it: (it.index % 30).map("{}%".format)), {}, "with units"),
        (
            with_column("x1", lambda it: (it.index % 70 + 40).map("{:03}".format)),
            {},
            "leading zeros",
        ),
        (with_column("unnamed_1", lambda it: it.index), {"covariates": "unnamed_1"}, "an ID"),
        (with_cell("y", "n.d."), {}, "'n.d.' in row 5"),
        (with_cell("arm", None), {}, "'arm' is missing in row 5.*never randomized"),
        (with_cell("site", None), {}, "'site' is missing in row 5"),
        (with_cell("arm", 11), {"strata": []}, "Arm 11 has 1 patient"),
        (with_column("x1", dates), {}, "holds dates"),
        (with_column("x1", lambda it: dates(it).strftime("%d/%m/%Y")), {}, "holds dates"),
        (with_column("x1", lambda it: dates(it).strftime("%d%b%Y")), {}, "holds dates"),
        (with_column("x1", lambda it: dates(it).date), {}, "holds dates"),
        (with_column("x1", lambda it: "P" + it.index.astype(str)), {}, "looks like an ID"),
        (with_column("x1", lambda it: it.index.map("{:05}".format)), {}, "an ID"),
        (with_column("subject_id", lambda it: it.index), {"covariates": "subject_id"}, "an ID"),
        (with_column("x1", lambda it: it["y"]), {}, "repeats the outcome"),
        (with_column("x1", lambda it: it["arm"].map({0: "a", 1: "b"})), {}, "repeats the arm"),
        (with_column("y", lambda it: it["arm"].map({0: "a", 1: "b"})), {}, "event_value"),
        (
            with_column("y", lambda it: it["site"].map({0: "no", 1: "yes", 2: "?"})),
            {},
            "two labels",
        ),
        (with_column("x1", lambda it: 1 - 2.2 * it["y"]), {}, "repeats the outcome"),
        (with_column("x1", lambda it: it["arm"].mask(it.index == 5)), {}, "repeats the arm"),
        (with_column("x1", lambda it: it["x1"].mask(it.index == 5, 9e307)), {}, "vast"),
        (with_column("y", lambda it: [[1]] * len(it)), {}, "one number or label"),
        (with_column("y", lambda it: 1 + it.index % 2), {"contrast": "risk-ratio"}, "event_value"),
        (with_column("y", lambda it: 0.1), {}, "no variation"),
        (
            with_column("y", lambda it: it["arm"] * (it["x1"] > 1)),
            {"contrast": "risk-ratio"},
            "no events",
        ),
        (with_column("arm", lambda it: 0), {}, "from 2 to"),
        (with_column("t", lambda it: it.index), {"follow_up": "t"}, "0 or less in row 0"),
        (lambda it: pd.concat([it, it["x1"]], axis=1), {}, "More than one column is named 'x1'"),
        (lambda it: it[:0], {}, "no rows"),
        (lambda it: it, {"covariates": ["*"]}, "is the outcome and cannot also be a covariate"),
        (lambda it: it, {"covariates": ["ARM"]}, "is the treatment and cannot also be a covariate"),
        (lambda it: it, {"covariates": ["lab_*"]}, "matches no column"),
        (lambda it: it, {"covariates": ["x11"]}, "Did you mean 'x1'"),
        (lambda it: it, {"control": 3}, "not an arm"),
        (lambda it: it, {"categorical": ["site"]}, "not among the covariates"),
        (lambda it: it, {"adjuster": tk.Lasso(unpenalized=["age"])}, "not among the covariates"),
        (lambda it: it, {"contrast": "odds-ratio"}, "0/1 outcome"),
        (lambda it: it, {"variance": "asymptotic", "allocation": {0: 1, 2: 1}}, "exactly those"),
        (lambda it: it, {"adjuster": tk.FixedVectors([1, 2])}, "does not broadcast"),
    ],
)
def test_bad_data_are_explained(data, change, options, message):
    with pytest.raises(tk.TrialkitError, match=message):
        fit(change(data), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["y"]}, "is the outcome"),
        ({"covariates": ["arm"]}, "is the treatment"),
        ({"strata": ["arm"]}, "is the treatment"),
        ({"variance": "asymptotc"}, "Did you mean 'asymptotic'"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"contrast": "risk-ratio", "null": 0}, "positive"),
        ({"contrast": "rate-ratio"}, "follow_up"),
        ({"contrast": "odds-ratio", "follow_up": "t"}, "no odds"),
        ({"allocation": {0: 1, 1: 1}}, "observed allocation"),
        ({"allocation": 0.5}, "a positive share for each arm"),
        ({"adjuster": tk.Lasso}, "must be an adjuster"),
        ({"adjuster": "laso"}, "Did you mean 'lasso'"),
    ],
)
def test_impossible_analyses_are_refused_at_once(options, message):
    with pytest.raises(tk.TrialkitError, match=message):
        analysis(**options)


def test_the_designs_factors_are_looked_for(data):
    data["sex"] = data.index % 2
    design = tk.Minimization(factors=["site", "sex"])
    with pytest.warns(tk.TrialkitWarning, match="balanced on 'sex'"):
        analysis().fit(data, design=design)
    notes = analysis(covariates=["sex"]).fit(data, design=design).notes
    assert notes == ("The design's factors 'sex' enter as covariates, not as strata.",)


def test_the_papers_variances_warn_when_allocation_differs_by_stratum(data):
    uneven = data[(data["arm"] == data["site"] % 2) | (data.index % 4 == 0)]
    with pytest.warns(tk.TrialkitWarning, match="allocation differs"):
        fit(uneven, variance="asymptotic")


def test_fitting_leaves_the_data_alone(data):
    data.loc[3, "x1"] = np.nan
    before = data.copy(deep=True)
    quietly(fit, data, adjuster=tk.Lasso(by_stratum=True))
    pd.testing.assert_frame_equal(data, before)


def test_the_expansion_has_the_papers_135_terms():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(50, 6))).add_prefix("c")
    data = data.assign(b0=generator.integers(2, size=50), b1=generator.choice(["n", "y"], 50))
    terms = tk.expand_covariates(data, ["c*", "b*"]).filter(like="term_")
    assert terms.shape == (50, 135)
    standard = (data["c2"] - data["c2"].mean()) / data["c2"].std(ddof=0)
    np.testing.assert_allclose(terms["term_c2^3:b0"], standard**3 * data["b0"])


def test_fixed_vectors_leave_the_indicator_of_gaps_alone(data):
    gap = (data["arm"] == 1) & (data.index < 20)
    change = data["y"] - data["x1"].mask(gap, data["x1"][~gap].mean())
    result = fit(data.assign(x1=data["x1"].mask(gap)), covariates="x1", adjuster=tk.FixedVectors(1))
    assert result.estimate == pytest.approx(fit(data.assign(y=change), covariates=[]).estimate)


def test_a_label_that_looks_like_a_gap_is_kept_and_pointed_out(data):
    result = fit(data.assign(site=data["site"].map({0: "EU", 1: "NA", 2: "AS"})))
    assert_same(result, fit(data))
    assert "'NA' in rows" in result.notes[0]


def test_a_target_allocation_that_the_data_contradict_draws_a_warning(data):
    with pytest.warns(tk.TrialkitWarning, match="far from the target"):
        fit(data, variance="asymptotic", allocation={0: 1, 1: 3})
