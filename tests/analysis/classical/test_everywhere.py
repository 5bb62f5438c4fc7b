"""Each classical analysis works wherever an analysis can be given."""

import json

import attrs
import numpy as np
import pytest
import tomli_w

import trialkit as tk
from tests.analysis.classical.trials import FILE, made_up

ARMS = ["control", "dose1", "dose2"]
TRIAL = {"treatment": "arm", "control": "control", "strata": ["site"]}
ANALYSES = {
    "ancova": (tk.Ancova(outcome="y"), {"covariates": ["x1"]}),
    "mantel-haenszel": (tk.MantelHaenszel(outcome="cured"), {"contrast": "odds-ratio"}),
    "miettinen-nurminen": (tk.MiettinenNurminen(outcome="cured"), {"contrast": "risk-ratio"}),
    "negative-binomial": (tk.NegativeBinomial(outcome="attacks"), {"covariates": ["x1"]}),
    "cox": (tk.Cox(time="months", event="died"), {"covariates": ["x1"]}),
}
#: What each is conditional on, and its true effect in `population`.
EXPECTED = {
    "ancova": ([], 0.7),
    "mantel-haenszel": (["site"], 3.5),
    "miettinen-nurminen": ([], (7 / 15 + 14 / 15) / (0.2 + 0.8)),
    "negative-binomial": (["site", "x1"], np.exp(0.7)),
    "cox": (["site", "x1"], np.exp(0.7)),
}
each = pytest.mark.parametrize("name", ANALYSES)


def analysis_of(name):
    return tk.Analysis(endpoint=ANALYSES[name][0], **ANALYSES[name][1], **TRIAL)


def population(n, rng):
    site, x1 = rng.integers(2, size=n), rng.normal(size=n)
    linear = (site + x1)[:, None] + [0, 0.7]
    odds = np.where(site, 4, 1 / 4)[:, None] * [1, 3.5]
    wait = rng.exponential(size=(n, 1)) / np.exp(linear)
    return {
        "site": site,
        "x1": x1,
        "y": linear + rng.normal(size=(n, 1)),
        "cured": rng.random((n, 1)) < odds / (1 + odds),
        "attacks": rng.poisson(np.exp(linear) * rng.gamma(2, size=(n, 1))),
        "months": np.minimum(wait, 1),
        "died": wait < 1,
    }


@each
def test_the_command_line_a_spec_and_json_agree_with_fit(name, cli, tmp_path):
    analysis, spec = analysis_of(name), tmp_path / "trial.toml"
    result = analysis.fit(made_up())
    spec.write_text(tomli_w.dumps({"analysis": tk.analysis_to_dict(analysis)}), encoding="utf-8")
    flags = [
        part
        for key, value in {**analysis.endpoint.columns(), **ANALYSES[name][1], **TRIAL}.items()
        for part in (f"--{key}", value if isinstance(value, str) else value[0])
    ]
    for arguments in (["--spec", spec], ["--endpoint", name, *flags]):
        shown = json.loads(cli("analyze", FILE, *arguments, "--format", "json").out)
        assert shown["contrasts"] == result.to_dict()["contrasts"]
        assert shown["conditional_on"] == EXPECTED[name][0]
    assert ("Conditional" in str(result)) == bool(EXPECTED[name][0])


def test_the_report_says_what_is_conditional(tmp_path):
    results = [analysis_of(name).fit(made_up()) for name in ("negative-binomial", "ancova")]
    tk.write_report(tmp_path / "it.html", results[0], made_up(), supporting={"other": results[1]})
    first, second = (tmp_path / "it.html").read_text(encoding="utf-8").split("Supporting analysis")
    assert "as the conditional rate ratio" in first and "Variance reduction" not in first
    assert "onditional" not in second and "least-squares means" in second


@each
def test_all_pairs_agree_with_another_control(name):
    pairs = attrs.evolve(analysis_of(name), comparisons="all-pairs").fit(made_up()).contrasts
    other = attrs.evolve(analysis_of(name), control="dose1").fit(made_up()).contrasts
    columns = ["estimate", "se", "ci_low", "p_value"]
    assert pairs[columns].iloc[2].tolist() == pytest.approx(other[columns].iloc[1].tolist())


@each
def test_it_obeys_the_laws(name):
    tk.check_endpoint(ANALYSES[name][0], made_up().head(90))


@each
def test_a_simulation_finds_the_conditional_truth(name, monkeypatch):
    monkeypatch.setattr("trialkit.simulation.truth._PATIENTS", 40_000)
    design = tk.StratifiedBlock(factors=["site"], arms=ARMS[:2])
    study = tk.simulate(population, 200, design, analysis_of(name), replications=20, seed=1)
    summary = study.summary.iloc[0]
    # The marginal odds and hazard ratios are a third and a fifth smaller.
    assert summary["truth"] == pytest.approx(EXPECTED[name][1], rel=0.05)
    assert summary["failed"] == 0 and summary["coverage"] >= 0.8


@each
def test_replays_keep_strata_that_lack_an_arm(name):
    data = made_up()
    data.loc[:1, "site"] = "small"
    design = tk.SimpleRandomization(arms=ARMS)
    test = tk.randomization_test(design, analysis_of(name), data, replications=19, seed=1)
    assert (test.pooled, test.undefined) == (0, 0)
    assert test.statistic != 0
