"""Conditional mean imputation, against its formulas applied to one patient at a time."""

import numpy as np
import pandas as pd
import pytest

import trialkit as tk
from tests.analysis.repeated.trials import WEEKS, figures, fit, long, wide
from tests.analysis.strategies import quietly
from trialkit.analysis.data.encoding import prepare
from trialkit.analysis.trial import Notes

JUMP = {"missing_outcome": "jump-to-reference"}
BARE = {"strata": [], "covariates": [], "covariates_by_visit": []}


@pytest.fixture
def data():
    return long()


@pytest.fixture
def events(data):
    """Every fourth patient has an event, from a visit that may come before their last."""
    patient = data["patient"]
    return data.assign(
        event=np.where(patient % 4 == 0, np.array(["rescue", "toxicity"])[patient // 4 % 2], None),
        since=np.where(patient % 4 == 0, np.array(WEEKS)[patient // 8 % 4], np.nan),
    )


def by_hand(y, own, reference, own_sigma, reference_sigma, strategy, onset):
    mean, sigma, before, after = own.copy(), own_sigma.copy(), slice(onset), slice(onset, 4)
    if strategy == "copy-reference" or onset == 0:
        mean, sigma = reference, reference_sigma
    elif onset < 4:
        gap = (own - reference)[onset - 1] if strategy == "copy-increments" else 0
        mean[after] = reference[after] + gap
        slopes = reference_sigma[after, before] @ np.linalg.inv(reference_sigma[before, before])
        residual = reference_sigma[after, after] - slopes @ reference_sigma[before, after]
        sigma[after, before] = slopes @ own_sigma[before, before]
        sigma[before, after] = sigma[after, before].T
        sigma[after, after] = residual + slopes @ own_sigma[before, before] @ slopes.T
    seen = ~np.isnan(y)
    return mean + sigma[:, seen] @ np.linalg.solve(sigma[np.ix_(seen, seen)], (y - mean)[seen])


@pytest.mark.parametrize("by_arm", [False, True])
@pytest.mark.parametrize("other", ["copy-reference", "copy-increments"])
def test_each_patients_strategy_is_followed(events, by_arm, other):
    strategies = {"rescue": "jump-to-reference", "toxicity": other}
    columns = {"intercurrent_event": "event", "intercurrent_visit": "since"}
    options = BARE | {"covariance_by_arm": by_arm}
    result = fit(events, strategies=strategies, reference="dose1", **columns, **options)
    model = fit(events[~(events["week"] >= events["since"])], **options)
    assert "seen after an intercurrent event" in result.notes[0]
    means = model.visit_means["mean"].unstack("arm").loc[WEEKS]
    sigmas = {
        arm: np.array(model.visit_covariance.loc[arm] if by_arm else model.visit_covariance)
        for arm in means
    }
    table = (
        wide(events)
        .set_index("patient")
        .join(events.groupby("patient")[["event", "since"]].first())
    )
    for patient, row in table.iterrows():
        strategy = strategies.get(row["event"])
        onset = WEEKS.index(row["since"]) if strategy else 4
        own, reference = (means[arm].to_numpy() for arm in (row["arm"], "dose1"))
        y = row[WEEKS].to_numpy(float)
        expected = by_hand(y, own, reference, sigmas[row["arm"]], sigmas["dose1"], strategy, onset)
        assert result.completed.loc[patient].tolist() == pytest.approx(expected, abs=1e-6), patient


def test_a_column_may_name_the_strategies_themselves(events):
    named = events.assign(event=events["event"].map({"rescue": "J2R", "toxicity": "MAR"}))
    strategies = {"rescue": "jump-to-reference", "toxicity": "at-random"}
    expected = fit(events, intercurrent_event="event", strategies=strategies)
    assert figures(fit(named, intercurrent_event="event")) == pytest.approx(figures(expected))


def test_imputing_at_random_gives_the_mixed_models_estimates(data):
    options = BARE | {"covariates_by_visit": ["base", "age"]}
    result = fit(data, variance="jackknife", **options)
    assert figures(result)[:, 0] == pytest.approx(figures(fit(data, **options))[:, 0])
    assert result.visits["se"].tolist() == result.visits["se_information_anchored"].tolist()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"adjuster": "ols", "covariance": "ar1", "covariance_by_arm": True},
        {"adjuster": "none"},
        {"adjuster": tk.FixedVectors([1, 0])},
    ],
)
def test_the_jackknife_is_that_of_leaving_each_patient_out(data, options):
    data = data.query("patient <= 36 and arm != 'dose2' and week > 2")
    analysis = fit(data, **JUMP, **options).analysis
    options = {"outcome": "y", "treatment": "arm", "control": "control", "strata": "site"}
    ordinary = tk.Analysis(
        **options, covariates=["base", "age"], adjuster=analysis.adjuster or "glm"
    )
    baseline = data.groupby("patient").first()

    def estimate(completed):
        return ordinary.fit(baseline.loc[completed.index].assign(y=completed[12])).estimate

    result = analysis.fit(data)
    at_random = tk.analysis_from_dict(
        tk.analysis_to_dict(analysis) | {"missing_outcome": "at-random"}
    )
    shift = result.completed - at_random.fit(data).completed
    assert result.estimate == pytest.approx(estimate(result.completed))
    checks = {"se": (analysis, 0 * shift)}
    if analysis.adjuster is None:
        checks["se_information_anchored"] = at_random, shift
    for column, (version, added) in checks.items():
        left_out = [
            estimate((completed(version, data[data["patient"] != it]) + added).dropna())
            for it in baseline.index
        ]
        expected = np.sqrt((len(left_out) - 1) * np.var(left_out))
        assert result.contrasts[column].item() == pytest.approx(expected, rel=1e-6)


def completed(analysis, data):
    """As `analysis.fit(data).completed`, without a jackknife of its own."""
    trial = prepare(analysis, data, Notes()).encoded
    fit = analysis._fit_coded(trial, Notes())
    outcomes = fit._completed * fit.model.unit + fit.model.origin
    return pd.DataFrame(outcomes, trial.patients, fit.model.visits)


def test_the_result_names_the_standard_error_that_it_shows(data):
    plain, anchored = (
        fit(data, variance=it, **JUMP) for it in ("jackknife", "information-anchored")
    )
    assert plain.contrasts["se"].tolist() == anchored.contrasts["se_jackknife"].tolist()
    assert (plain.contrasts["se"] < anchored.contrasts["se"]).all()
    assert "information-anchored, normal reference" in str(anchored)


def test_a_patient_with_no_outcome_is_imputed(data):
    result = fit(data.assign(y=data["y"].mask(data["patient"] == 2)), **JUMP, **BARE)
    control = fit(data[data["patient"] != 2], **BARE).visit_means["mean"].xs("control", level="arm")
    assert result.completed.loc[2].tolist() == pytest.approx(control[WEEKS].tolist())
    assert not result.arms["dropped"].any()


def test_one_failed_refit_is_reported_and_the_run_is_kept(data):
    last = data.query("arm == 'dose2' and week == 12")["patient"]
    lonely = data[~((data["week"] == 12) & data["patient"].isin(last[1:]))]
    with pytest.warns(tk.TrialkitWarning, match=f"88 of 89 refits.*patient {last.iloc[0]}: Arm"):
        assert np.isfinite(fit(lonely, **JUMP).visits["se"]).all()


def test_rare_levels_and_cells_of_one_do_not_fail(data):
    odd = data.assign(rare=data["patient"] == 7, site=data["site"].mask(data["patient"] < 4, "new"))
    result = fit(odd, covariates=["rare"], **JUMP)
    assert result.contrasts["se"].tolist() == pytest.approx(
        fit(data, **JUMP).contrasts["se"].tolist(), rel=0.1
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategies": {"rescue": "copy-reference"}}, "'toxicity', in rows .* has no strategy"),
        ({}, "has no strategy"),
        ({"strategies": {"rescue": "copy"}}, "Unknown strategy"),
        (JUMP | {"intercurrent_visit": "age"}, "is the intercurrent visit"),
        (JUMP | {"intercurrent_visit": "patient"}, "1 is not a visit"),
        (JUMP | {"intercurrent_visit": "always"}, "Only one of 'event', 'always'"),
        (JUMP | {"reference": "dose"}, "not an arm"),
    ],
)
def test_events_that_cannot_be_followed_are_explained(events, options, message):
    with pytest.raises(tk.TrialkitError, match=message):
        quietly(fit, events.assign(always=8), intercurrent_event="event", **options)
