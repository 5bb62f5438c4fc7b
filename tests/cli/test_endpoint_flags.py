"""The flags of the endpoints give what the library gives."""

import json

import pytest

import trialkit as tk
from tests.analysis.strategies import quietly, trial

TIMES = {"time": "t", "event": "status", "event_value": 1}
OF_TIMES = "--time t --event status --event-value 1"


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (f"{OF_TIMES} --ties efron --adjust lasso", TIMES | {"ties": "efron", "adjuster": "lasso"}),
        (
            f"{OF_TIMES} --endpoint risk-at --horizon 5 --competing 0,2",
            {"endpoint": tk.RiskAt(**TIMES, horizon=5, competing=[0, 2])},
        ),
        (
            "--endpoint ordinal --outcome status --better lower --levels 2,0,1 --subgroups site",
            {"endpoint": tk.Ordinal(outcome="status", better="lower", levels=[2, 0, 1])}
            | {"subgroups": ["site"]},
        ),
    ],
)
def test_flags_give_the_librarys_result(cli, tmp_path, flags, options):
    data = trial().assign(t=lambda it: it["y"].abs().round(), status=lambda it: it.index % 3)
    data.to_csv(tmp_path / "data.csv", index=False)
    command = f"--treatment arm --covariates x1 --format json {flags}"
    found = json.loads(cli("analyze", tmp_path / "data.csv", *command.split()).out)
    analysis = tk.analysis_from_dict({"treatment": "arm", "covariates": ["x1"]} | options)
    expected = quietly(analysis.fit, data).to_dict()
    assert found["contrasts"][0] == pytest.approx(expected["contrasts"][0])
    assert len(found.get("interactions", ())) == len(expected.get("interactions", ()))


def test_an_option_given_twice_is_refused(cli):
    done = cli("analyze", "data.csv", "--horizon", "1", "--endpoint-option", "horizon=2")
    assert "both set 'horizon'" in done.err


def test_a_flag_of_another_endpoint_names_that_endpoint(cli):
    done = cli("analyze", "data.csv", *f"--treatment arm {OF_TIMES} --competing 2".split())
    assert "--competing applies only if --endpoint is risk-at" in done.err


def test_another_endpoint_keeps_the_parameters_that_it_shares(tmp_path):
    (tmp_path / "trial.toml").write_text(
        '[analysis]\ntime = "t"\nevent = "e"\ntreatment = "arm"\nties = "efron"\n'
        '[supporting.cox]\nendpoint = "cox"'
    )
    assert tk.read_spec(tmp_path / "trial.toml").supporting["cox"].endpoint.ties == "efron"


def test_notes_on_subgroups_name_flags(cli, tmp_path):
    trial().assign(t=1 + trial().index, status=1).to_csv(tmp_path / "data.csv", index=False)
    command = f"--treatment arm {OF_TIMES} --covariates x1,x2,x3 --subgroups site"
    assert "variance=" not in (
        printed := cli("analyze", tmp_path / "data.csv", *command.split()).out
    )
    assert "site = " in printed and "--variance" in printed
