"""What codes, margins and times mean."""

import numpy as np
import pandas as pd
import pytest

import trialkit as tk
from tests.analysis.field import PLACEBO, fit, notes, read
from tests.analysis.strategies import quietly, trial


def hazard(data, **options):
    options = {"treatment": "TRT01P", "time": "AVAL", "contrast": "hazard-ratio"} | options
    return tk.SurvivalAnalysis(control="placebo", **options).fit(data)


@pytest.mark.parametrize("name", ["cnsr", "cnsr_012"])
@pytest.mark.parametrize("options", [{"censor": "CNSR"}, {"event": "CNSR", "event_value": "0"}])
def test_zero_is_the_event_in_a_censoring_column(name, options):
    result = hazard(read(name), **options)
    assert result.estimate == pytest.approx(0.407, abs=5e-4)
    assert "The event is CNSR = 0." in notes(result)
    assert ("These count as censored: 1 (" in notes(result)) == (name == "cnsr_012")


@pytest.mark.parametrize(
    "labels", [("No", "Yes"), (False, True), ("event", "censored"), ("not censored", "censored")]
)
def test_a_censoring_column_may_hold_words(labels):
    data = read("cnsr")
    worded = data.assign(CNSR=np.array(labels)[data["CNSR"]])
    assert hazard(worded, censor="CNSR").estimate == pytest.approx(0.407, abs=5e-4)


def test_a_name_that_suggests_censoring_must_be_settled():
    data = read("cnsr")
    with pytest.raises(tk.TrialkitError, match="0 is the event"):
        hazard(data, event="cnsr")
    for name in ("cens", "Censored", "os_censor"):
        renamed = data.rename(columns={"CNSR": name})
        with pytest.warns(tk.TrialkitWarning, match="censoring in others"):
            assert hazard(renamed, event=name).estimate == pytest.approx(1.03, abs=5e-3)
        assert f"The event is {name} = 1." in notes(hazard(renamed, event=name, event_value=1))
    with pytest.raises(tk.TrialkitError, match="is never 0"):
        hazard(data.assign(CNSR=data["CNSR"] + 1), censor="CNSR")
    for options in ({}, {"event": "e", "censor": "CNSR"}):
        with pytest.raises(tk.TrialkitError, match="Give one of"):
            hazard(data, **options)


def test_a_status_with_several_codes_needs_its_event_named():
    data = read("clean").assign(y=np.resize(["alive", "dead", "lost", "dead", "dead"], 40))
    with pytest.raises(tk.TrialkitError, match="event_value"):
        fit(data)
    result = fit(data, event_value="Dead")
    assert result.arms["events"].sum() == 24
    assert "no event: 'alive' (8 rows), 'lost' (8 rows)" in notes(result)
    with pytest.warns(tk.TrialkitWarning, match="'Unknown' in rows 2, 7.*counts as no event"):
        fit(data.replace("lost", "Unknown"), event_value="dead")
    with pytest.raises(tk.TrialkitError, match="a few codes"):
        fit("clean", event_value=17.7)


def test_every_binary_result_names_its_event():
    assert "The event is cure = 1." in str(fit("ni", outcome="cure"))


@pytest.mark.parametrize("flag", ["Y", 1])
def test_a_flag_or_blank_can_be_declared(flag):
    data = read("flag_blank")
    data["y"] = data["y"].map({"Y": flag})
    with pytest.raises(tk.TrialkitError, match="blank_means_no") as refusal:
        fit(data)
    assert "drop" not in str(refusal.value)
    with pytest.warns(tk.TrialkitWarning) as warned:
        fit(data, missing_outcome="drop")
    assert "blank_means_no" in str(warned[0].message)
    result = fit(data, blank_means_no=True)
    assert result.arm_means.to_dict() == pytest.approx({"drug": 0.70, "placebo": 0.55})


def test_blanks_beside_a_no_or_a_missing_code_are_not_taken_as_no(tmp_path):
    data = read("flag_blank")
    data.loc[0, "y"] = "UNK"
    data.to_csv(tmp_path / "flags.csv", index=False)
    with pytest.raises(tk.TrialkitError, match="are missing codes"):
        fit(tk.read_table(tmp_path / "flags.csv", missing_codes=["UNK"]), blank_means_no=True)
    with pytest.raises(tk.TrialkitError, match="a flag with one value"):
        fit(data.replace("UNK", "N"), blank_means_no=True)


@pytest.mark.parametrize(
    ("name", "options", "message", "unchanged"),
    [
        ("sentinel_99", {}, "'y' is -99 in rows 2, ", 19.89),
        ("sentinel_cov", {"covariates": ["age"]}, "'age' is 999 in rows? 2", None),
        ("code9", {"control": 0, "contrast": "risk-ratio"}, "'y' is 9 in rows 1, ", 2.73),
    ],
)
def test_an_undeclared_code_draws_a_warning_and_is_left(name, options, message, unchanged):
    with pytest.warns(tk.TrialkitWarning, match=message):
        result = fit(name, **options)
    found, expected = (result.estimate, unchanged) if unchanged else (result.se, 10.2)
    assert found == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize(
    ("values", "added", "warns"),
    [
        (range(1, 6), [9], True),
        ((0, 1), [8, 9], True),
        (range(36), [99], True),
        (range(40, 80), [888, 999], True),
        (range(40, 80), [-1], True),
        (range(0, 900, 25), [-99], True),
        (np.arange(20) / 7 + 20, [99.9, np.nan], True),
        (range(20, 90, 2), [99, 99], False),
        (range(60, 101), [99], False),
        (range(40, 80), [99], False),
        (range(9), [9], False),
        ([0] * 30 + [1] * 6 + [2, 2, 3, 5], [9], False),
        (range(-8, 20), [-9], False),
        ((0, 1), [-1], False),
        (range(100, 900, 20), [999], False),
    ],
)
def test_only_codes_that_stand_apart_are_suspect(values, added, warns):
    data = read("clean").assign(x=[*added, *np.resize(values, 40 - len(added))])
    assert bool(quietly(fit, data, covariates=["x"]).warnings) == warns


def test_covariates_that_add_up_to_the_outcome_are_refused():
    data, options = read("chg"), {"outcome": "AVAL", "control": 0}
    assert fit(data, covariates=["BASE"], **options).estimate == pytest.approx(4.459, abs=5e-4)
    noise = np.random.default_rng(0).normal(size=(len(data), 200))
    wide = data.join(pd.DataFrame(noise).add_prefix("x"))
    gaps = data.assign(**{it: data[it].mask(data.index < 3) for it in ("BASE", "CHG")})
    for table, others in ((data, []), (gaps, []), (wide, ["x1?"]), (wide, ["x*"])):
        with pytest.raises(tk.TrialkitError, match=r"covariates '(BASE|CHG)', '\w+' add up"):
            fit(table, covariates=["BASE", "CHG", *others], adjuster="lasso", **options)
    assert fit(wide, covariates=["BASE", "x*"], adjuster="lasso", **options).se > 0.1


def test_a_sum_that_was_rounded_draws_a_warning():
    data = trial().assign(y=lambda it: (10 * it["x1"] + 5 * it["x2"]).round(1))
    with pytest.warns(tk.TrialkitWarning, match="'x1', 'x2' add up to the outcome, but for"):
        fit(data, control=0, covariates=["x?"])


def test_rare_flags_that_mark_each_event_are_chance():
    data = read("clean").assign(y=np.arange(40) < 4)
    data = data.join(pd.DataFrame(np.eye(40)).add_prefix("f"))
    assert quietly(fit, data, covariates=["f*"], adjuster="lasso").se > 0


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_times_that_differ_by_rounding_are_ties(unit):
    data = read("near_ties").assign(t=lambda it: it["t"] * unit)
    result = tk.SurvivalAnalysis(time="t", event="e", **PLACEBO).fit(data)
    assert result.contrasts["logrank_p"].item() == pytest.approx(0.688, abs=5e-4)


@pytest.mark.parametrize(
    ("name", "codes", "noted"),
    [("Center", (1, 2, 3), True), ("grp", (101, 102, 201), True), ("grade", (1, 2, 3), False)],
)
def test_site_codes_used_as_numbers_draw_a_note(name, codes, noted):
    data = read("clean").assign(**{name: np.resize(codes, 40)})
    assert ("codes of sites" in notes(fit(data, covariates=[name]))) == noted
    assert not fit(data, covariates=[name], categorical=[name]).notes


def test_a_margin_is_checked_and_shown_on_the_usual_scale():
    data = read("ni")
    options = {"time": "t", "event": "e", "alternative": "less", **PLACEBO}
    with pytest.warns(tk.TrialkitWarning, match='against 3.67.*contrast="hazard-ratio"'):
        assert "hazard ratio below 3.67" in str(tk.SurvivalAnalysis(null=1.3, **options).fit(data))
    meant = tk.SurvivalAnalysis(null=1.3, contrast="hazard-ratio", **options).fit(data)
    assert (meant.estimate, meant.p_value) == pytest.approx((1.668, 0.821), abs=5e-4)
    assert quietly(tk.SurvivalAnalysis(null=4 / 3, **options).fit, data).warnings
    for null in (np.log(1.3), np.log(2), 0.693, 1.099):
        assert not tk.SurvivalAnalysis(null=null, **options).fit(data).warnings

    with pytest.raises(tk.TrialkitError, match=r"percentage points.* -0\.1\."):
        fit(data, outcome="cure", alternative="greater", null=-10)
    risks = fit(data, outcome="cure", alternative="greater", null=-0.1)
    assert risks.p_value == pytest.approx(0.865, abs=5e-4)
    assert "risk difference above -0.1 (-10 percentage points)" in str(risks)


def test_broken_pairs_are_dropped_and_never_advised_to_be_pooled():
    options = {"control": 0, "strata": ["pair"], "missing_outcome": "drop"}
    with pytest.raises(tk.TrialkitError, match='sparse_strata="drop"') as refusal:
        fit("pairs", **options)
    assert "pool" not in str(refusal.value)
    with pytest.warns(tk.TrialkitWarning, match="merged 19 whole strata"):
        fit("pairs", sparse_strata="pool", **options)
    result = fit("pairs", sparse_strata="drop", **options)
    found = result.contrasts[["estimate", "ci_low", "ci_high"]].iloc[0].tolist()
    assert found == pytest.approx([2.411, 1.933, 2.888], abs=5e-4)
    assert result.arms[["n", "dropped"]].to_numpy().tolist() == [[19, 1], [19, 1]]
    assert "Dropped 1 stratum that lacked an arm, with 1 patient" in notes(result)
    with pytest.raises(tk.TrialkitError, match="too few"):
        fit("clean", strata=["USUBJID"], sparse_strata="drop")


@pytest.mark.parametrize("seed", range(5))
def test_no_reference_has_more_freedom_than_the_trial(seed):
    data = trial(seed, strata=4).assign(rare=lambda it: it["y"] > it["y"].quantile(0.9))
    data["y"] = np.random.default_rng(seed).normal(size=len(data)) + data["arm"] * data["site"]
    for outcome in ("y", "rare"):
        result = quietly(fit, data, outcome=outcome, control=0, strata=["site"])
        assert result.contrasts["df"].item() <= len(data) - 2
        assert (result.heterogeneity.df_denominator or 0) <= len(data) - 2
        within = result.stratum_effects.dropna()
        assert (within["df"] <= within["n"] - 2).all()


def test_a_refusal_keeps_the_doubt_that_may_explain_it():
    data = read("clean").assign(site=["Lyon."] + ["Lyon"] * 19 + ["Nice"] * 20)
    with pytest.raises(tk.TrialkitError, match=r"needs every arm.*'Lyon' and 'Lyon\.'"):
        fit(data, strata=["site"])
