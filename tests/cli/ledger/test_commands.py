"""The ledger's commands, as a coordinator uses them."""

import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest

import trialkit as tk
from tests.enrollment.trials import skip_syncs

SPEC = """
[trial]
name = "Example trial"
blinded = false
max_patients = 3
[design]
name = "stratified-block"
factors = ["site", "age"]
arms = ["verum", "placebo"]
block_sizes = [14]
[levels]
site = ["A", "B"]
age = { cuts = [65] }
"""


@pytest.fixture
def start(cli, tmp_path, monkeypatch):
    """Run init in an empty folder, and enroll patient 007."""
    monkeypatch.chdir(tmp_path)
    skip_syncs(monkeypatch)

    def run(spec=SPEC):
        Path("trial.toml").write_text(spec)
        created = cli("init", "trial.db", "--spec", "trial.toml")
        return created, cli("enroll", "trial.db", "007", "site=A", "age=67")

    return run


def arm_of(patient_id):
    with tk.Ledger.open("trial.db") as ledger:
        return ledger.patient(patient_id, reason="to compare").arm


def test_enrolling_shows_the_arm_and_marks_a_repeat(cli, start):
    created, first = start()
    assert "age: a number, in the bands '<65', '65+'" in created.out
    assert first.out.startswith("Randomized.") and "67 (65+)" in first.out
    again = cli("enroll", "trial.db", "007", "age=67", "SITE=a")
    assert again.out.startswith("Already randomized")
    assert again.out.splitlines()[1:] == first.out.splitlines()[1:]
    as_json = json.loads(
        cli("enroll", "trial.db", "007", "site=A", "age=67", "--format", "json").out
    )
    assert as_json["repeat"] and as_json["arm"] == arm_of("007") and as_json["arm"] in first.out


def test_a_blinded_trial_prints_an_arm_only_for_a_reason(cli, start):
    printed = list(start(SPEC.replace("false", "true"))[1:])
    as_json = [f"{verb} --format json" for verb in ("status", "export", "audit")]
    for command in ["status", "status 007", "export", "audit", "verify", *as_json]:
        verb, *rest = command.split()
        printed.append(cli(verb, "trial.db", *rest))
    for each in printed:
        assert each.code == 0 and "verum" not in each.out + each.err
        assert "placebo" not in each.out + each.err
    assert "Randomization number  1" in printed[0].out
    assert cli("unblind", "trial.db", "007").code == 2
    arm = arm_of("007")
    for command in (["unblind", "trial.db", "007"], ["export", "trial.db"], ["audit", "trial.db"]):
        assert arm in cli(*command, "--reason", f"for {command[0]}", "--actor", "monitor").out
        assert f"reason: for {command[0]}" in cli("audit", "trial.db").out


def test_what_happens_in_a_trial_reaches_the_audit_log(cli, start):
    start()
    commands = ["add-level site=C", "correct 007 site=C", "mark 007 in-error", "set-max none"]
    for command in [*commands, "close", "resume"]:
        verb, *rest = command.split()
        assert cli(verb, "trial.db", *rest, "--reason", "=why", "--actor", "coordinator").code == 0
    events = list(csv.DictReader(io.StringIO(cli("audit", "trial.db", "--format", "csv").out)))
    kinds = ["create", "enroll", "add-level", "correct", "mark", "set-max", "close", "resume"]
    assert [event["kind"] for event in events] == kinds
    assert {(event["actor"], event["reason"]) for event in events[2:]} == {("coordinator", "'=why")}
    assert "site=A corrected to site=C" in cli("audit", "trial.db").out
    assert "1 randomized in error, 1 corrected" in cli("status", "trial.db").out
    assert json.loads(cli("status", "trial.db", "--format", "json").out)["max_patients"] is None


def test_a_digest_shows_that_a_backup_is_behind(cli, start):
    start()
    assert cli("backup", "trial.db", "copy.db").code == 0
    cli("enroll", "trial.db", "008", "site=B", "age=30")
    digest = cli("verify", "trial.db").out.split()[-1]
    assert "event 3 was removed" in cli("verify", "copy.db", "--digest", digest).err
    cli("enroll", "copy.db", "008", "site=B", "age=30")
    arms = [
        [row["arm"] for row in json.loads(cli("export", path, "--format", "json").out)]
        for path in ("trial.db", "copy.db")
    ]
    assert arms[0] == arms[1]


def test_outputs_take_their_format_from_their_name(cli, start):
    start()
    cli("export", "trial.db", "--output", "out.json")
    assert json.loads(Path("out.json").read_text())[0]["patient_id"] == "007"
    options = ["--spec", "trial.toml", "--per-stratum", 14, "--output", "list.csv"]
    assert "can be guessed" in cli("list", "--seed", 1, *options).err
    assert "guessed" not in cli("list", "--seed", 10**25, *options, "--overwrite").err
    assert Path("list.csv").read_text().count("verum") == 4 * 7


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("init trial.db --spec trial.toml", "already exists"),
        ("enroll typo.db 1 site=A age=1", "no ledger at typo.db"),
        ("enroll trial.db 1 site A", "Expected FACTOR=VALUE"),
        ("enroll trial.db site=A age=1", "Give the ID alone"),
        ("enroll trial.db id=007 site=A age=67", "Give the ID alone"),
        ("enroll trial.db 1 age=1", "site is missing"),
        ("enroll trial.db 1 site=A site=B age=1", "given twice"),
        ("enroll trial.db 1 site=A age=1 --format xml", "Invalid value for '--format'"),
        ("enroll trial.db 007 site=B age=67", "already randomized"),
        ("set-max trial.db many --reason r", "whole number or none"),
        ("status trial.toml", "not a trialkit ledger"),
        ("status trial.db 8", "No patient '8'"),
        ("status trial.db --actor monitor", "Give both"),
        ("export trial.db --output trial.db --overwrite --reason r", "never replaced"),
        ("export trial.db --output trial.toml --format csv --reason r", "already exists"),
        ("export trial.db --output out.xlsx --reason r", "would not be a .xlsx file"),
        ("export trial.db --overwrite", "needs an --output"),
        ("backup trial.db trial.db", "already exists"),
        ("backup trial.db nowhere/copy.db", "does not exist"),
    ],
)
def test_a_mistake_is_explained_and_changes_nothing(cli, start, tmp_path, command, message):
    start()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = cli(*command.split())
    assert (result.code, result.out) == (2 if "--format xml" in command else 1, "")
    assert message in result.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("blinded", "blind", "In [trial] of trial.toml: Unknown key 'blind'"),
        ("false", '"no"', "In [trial] of trial.toml: blinded must be true or false"),
        ("site = [", "centre = [", "In [levels] of trial.toml: The design's factor 'site'"),
    ],
)
def test_a_fault_in_the_specification_names_its_section(start, old, new, message):
    assert message in start(SPEC.replace(old, new))[0].err
    assert not Path("trial.db").exists()


def test_enrolling_loads_no_heavy_library(start):
    start()
    command = [sys.executable, "-X", "importtime", "-m", "trialkit", "enroll", "trial.db", "8"]
    run = subprocess.run([*command, "site=A", "age=1"], capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "numpy" in loaded
    assert not loaded & {"pandas", "scipy", "sklearn", "fastapi", "matplotlib"}
