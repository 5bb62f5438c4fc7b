"""Selecting rows, and making one row of each patient."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trialkit as tk
from tests.analysis.field import PLACEBO, fit, notes, read
from tests.analysis.strategies import assert_same


@pytest.fixture
def visits():
    """40 patients at weeks 4, 8, 12 and 24."""
    return read("long_redcap").assign(week=np.tile([4, 8, 12, 24], 40))


def welch(data):
    drug, placebo = (data.loc[data["arm"] == arm, "y"] for arm in ("drug", "placebo"))
    return stats.ttest_ind(drug, placebo, equal_var=False).pvalue


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ({"redcap_event_name": "week 12 "}, "week == 12"),
        ({"week": "12.0"}, "week == 12"),
        ({"WEEK": {">": 12}}, "week == 24"),
        ({"week": {"!=": [4, 8, 24]}}, "week == 12"),
        ({"week": 4, "age": {">=": 50, "<": 75}}, "week == 4 and 50 <= age < 75"),
        ({"week": 4, "age": {"<=": 71}}, "week == 4 and age <= 71"),
        ({"week": 4, "flag": {"present": True}}, "week == 4 and age > 55"),
        ({"week": 4, "flag": {"present": False}}, "week == 4 and age <= 55"),
        ({"week": 4, "flag": {"!=": "Y"}}, "week == 4 and age <= 55"),
        ({"seen": {">=": datetime.date(2020, 6, 1)}}, "week == 24"),
        ({"seen": "2020-01-29"}, "week == 4"),
    ],
)
def test_where_selects_as_pandas_does(visits, where, query):
    visits["flag"] = np.where(visits["age"] > 55, "Y", None)
    visits["seen"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * visits["week"], "D")
    result = fit(visits, where=where)
    assert result.p_value == pytest.approx(welch(visits.query(query)))
    assert result.selection.rows_after == len(visits.query(query))
    saved = json.loads(json.dumps(tk.analysis_to_dict(result.analysis)))
    assert tk.analysis_from_dict(saved) == result.analysis


def test_a_list_selects_some_arms(visits):
    three = visits.assign(arm=visits["arm"].mask(visits["age"] < 45, "other"))
    result = fit(three, where={"week": 4, "arm": ["placebo", "drug"]})
    assert result.p_value == pytest.approx(welch(three[three["week"] == 4]))


@pytest.mark.parametrize("patient", [None, "record_id"])
def test_the_result_states_the_selection_and_who_has_no_row(visits, patient):
    result = fit(visits.drop([3, 7, 15]), where={"week": 24, "age": {">": 40}}, patient=patient)
    kept = int((visits["age"] > 40).sum()) // 4 - 3
    stated = f"{kept} of 157 rows ({kept} of 40 patients), where week = 24 and age > 40"
    assert stated in str(result)
    assert result.to_dict()["selection"]["patients_after"] == kept
    absent = "3 patients with no row where week = 24 (2 in arm 'drug', 1 in arm 'placebo')"
    assert absent in notes(result)


def test_blanks_that_a_comparison_leaves_out_are_counted(visits):
    visits.loc[:7, "age"] = np.nan
    assert "2 rows with no value for 'age'" in notes(
        fit(visits, where={"week": 4, "age": {">": 0}})
    )


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"redcap_event_name": "Week12"}, "Did you mean 'Week 12'"),
        ({"arm": ["placebo", "drgu"]}, "Did you mean 'drug'"),
        ({"week": 25}, "nearest value is 24"),
        ({"wek": 4}, "Did you mean 'week'"),
        ({"age": ">= 65"}, "A comparison is"),
        ({"week": 4, "redcap_event_name": "Week 8"}, "Week 8 among those where week = 4"),
        ({"arm": {">": 1}}, "should hold numbers"),
        ({"arm": {">": "2020-01-01"}}, "with a date"),
        ({"age": {">": "__import__('os')"}}, "must be a number"),
        ({"age": {"=>": 1}}, "Unknown test"),
        ({"age": {"present": "yes"}}, "true or false"),
        ({"age": []}, "must be text"),
        ({"age": None}, "present"),
        ("week == 4", "where must give"),
    ],
)
def test_a_selection_that_cannot_be_meant_is_explained(visits, where, message):
    with pytest.raises(tk.TrialkitError, match=message):
        fit(visits, where=where)


def test_excluding_a_value_that_never_occurs_warns(visits):
    with pytest.warns(tk.TrialkitWarning, match="Did you mean 'S01'"):
        fit(visits, where={"week": 4, "record_id": {"!=": "S01x"}})


def test_baseline_columns_on_the_first_visit_alone_serve_every_visit(visits):
    sparse = visits.copy()
    sparse.loc[sparse["week"] > 4, ["arm", "age"]] = np.nan
    options = {"where": {"week": 24}, "patient": "record_id", "covariates": ["age"]}
    result = fit(sparse.sample(frac=1, random_state=0), **options)
    assert_same(result, fit(visits, **options))
    assert "taken from each patient's others: 'arm', 'age'" in notes(result)


def test_conditions_on_the_first_visit_select_patients(visits):
    visits["excluded"] = np.where(visits["age"] < 50, 1, np.nan)
    sparse = visits.copy()
    sparse.loc[sparse["week"] > 4, ["age", "excluded"]] = np.nan
    for where in ({"excluded": {"!=": 1}}, {"age": {">=": 50}}):
        result = fit(sparse, patient="record_id", where={"week": 24, **where})
        assert result.p_value == pytest.approx(welch(visits.query("week == 24 and age >= 50")))
    # In ADaM, a flag on another visit says nothing of this one.
    adam = sparse.drop(columns="redcap_event_name")
    where = {"week": 24, "excluded": {"!=": 1}}
    assert fit(adam, patient="record_id", where=where).arms["n"].sum() == 40


def test_a_limit_is_compared_in_the_columns_own_precision(visits):
    visits["h"] = np.float32(np.where(visits["age"] < 50, 7.0, 7.1)).astype(float)
    for wanted in (7.1, {">=": 7.1}):
        result = fit(visits, where={"week": 4, "h": wanted})
        assert result.p_value == pytest.approx(welch(visits.query("week == 4 and age >= 50")))


def test_a_missing_code_in_a_compared_column_draws_a_warning(visits):
    visits.loc[:3, "age"] = 999
    with pytest.warns(tk.TrialkitWarning, match="'age' is 999"):
        fit(visits, where={"week": 4, "age": {">=": 50}})


def test_ids_that_start_again_are_not_combined_across_sites(visits):
    restarts = visits.assign(record_id=np.arange(160) // 4 % 20, site=np.arange(160) // 80)
    with pytest.raises(tk.TrialkitError, match="to 'site', 'record_id'"):
        fit(restarts, patient="record_id", per_patient="mean")


@pytest.mark.parametrize("how", ["sum", "mean"])
def test_periods_combine_as_a_groupby_does(visits, how):
    by_hand = visits.groupby(["record_id", "arm", "age"], as_index=False)["y"].agg(how)
    shuffled = visits.sample(frac=1, random_state=0)
    result = fit(shuffled, patient="record_id", per_patient=how, covariates=["age"])
    assert_same(result, fit(by_hand, covariates=["age"]))
    assert f"{how} of 'y' over their 4 rows" in notes(result)


def test_follow_up_is_summed_with_the_counts(visits):
    periods = visits.assign(y=np.arange(160) % 3).drop([1, 2, 7])
    rate = {"follow_up": "week", "contrast": "rate-ratio"}
    totals = periods.groupby("arm")[["y", "week"]].sum()
    rates = totals["y"] / totals["week"]
    result = fit(periods, patient="record_id", per_patient="sum", **rate)
    assert result.estimate == pytest.approx(rates["drug"] / rates["placebo"])
    assert result.arms["n"].sum() == 40


def test_gaps_are_never_summed_as_zeros(visits):
    options = {"patient": "record_id", "per_patient": "sum"}
    blank = visits.assign(y=visits["y"].mask(visits.index == 1))
    with pytest.raises(tk.TrialkitError, match="1 patient with no value"):
        fit(blank, **options)
    assert_same(fit(blank, missing_outcome="drop", **options), fit(visits[4:], **options))
    with pytest.warns(tk.TrialkitWarning, match="1 patient have fewer than 4 rows"):
        fit(visits.drop(1), **options)
    mostly_short = visits[(visits["week"] < 24) | (visits["age"] > 75)]
    with pytest.warns(tk.TrialkitWarning, match="counts them as zero"):
        fit(mostly_short, **options)
    assert not fit(mostly_short.rename(columns={"week": "episode"}), **options).warnings


def test_what_cannot_be_combined_is_refused(visits):
    options = {"patient": "record_id", "per_patient": "mean"}
    with pytest.raises(tk.TrialkitError, match=r"'week' must be the same .* rows 0, 1, 2, 3"):
        fit(visits, covariates=["week"], **options)
    with pytest.raises(tk.TrialkitError, match="combined by their mean"):
        fit(visits, follow_up="week", **options)
    with pytest.raises(tk.TrialkitError, match="Name their ID"):
        fit(visits, per_patient="sum")
    with pytest.raises(tk.TrialkitError, match="cannot be combined"):
        tk.SurvivalAnalysis(time="week", event="y", **PLACEBO, **options)


def test_a_replay_allocates_every_patient_and_analyzes_the_selected(visits):
    design = tk.StratifiedBlock(arms=["placebo", "drug"])
    last = visits[visits["week"] == 24]
    as_gaps = last.assign(y=last["y"].where(last["age"] > 50))
    where = {"week": 24, "age": {">": 50}}

    def test(data, **options):
        analysis = tk.Analysis(outcome="y", **PLACEBO, **options)
        return tk.randomization_test(design, analysis, data, replications=300, seed=1)

    assert test(visits, where=where, patient="record_id") == test(as_gaps, missing_outcome="drop")
    with pytest.raises(tk.TrialkitError, match="patient="):
        test(visits, where=where)


def test_a_pilots_selection_carries_into_a_simulation(visits):
    options = {"outcome": "y", "covariates": ["age"], **PLACEBO}
    selecting = tk.Analysis(**options, where={"week": 24}, patient="record_id")
    design = tk.StratifiedBlock(arms=["placebo", "drug"])

    def summary(data, analysis, simulated=None):
        population = tk.population_from_trial(data, analysis)
        return tk.simulate(population, 40, design, simulated or analysis, replications=5, seed=1)

    by_hand = summary(visits[visits["week"] == 24], tk.Analysis(**options))
    pd.testing.assert_frame_equal(summary(visits, selecting).summary, by_hand.summary)
    with pytest.raises(tk.TrialkitError, match="not all meet the condition age > 50"):
        summary(visits, selecting, tk.Analysis(**options, where={"age": {">": 50}}))
    with pytest.warns(tk.TrialkitWarning, match="no column 'PARAMCD'"):
        summary(visits, selecting, tk.Analysis(**options, where={"PARAMCD": "A"}))
