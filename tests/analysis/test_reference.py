"""Agreement with R packages on four real trials."""

import json

import pandas as pd
import pytest

import trialkit as tk
from tests.analysis.strategies import quietly

ADJUSTERS = {
    "none": lambda _: tk.Unadjusted(),
    "ols": lambda _: tk.OLS(),
    "ols_by_stratum": lambda _: tk.OLS(by_stratum=True),
    "glm": lambda family: tk.GLM(family=family),
    "glm_interactions": lambda family: tk.GLM(family=family, interactions=True),
}


def cases(shared, method):
    listed = json.loads((shared / "reference" / "analysis.json").read_text())
    found = [case for case in listed if case["method"] == method]
    assert found
    for case in found:
        data = pd.read_csv(shared / "data" / case["data"])
        for column, values in case.get("keep", {}).items():
            data = data[data[column].isin(values)]
        data = data.dropna(subset=case["complete"])
        assert len(data) == case["n"]
        keys = ("treatment", "control", "strata", "covariates", "contrast")
        yield case, data, {key: case[key] for key in keys}


@pytest.mark.parametrize("method", ADJUSTERS)
def test_estimates_and_asymptotic_errors(shared, method):
    for case, data, options in cases(shared, method):
        adjuster = ADJUSTERS[method](case["family"])
        analysis = tk.Analysis(
            outcome=case["outcome"], adjuster=adjuster, variance="asymptotic", **options
        )
        row = quietly(analysis.fit, data).contrasts.loc[case["arm"]]
        assert row["estimate"] == pytest.approx(case["estimate"], abs=1e-8, rel=0), case["call"]
        assert row["se"] == pytest.approx(case["se_asymptotic"], abs=1e-8, rel=0), case["call"]


def test_survival(shared):
    for case, data, options in cases(shared, "survival"):
        analysis = tk.SurvivalAnalysis(
            time=case["outcome"], event=case["event"], event_value=1, **options
        )
        row = analysis.fit(data).contrasts.loc[case["arm"]]
        for column in ("estimate", "se", "logrank_z"):
            assert row[column] == pytest.approx(case[column], abs=1e-8, rel=0), case["call"]


def test_the_difficulties_of_actg175_are_named(shared):
    data = pd.read_csv(shared / "data" / "actg175.csv")
    options = {"outcome": "cd420", "treatment": "arms", "control": 0, "strata": ["strat"]}
    result = tk.Analysis(**options, covariates=["cd40", "zprior", "str2"]).fit(data)
    assert result.notes == ("Set aside as constant within every stratum: 'zprior', 'str2'.",)
    for covariate, message in (("treat", "repeats the arm"), ("pidnum", "looks like an ID")):
        with pytest.raises(tk.TrialkitError, match=message):
            tk.Analysis(**options, covariates=[covariate]).fit(data)


def test_the_shipped_trial_is_the_published_one(shared):
    ours = tk.datasets.load_peru_iron()
    theirs = pd.read_csv(shared / "data" / "peru_iron.csv", dtype={"student_id": str})
    theirs["treatment"] = theirs["treatment"].map(
        {1: "soccer player", 2: "physician", 3: "placebo"}
    )
    pd.testing.assert_frame_equal(ours, theirs[ours.columns])
