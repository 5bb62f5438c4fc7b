"""The mixed model and imputation against SAS, nlme and rbmi, on public trials."""

import json

import numpy as np
import pytest

import trialkit as tk
from trialkit.analysis.repeated.patterns import Patterns
from trialkit.analysis.repeated.reml import maximize
from trialkit.analysis.repeated.structures import STRUCTURES

DEPRESSION = {"outcome": "CHANGE", "patient": "PATIENT", "visit": "VISIT", "treatment": "THERAPY"}
DEPRESSION |= {"control": "PLACEBO", "covariates_by_visit": ["BASVAL"]}
FEV = {"outcome": "FEV1", "patient": "USUBJID", "visit": "AVISIT", "treatment": "ARMCD"}
FEV |= {"control": "PBO", "covariates": ["RACE", "SEX"]}
MODELS = {
    "antidepressant": DEPRESSION,
    "antidepressant_gender": DEPRESSION | {"covariates": [], "strata": ["GENDER"]},
    "fev_sas": FEV,
    "fev_baseline": FEV | {"covariates_by_visit": ["FEV1_BL"]},
    "btheb": {"outcome": "bdi", "patient": "id", "visit": "month", "treatment": "treatment"}
    | {"control": "TAU", "covariates": ["drug", "length"], "covariates_by_visit": ["bdi_pre"]},
}
ERRORS = {
    "satterthwaite": "se_model",
    "kenward-roger": "se_kenward_roger",
    "sandwich": "se_sandwich",
}


def reference(shared, name):
    cases = json.loads((shared / "reference" / "endpoints.json").read_text())["cases"]
    case = next(it for it in cases if it["id"] == name)
    return tk.read_table(shared / case["data"]), case["values"], case.get("published", [])


def close(expected):
    return pytest.approx(np.array(expected), abs=1e-6, rel=0)


@pytest.mark.parametrize("name", MODELS)
def test_the_mixed_model(shared, name):
    data, values, published = reference(shared, f"mmrm_{name}")

    def expected(key):
        return close([visit[key] for visit in values["visits"]])

    results = {it: tk.RepeatedAnalysis(variance=it, **MODELS[name]).fit(data) for it in ERRORS}
    for variance, result in results.items():
        assert result.visits["estimate"].to_numpy() == expected("estimate")
        assert result.visits["se"].to_numpy() == expected(ERRORS[variance])
    result = results["satterthwaite"]
    assert result.visits["df"].to_numpy() == expected("df")
    assert result.visit_covariance.to_numpy() == close(values["covariance"])
    assert result.arms["n"].sum() == values["n_patients"]
    for at, arm in enumerate(("control", "arm")):
        assert result.visit_means["mean"].to_numpy()[at:-2:2] == expected(f"mean_{arm}")
        assert result.visit_means["se"].to_numpy()[at:-2:2] == expected(f"se_mean_{arm}")
    table = result.visits.rename(index=str).droplevel("arm")
    for theirs in published:
        for key, column in (("estimate", "estimate"), ("se_model", "se")):
            # Their optimizers stop earlier, and print as few as three decimals.
            found = np.array(table.loc[theirs["visit"], column])
            assert found == pytest.approx(np.array(theirs[key]), rel=5e-4, abs=5e-4)


def test_kenward_rogers_variance_is_that_of_sas(shared):
    """SAS's figures are for one effect at all visits, which `RepeatedAnalysis` does not offer."""
    data, values, (sas,) = reference(shared, "mmrm_fev_kenward_roger")
    wide = data.pivot(index=["USUBJID", "ARMCD"], columns="AVISIT", values="FEV1").dropna(how="all")
    terms = np.column_stack([np.ones(len(wide)), wide.index.get_level_values(1) == "TRT"])
    patterns = Patterns.of(terms, wide.to_numpy(), np.zeros(len(wide), int), by_visit=0)
    fit = maximize(patterns, STRUCTURES["unstructured"], blocks=1)
    found = {
        "estimate": fit.solution.beta[1],
        "se_kenward_roger": fit.kenward_roger()[1, 1] ** 0.5,
        "se_sandwich": fit.solution.sandwich()[1, 1] ** 0.5,
        "df": fit.satterthwaite(np.eye(2))[1],
    }
    assert found == pytest.approx({key: values["visits"][0][key] for key in found}, abs=1e-6, rel=0)
    assert found == pytest.approx({key: sas[key] for key in found}, rel=5e-4)


@pytest.mark.parametrize(
    ("name", "strategy"),
    [
        ("mar", "at-random"),
        ("jr", "jump-to-reference"),
        ("cr", "copy-reference"),
        ("cir", "copy-increments"),
    ],
)
def test_conditional_mean_imputation(shared, name, strategy):
    data, values, published = reference(shared, f"cmi_antidepressant_{name}")
    analysis = tk.RepeatedAnalysis(missing_outcome=strategy, variance="jackknife", **DEPRESSION)
    result = analysis.fit(data)
    found = {
        key: result.visits[key].to_numpy() for key in ("estimate", "se", "se_information_anchored")
    }
    for at, arm in enumerate(("control", "arm")):
        found[f"mean_{arm}"], found[f"se_mean_{arm}"] = (
            result.visit_means[["mean", "se"]].to_numpy()[at:-2:2].T
        )
    for key, figures in found.items():
        assert figures == close(values[key]), key
        for theirs in published:
            assert figures.round(3).tolist() == theirs[key]
    for patient, row in values["completed_rows"].items():
        assert result.completed.rename(index=str).loc[patient].to_numpy() == close(row)


def test_the_shifts_of_a_tipping_point(shared):
    data, values, _ = reference(shared, "cmi_antidepressant_delta")
    grid = tk.tipping_point(tk.RepeatedAnalysis(**DEPRESSION), data, shifts=values["delta"]).grid
    for key in ("estimate", "se"):
        assert grid[key].to_numpy() == close(values[key])
