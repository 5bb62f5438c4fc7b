"""An option is spelled where the user would change it: as a flag, or in the spec."""

import inspect
from pathlib import Path

import attrs
import pytest

import trialkit as tk
from trialkit.cli import reading
from trialkit.cli.spelling import spelled, use_flags
from trialkit.errors import option
from trialkit.tables.options import Options

ANALYSIS = '[analysis]\noutcome = "y"\ntreatment = "arm"\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"{at % 7},{at % 2},{'ab'[at % 2]},{at % 5 or ''},{at % 3}.0x" for at in range(30)]
    Path("data.csv").write_text("\n".join(["y,arm,group,gaps,control=...", *rows]))


@pytest.mark.parametrize(
    ("name", "value", "flag", "toml"),
    [
        ("control", ..., "--control", "control = ..."),
        ("adjuster", "lasso", "--adjust lasso", 'adjuster = "lasso"'),
        ("blank_means_no", True, "--blank-means-no", "blank_means_no = true"),
        ("header_row", 1, "--header-row 1", "header_row = 1"),
        ("text", ["a b"], '--text "a b"', 'text = ["a b"]'),
        ("text", ["$a"], "--text '$a'", 'text = ["$a"]'),
        ("missing_codes", {"a": [9]}, '--missing-codes "a=9"', 'missing_codes = { "a" = [9] }'),
    ],
)
def test_an_option_is_a_flag_only_where_there_is_one(name, value, flag, toml):
    use_flags([flag.split()[0]])
    assert spelled(option(name, value)) == flag
    use_flags([])
    assert spelled(option(name, value)) == toml


@pytest.mark.parametrize(
    ("spec", "flags", "expected"),
    [
        ("", "--outcome gaps --treatment arm", "set --missing-outcome drop"),
        (ANALYSIS.replace('"y"', '"gaps"'), "", 'set missing_outcome = "drop"'),
        (ANALYSIS, "--treatment group", "Set --control to"),
        (ANALYSIS + "control = 1", "--treatment group", "Set control = ... to"),
        (ANALYSIS + "control = 1", "--control 5", "Set --control to"),
        (ANALYSIS + '[supporting.b]\ntreatment = "group"', "", "Set control = ... to"),
        (ANALYSIS + "confidence = 2", "--confidence 0.9", "trial.toml: confidence must be"),
        (ANALYSIS, "--confidence 2", "Error: --confidence must be"),
        (ANALYSIS + '[data]\ntext = ["z"]', "", "The option text names 'z'"),
        (ANALYSIS + '[data]\ntext = ["z"]', "--text w", "The option --text names 'w'"),
        (ANALYSIS + '[data]\ntext = ["y"]', "--decimal ;", "Error: --decimal must be"),
        (ANALYSIS + '[supporting.b.data]\nfile = "data.csv"\ntext = ["z"]', "", "option text "),
        ("", "--outcome control=... --treatment arm", "'control=...'"),
    ],
)
def test_an_error_points_to_where_the_option_is_set(cli, spec, flags, expected):
    Path("trial.toml").write_text(f"format = 1\n{spec}")
    done = cli("analyze", "data.csv", "--spec", "trial.toml", *flags.split())
    assert done.code == 1
    assert expected in done.err


def test_warnings_and_printed_notes_are_spelled_too(cli):
    Path("data.csv").write_text(
        "y,arm,x\n" + "".join(f"{at % 7},{at % 2},{at or -999}\n" for at in range(40))
    )
    Path("trial.toml").write_text(ANALYSIS + 'covariates = ["x"]')
    for flags, expected in [
        ("--outcome y --treatment arm --covariates x", "--missing-codes"),
        ("--spec trial.toml", "missing_codes = ..."),
    ]:
        done = cli("analyze", "data.csv", *flags.split())
        assert expected in done.err
        assert expected in " ".join(done.out.split())


def test_a_simulations_flag_is_not_blamed_on_its_spec(cli):
    study = "[simulation]\nsizes = [40]\n[simulation.populations.a]\nmodel = 1\n"
    Path("trial.toml").write_text(f'[design]\nname = "simple"\n{ANALYSIS}{study}')
    assert cli("simulate", "trial.toml", "--seed", "-1").err.startswith("Error: --seed must be")


def test_the_reader_and_its_flags_have_the_same_options():
    arguments = list(inspect.signature(tk.read_table).parameters)[1:]
    assert arguments == list(attrs.fields_dict(Options)) == list(reading._FLAGS)


def test_the_help_leads_to_the_endpoints(cli):
    assert "--list-endpoints" in cli("analyze", "--help").out
    assert {"mean", "rate", "hazard-ratio"} <= set(cli("analyze", "--list-endpoints").out.split())
