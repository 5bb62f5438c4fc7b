import json
from pathlib import Path

import pandas as pd
import pytest

import trialkit as tk

SPEC = """
[design]
name = "stratified-block"
factors = ["class_level"]
arms = ["placebo", "physician"]

[analysis]
outcome = "gradesq34"
treatment = "treatment"
control = "placebo"
strata = ["class_level"]
covariates = ["gradesq1"]

[simulation.populations.pilot]
data = "pilot.csv"
effect = 0.5

[simulation]
replications = 20
seed = 2
"""


@pytest.fixture
def write_spec(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tk.datasets.load_peru_iron().to_csv("pilot.csv", index=False)
    return lambda more: Path("trial.toml").write_text(SPEC + more)


def test_a_study_from_toml_gives_the_librarys_result(write_spec, cli):
    write_spec("sizes = [100, 150]")
    done = cli(
        *["simulate", "trial.toml", "--output", "s.csv", "--details", "d.csv", "--plot", "p.png"]
    )
    assert "coverage" in done.out, done.err
    spec = tk.read_spec("trial.toml")
    population = tk.population_from_trial(tk.read_table("pilot.csv"), spec.analysis, effect=0.5)
    expected = tk.simulate(
        population, [100, 150], spec.design, spec.analysis, replications=20, seed=2
    )
    written = pd.read_csv("s.csv").query("analysis == 'primary'")
    assert written["sd"].tolist() == pytest.approx(expected.summary["sd"].tolist())
    assert len(pd.read_csv("d.csv")) == 2 * 2 * 20
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_a_target_power_gives_sample_sizes(write_spec, cli):
    write_spec("power = 0.9")
    rows = json.loads(
        cli(*["simulate", "trial.toml", "--replications", "100", "--format", "json"]).out
    )
    assert [row["covariates"] for row in rows] == ["adjusted", "unadjusted"]
    assert rows[0]["n"] < rows[1]["n"]


def test_the_papers_study_runs_by_name(cli):
    rows = json.loads(cli(*["simulate", "paper", "--replications", "2", "--format", "json"]).out)
    assert len(rows) == 36 * 5 * 3


@pytest.mark.parametrize(
    ("more", "flags", "message"),
    [
        ("", "", "Give sizes"),
        ("size = [100]", "", "Did you mean 'sizes'"),
        ("sizes = [1]", "", "In [simulation] of trial.toml: sizes must be"),
        ("power = 0.8", "--plot p.png", "need sizes"),
        ("sizes = [100]", "--output trial.toml --overwrite", "file of their own"),
        ("sizes = [100]", "--output pilot.csv", "--overwrite"),
    ],
)
def test_mistakes_are_explained(write_spec, cli, more, flags, message):
    write_spec(more)
    done = cli("simulate", "trial.toml", *flags.split())
    assert done.code == 1
    assert message in done.err
