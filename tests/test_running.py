import hashlib
import json
from pathlib import Path

import pytest

import trialkit as tk
from tests.analysis.test_survival import times
from tests.cli.analyze.test_command import SPEC

PLAIN = '[analysis]\noutcome = "y"\n'


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("trial.toml").write_text(SPEC.replace('{ name = "lasso", seed = 3 }', '"ols"'))
    times().to_csv("data.csv", index=False)
    return tk.read_table("data.csv")


def test_a_run_is_the_specs_parts_and_what_the_command_prints(data, cli):
    spec, run = tk.read_spec("trial.toml"), tk.run_spec("trial.toml", "data.csv")
    assert run.primary.se == spec.analysis.fit(data).se == tk.run_spec(spec, data).primary.se
    assert run.supporting["death"].se == spec.supporting["death"].fit(data).se
    test = tk.randomization_test(spec.design, spec.analysis, data, replications=9, seed=0)
    assert run.randomization_test.p_value == test.p_value
    command = ("analyze", "data.csv", "--spec", "trial.toml")
    assert json.loads(cli(*command, "--format", "json").out) == run.to_dict()
    assert cli(*command).out == f"{run}\n"


def test_the_report_has_the_hash_of_the_file_that_was_read_and_replaces_no_input(data):
    digest = hashlib.sha256(Path("data.csv").read_bytes()).hexdigest()
    run = tk.run_spec("trial.toml", "data.csv")
    Path("data.csv").write_text("changed")
    run.write_report("report.html")
    assert digest in Path("report.html").read_text(encoding="utf-8")
    with pytest.raises(tk.TrialkitError, match="overwrite=True"):
        run.write_report("report.html")
    with pytest.raises(tk.TrialkitError, match="is an input"):
        run.write_report("trial.toml", overwrite=True)


def test_a_ledger_gives_the_arms_and_its_warnings_are_kept(data):
    data = data[:30].assign(id=[f"1.{at}" for at in range(30)])
    with tk.Ledger.create("trial.db", tk.StratifiedBlock(arms=[0, 1])) as ledger:
        arms = [ledger.enroll(it, {}).arm for it in data["id"][1:]]
    data[["id", "y"]].to_csv("outcomes.csv", index=False)
    Path("trial.toml").write_text(f'{PLAIN}[data]\nfile = "outcomes.csv"')
    with pytest.warns(tk.TrialkitWarning, match="'1.0'") as caught:
        run = tk.run_spec("trial.toml", ledger="trial.db", id_column="id")
    assert run.warnings == tuple(str(it.message) for it in caught)
    means = data[1:].assign(arm=arms).groupby("arm")["y"].mean()
    assert run.primary.estimate == pytest.approx(means[1] - means[0])
    with pytest.raises(tk.TrialkitError, match="has no column 'patient_id'") as refused:
        tk.run_spec("trial.toml", ledger="trial.db")
    assert refused.value.option == "id_column"


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ("format = 1", {}, r"no \[analysis\] section"),
        (SPEC, {"data": None}, "Name the file of data"),
        (SPEC, {"reason": "why"}, "apply only with ledger"),
        (SPEC + "[data]\nmissing_codes = [-99]", {}, "cannot apply to a data frame"),
        (SPEC + '[supporting.""]\nstrata = []', {}, "a name"),
    ],
)
def test_nothing_is_ignored(data, spec, options, message):
    Path("trial.toml").write_text(spec)
    with pytest.raises(tk.TrialkitError, match=message):
        tk.run_spec("trial.toml", **{"data": data} | options)
