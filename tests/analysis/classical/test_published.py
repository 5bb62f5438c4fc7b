"""The classical analyses against R and SAS, on public trials and published tables."""

import json

import numpy as np
import pandas as pd
import pytest

import trialkit as tk
from tests.analysis.classical.trials import from_counts, limits


@pytest.fixture(scope="module")
def values(shared):
    cases = json.loads((shared / "reference/endpoints.json").read_text(encoding="utf-8"))["cases"]
    return {case["id"]: case.get("values") for case in cases}


def close(expected):
    return pytest.approx(expected, abs=1e-6)


@pytest.fixture(scope="module")
def adadas(shared):
    return tk.read_table(shared / "data/cdisc/adadas.rds")


@pytest.mark.parametrize(
    "site",
    [
        {"strata": "SITEGR1", "covariates": "BASE"},
        {"covariates": ["SITEGR1", "BASE"], "categorical": "SITEGR1"},
    ],
)
def test_ancova_gives_the_cdisc_pilots_primary_analysis(adadas, site):
    where = {"PARAMCD": "ACTOT", "AVISITN": 24, "EFFFL": "Y", "ITTFL": "Y", "ANL01FL": "Y"}
    analysis = tk.Analysis(
        endpoint=tk.Ancova(outcome="CHG"), treatment="TRTP", control="Placebo", where=where, **site
    )
    found = analysis.fit(adadas).contrasts
    found = found.loc[["Xanomeline Low Dose", "Xanomeline High Dose"]]
    assert found["estimate"].tolist() == close([-0.4667824, -1.0060136])
    assert found["se"].tolist() == close([0.8180422, 0.8405294])
    assert found["p_value"].tolist() == close([0.568847, 0.2326411])


@pytest.mark.parametrize("name", ["mh_indo_rct", "mh_actg175"])
def test_mantel_haenszel_and_the_score_interval(values, name):
    case = values[name]
    columns = ("events_arm", "n_arm", "events_control", "n_control")
    data = from_counts(*(case["table"][it] for it in columns))

    def fit(endpoint, contrast):
        return tk.Analysis(
            endpoint=endpoint(outcome="y"), treatment="arm", strata="site", contrast=contrast
        ).fit(data)

    difference = fit(tk.MantelHaenszel, "difference")
    assert [difference.estimate, difference.se] == close([case["risk_difference"], case["se_sato"]])
    for column in ("cmh_chisq", "cmh_p"):
        assert difference.contrasts[column].item() == pytest.approx(case[column], rel=1e-9)
    for ratio in ("risk", "odds"):
        found = fit(tk.MantelHaenszel, f"log-{ratio}-ratio")
        assert np.exp(found.estimate) == close(case[f"{ratio}_ratio"])
        assert found.se == close(case[f"se_log_{ratio}_ratio"])
    assert limits(fit(tk.MantelHaenszel, "odds-ratio")) == close(case["odds_ratio_ci"])
    score = fit(tk.MiettinenNurminen, "difference")
    assert limits(score) == close(case["miettinen_nurminen_ci_mh_weights"])
    assert score.p_value == pytest.approx(case["cmh_p"], rel=1e-8)


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("negbin_cgd", {}),
        ("negbin_cgd_adjusted", {"strata": "hos.cat", "covariates": ["age", "inherit"]}),
    ],
)
def test_negative_binomial(shared, values, name, terms):
    endpoint = tk.NegativeBinomial(outcome="n_infections", follow_up="futime")
    data, case = pd.read_csv(shared / "data/cgd.csv"), values[name]
    for variance, se in zip(endpoint.variances, ("se", "se_observed_joint", "se_hc0"), strict=True):
        found = tk.Analysis(
            endpoint=endpoint,
            treatment="treat",
            contrast="log-rate-ratio",
            variance=variance,
            **terms,
        ).fit(data)
        assert [found.estimate, found.se] == close([case["log_rate_ratio"], case[se]])
        assert found.tables["dispersion"]["theta"].item() == close(case["theta"])


SURVIVAL = {
    "actg175": ("arms", 0, "strat", ["age", "cd40"]),
    "cgd": ("treat", 0, "hos.cat", ["age", "inherit"]),
    "pbc": ("trt", 2, "stage", ["age", "bili", "albumin"]),
}


@pytest.mark.parametrize("name", SURVIVAL)
def test_cox(shared, values, name):
    data = pd.read_csv(shared / f"data/{name}.csv")
    if name == "actg175":
        data = data.query("arms < 2").eval("time = days").eval("event = cens")
    elif name == "cgd":
        data = data.assign(time=data["etime1"].fillna(data["futime"]), event=data["etime1"].notna())
    else:
        data = data.eval("event = status == 2")
    treatment, control, strata, covariates = SURVIVAL[name]
    models = {
        "unstratified": {},
        "stratified": {"strata": strata},
        "stratified_with_covariates": {"strata": strata, "covariates": covariates},
    }
    for model, terms in models.items():
        for ties, case in values[f"survival_{name}"]["cox"][model].items():
            found = tk.Analysis(
                endpoint=tk.Cox(time="time", event="event", ties=ties),
                treatment=treatment,
                control=control,
                contrast="log-hazard-ratio",
                **terms,
            ).fit(data)
            assert [found.estimate, found.se] == close([case["log_hr"], case["se"]])
