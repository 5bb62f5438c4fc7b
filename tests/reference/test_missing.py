"""The doubly robust analysis, against R's lm and glm. See make_missing.R."""

import json
from pathlib import Path

import pandas as pd
import pytest

import trialkit as tk

HERE = Path(__file__).parent
CASES = json.loads((HERE / "missing.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda it: f"{it['outcome']} {it['shifts']}")
def test_the_estimate_and_both_variances(case):
    def found(variance):
        analysis = tk.Analysis(
            outcome=case["outcome"],
            treatment="arm",
            covariates=["site", "x"],
            adjuster="none",
            variance=variance,
            missing_outcome="doubly-robust",
            auxiliary=["week4", "week8"],
        )
        data = pd.read_csv(HERE / "dropout.csv")
        if not any(case["shifts"]):
            return analysis.fit(data).contrasts.iloc[0]
        return tk.tipping_point(analysis, data, shifts=dict(enumerate(case["shifts"]))).grid.iloc[0]

    sandwich = found("asymptotic")
    assert sandwich["estimate"] == pytest.approx(case["means"][1] - case["means"][0], rel=1e-8)
    assert sandwich["se"] == pytest.approx(case["sandwich_se"], rel=1e-6)
    # Holding out approximates the jackknife's refits by one Newton step. It must cover most of the
    # way from the sandwich, and may overshoot, as it ignores the curvature of a logistic model.
    way = case["jackknife_se"] - case["sandwich_se"]
    assert -way / 3 < found("small-sample")["se"] - case["jackknife_se"] < way
