"""`analyze` on exports as they come: several rows for a patient, and several files."""

import json
import shutil
from pathlib import Path

import pytest

import trialkit as tk
from tests.analysis import field

LONG = "analyze visits.csv --outcome y --treatment arm --control placebo"
SPEC = """
[data]
file = "visits.csv"
join = { file = "patients.csv", missing_codes = { age = [999] } }

[analysis]
outcome = "y"
treatment = "arm"
control = "placebo"
covariates = ["age"]
patient = "USUBJID"
where = { visit = "Week 24", ITT = "Y" }

[supporting."per protocol"]
where = { PP = "Y" }

[supporting.everyone]
where = { ITT = {} }

[supporting.death]
data = "times.csv"
time = "AVAL"
censor = "CNSR"
variance = "small-sample"
"""
PILOT = """
[data]
file = "{folder}/adadas.rds"
join = "{folder}/adsl.xpt"

[analysis]
patient = "USUBJID"
where = {{ PARAMCD = "ACTOT", AVISITN = 24, EFFFL = "Y", ITTFL = "Y", ANL01FL = "Y" }}
outcome = "CHG"
treatment = "TRTP"
control = "Placebo"
covariates = ["BASE", "SITEGR1"]
categorical = ["SITEGR1"]
adjuster = "glm"

[supporting.skin]
data = "{folder}/adtte.xpt"
time = "AVAL"
censor = "CNSR"
covariates = []
contrast = "hazard-ratio"
"""


@pytest.fixture
def last(tmp_path, monkeypatch):
    """Writes the files, and returns the last visit as one row for each patient."""
    monkeypatch.chdir(tmp_path)
    names = {"record_id": "USUBJID", "redcap_event_name": "visit"}
    visits = field.read("long_redcap").rename(columns=names)
    visits.drop(columns="age").to_csv("visits.csv", index=False)
    last = visits[visits["visit"] == "Week 24"].reset_index(drop=True)
    last = last.assign(ITT=["N"] * 2 + ["Y"] * 38, PP=["Y"] * 30 + [None] * 10)
    patients = last[["USUBJID", "arm", "age", "ITT", "PP"]]
    patients.assign(age=patients["age"].mask(last.index == 0, 999)).to_csv("patients.csv")
    times = field.read("cnsr")[:40].drop(columns="TRT01P").assign(USUBJID=last["USUBJID"])
    times.to_csv("times.csv", index=False)
    return last


@pytest.fixture
def as_json(cli):
    def run(*arguments):
        done = cli(*arguments, "--format", "json")
        assert (done.code, done.err) == (0, "")
        return json.loads(done.out)

    return run


def estimates(result):
    return [row["estimate"] for row in result["contrasts"]]


def test_flags_select_and_join(last, as_json):
    flags = "--join patients.csv --patient USUBJID --missing-codes 999 --covariates age"
    where = ["--where", "visit=Week 24", "--where", "age >= 50", "--where", "PP is present"]
    found = as_json(*LONG.split(), *flags.split(), *where)
    expected = field.fit(last[1:30].query("age >= 50"), covariates=["age"])
    assert estimates(found) == pytest.approx([expected.estimate])


def test_one_spec_names_its_files_and_varies_the_selection(last, as_json, cli, monkeypatch):
    Path("trial.toml").write_text(SPEC)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    found = as_json("analyze", "--spec", "../trial.toml")
    assert estimates(found) == pytest.approx([field.fit(last[2:], covariates=["age"]).estimate])
    sizes = {name: sum(arm["n"] for arm in it["arms"]) for name, it in found["supporting"].items()}
    assert sizes == {"per protocol": 28, "everyone": 40, "death": 40}

    assert cli("analyze", "--spec", "../trial.toml", "--report", "report.html").code == 0
    page = Path("report.html").read_text(encoding="utf-8")
    assert "38 of 160 rows (38 of 40 patients), where visit = Week 24 and ITT = Y" in page
    assert all(f"SHA-256 of {name}.csv" in page for name in ("visits", "patients", "times"))
    refused = cli("analyze", "--spec", "../trial.toml", "--report", "../times.csv", "--overwrite")
    assert "is an input" in refused.err


def test_a_ledger_joins_a_table_of_visits(last, as_json):
    design = tk.StratifiedBlock(arms=["placebo", "drug"])
    with tk.Ledger.create("trial.db", design) as ledger:
        for patient in last["USUBJID"]:
            ledger.enroll(patient, {})
        arms = ledger.to_frame()["arm"]
    tk.read_table("visits.csv").drop(columns="arm")[::-1].to_csv("outcomes.csv", index=False)
    command = "analyze outcomes.csv --ledger trial.db --id-column USUBJID --outcome y"
    flags = ["--control", "placebo", "--randomization-test", "99", "--where", "visit=Week 24"]
    found, by_hand = as_json(*command.split(), *flags), last.assign(arm=arms)
    analysis = field.fit(by_hand).analysis
    test = tk.randomization_test(design, analysis, by_hand, replications=99, seed=0)
    assert estimates(found) == pytest.approx([analysis.fit(by_hand).estimate])
    assert found["randomization_test"]["p_value"] == test.p_value


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (LONG, "combined, with --patient and --per-patient sum"),
        (f"{LONG} --where visit", "--where takes"),
        (f"{LONG} --where y>1 --where y>2", "twice"),
        (f"{LONG} --join patients.csv", "name the ID in both with --patient"),
        (f"{LONG} --unmatched keep", "--join"),
        ("analyze --outcome y --treatment arm", "Name the file"),
        ("analyze flags.csv --outcome y --treatment arm --control drug", "set --blank-means-no."),
    ],
)
def test_advice_is_given_in_flags(last, cli, command, message):
    shutil.copy(field.path("flag_blank"), "flags.csv")
    done = cli(*command.split())
    assert (done.code, done.out) == (1, "")
    assert message in done.err


def test_the_cdisc_pilot_from_its_untouched_files(shared, tmp_path, as_json, cli):
    spec, report = tmp_path / "trial.toml", tmp_path / "report.html"
    spec.write_text(PILOT.format(folder=(shared / "data" / "cdisc").as_posix()))
    found = as_json("analyze", "--spec", spec)
    assert [arm["n"] for arm in found["arms"]] == [79, 74, 81]
    assert estimates(found) == pytest.approx([-1.0060136, -0.4667824], abs=1e-7)
    assert estimates(found["supporting"]["skin"]) == pytest.approx([4.878202, 4.049758], abs=1e-6)
    assert cli("analyze", "--spec", spec, "--report", report).code == 0
    assert "Baseline Value, mean (SD)" in report.read_text(encoding="utf-8")

    flags = "--outcome CHG --treatment TRTP --control Placebo --missing-outcome drop"
    done = cli("analyze", shared / "data" / "cdisc" / "adadas.rds", *flags.split())
    assert "12,463 rows for 254 patients" in done.err
