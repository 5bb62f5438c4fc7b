from pathlib import Path

import pytest

import trialkit as tk
from trialkit.analysis.saving import vary
from trialkit.simulation.from_spec import read_study

# A spec of format 1, which every later release must read the same way.
VERSION_1 = Path(__file__).parents[1] / "files" / "trial-format-1.toml"


def test_format_1_keeps_its_meaning():
    spec = tk.read_spec(VERSION_1)
    assert spec.design == tk.Minimization(factors=["site", "sex"], arms=["placebo", "drug"], p=0.8)
    shared = {"treatment": "arm", "control": "placebo", "strata": ["site"]}
    primary = {"outcome": "y", "null": -1, "alternative": "greater", **shared}
    lasso = tk.Lasso(unpenalized=["y0"], seed=7)
    assert spec.analysis == tk.Analysis(**primary, covariates=["y0", "lab_*"], adjuster=lasso)
    assert spec.supporting == {
        "baseline only": tk.Analysis(**primary, covariates=["y0"], adjuster=tk.OLS()),
        "death": tk.SurvivalAnalysis(
            time="days", event="died", covariates=["y0", "lab_*"], **shared
        ),
    }
    study = read_study(spec)
    assert study.settings == {"sizes": [100, 200], "replications": 50, "seed": 3}
    assert study.designs == {"coin": tk.EfronCoin(arms=["placebo", "drug"])}
    assert list(study.analyses) == ["primary", "unadjusted"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_spec_saved_by_notepad_reads_the_same(tmp_path, encoding, line_end):
    path = tmp_path / "trial.toml"
    path.write_bytes(VERSION_1.read_text().replace("\n", line_end).encode(encoding))
    assert tk.read_spec(path).sections == tk.read_spec(VERSION_1).sections


@pytest.mark.parametrize(
    ("text", "part", "message"),
    [
        ("[desing]", "design", "Did you mean 'design'"),
        ("format = 2", "design", "Upgrade trialkit"),
        (" \n", "design", "trial.toml is empty"),
        ("# [design]\n", "design", "holds only comments"),
        ("format = 1", "design", r"no \[design\] section"),
        ('design = "simple"', "design", "must be a section"),
        ("[design]\nname = simple", "design", "line 2.*name = simple.*straight quotes"),
        ("[design]\nname = “simple”", "design", "straight quotes"),
        ('[design]\nname =\u00a0"simple"', "design", "no-break space"),
        ("[design]\np = 1", "design", "needs the key 'name'"),
        ('[design]\nname = "efron"\np = "high"', "design", r"In \[design\] of .*p must be"),
        ('[analysis]\noutcome = "y"', "analysis", "Add 'treatment'"),
        ('[analysis]\ncovariate = ["a"]', "analysis", "Did you mean 'covariates'"),
        ("[supporting.extra]\nnul = 1", "supporting", r"In \[supporting.extra\].*'null'"),
    ],
)
def test_errors_name_the_key(tmp_path, text, part, message):
    path = tmp_path / "trial.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(tk.TrialkitError, match=message):
        getattr(tk.read_spec(path), part)


def test_a_variation_keeps_the_categorical_covariates_that_it_uses():
    primary = {"covariates": ["race", "grade", "age"], "categorical": ["race", "grade"]}
    for covariates in (["Race ", "age"], ["rac?"], "race"):
        assert vary(primary, {"covariates": covariates})["categorical"] == ["race"]
