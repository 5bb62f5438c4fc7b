import json
from pathlib import Path

import pytest

import trialkit as tk
from tests.analysis.strategies import X, analysis
from tests.analysis.test_survival import times

FLAGS = "analyze data.csv --outcome y --treatment arm --strata site --covariates x*"
SPEC = """
[design]
name = "stratified-block"
factors = ["site"]
arms = [0, 1]

[analysis]
outcome = "y"
treatment = "arm"
strata = ["site"]
covariates = ["x*"]
adjuster = { name = "lasso", seed = 3 }

[supporting.death]
time = "t"
event = "e"

[randomization_test]
replications = 9
"""


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("trial.toml").write_text(SPEC)
    table = times()
    table.to_csv("data.csv", index=False)
    return table


@pytest.fixture
def as_json(cli):
    def run(command):
        done = cli(*command.split(), "--format", "json")
        assert done.code == 0, done.err
        return json.loads(done.out)

    return run


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--by-stratum", {"adjuster": tk.OLS(by_stratum=True)}),
        ("--adjust none --control 1", {"adjuster": tk.Unadjusted(), "control": 1}),
        (
            "--adjust lasso --seed 4 --unpenalized x2 --adjust-option rule=1se",
            {"adjuster": tk.Lasso(seed=4, unpenalized="x2", rule="1se")},
        ),
        ("--model Ridge", {"adjuster": tk.CrossFit("Ridge")}),
        (
            "--outcome e --family poisson --follow-up t --contrast rate-ratio",
            {"outcome": "e", "adjuster": tk.GLM(family="poisson")}
            | {"follow_up": "t", "contrast": "rate-ratio"},
        ),
        (
            "--variance asymptotic --allocation 0=5,1=4 --alternative less --null -1",
            {
                "variance": "asymptotic",
                "allocation": {0: 5, 1: 4},
                "alternative": "less",
                "null": -1,
            },
        ),
    ],
)
def test_flags_give_the_librarys_result(data, as_json, flags, options):
    (found,) = as_json(f"{FLAGS} {flags}")["contrasts"]
    result = analysis(**options).fit(data)
    expected = result.estimate, result.se, result.p_value
    assert (found["estimate"], found["se"], found["p_value"]) == pytest.approx(expected)


def test_a_spec_gives_the_primary_and_supporting_analyses_and_the_test(data, as_json, cli):
    found, spec = as_json("analyze data.csv --spec trial.toml"), tk.read_spec("trial.toml")
    assert found["contrasts"][0]["se"] == pytest.approx(spec.analysis.fit(data).se)
    death = tk.SurvivalAnalysis(time="t", event="e", treatment="arm", strata="site", covariates=X)
    assert found["supporting"]["death"]["contrasts"][0]["se"] == pytest.approx(death.fit(data).se)
    test = tk.randomization_test(spec.design, spec.analysis, data, replications=9, seed=0)
    assert found["randomization_test"]["p_value"] == test.p_value
    printed = cli("analyze", "data.csv", "--spec", "trial.toml", "--seed", "5").out
    assert printed.index("Primary") < printed.index("Randomization test") < printed.index("death")


def test_an_analysis_changed_by_flags_is_never_reported_as_primary(data, cli):
    command = [
        "analyze",
        "data.csv",
        "--spec",
        "trial.toml",
        "--adjust",
        "ols",
        "--report",
        "report.html",
    ]
    assert "stratum-common OLS" in cli(*command).out
    primary, *_, changed = Path("report.html").read_text(encoding="utf-8").split("Supporting")
    assert "stratum-common Lasso" in primary
    assert "stratum-common OLS" not in primary
    assert changed.startswith(" analysis: as changed on the command line")
    assert "--overwrite" in cli(*command).err


def test_a_ledger_supplies_arms_and_strata_and_reports_strangers(data, cli, as_json):
    design = tk.Minimization(factors=["site"], arms=[0, 1])
    data = data[:40].assign(patient_id=[f"1.{at}" for at in range(40)])
    with tk.Ledger.create("trial.db", design, levels={"site": [0, 1, 2]}, blinded=True) as ledger:
        for row in data[1:].itertuples():
            ledger.enroll(row.patient_id, {"site": row.site})
        arms = ledger.to_frame(reason="test")["arm"].tolist()
    data[["patient_id", "y"]][::-1].to_csv("outcomes.csv", index=False)
    command = "analyze outcomes.csv --ledger trial.db --outcome y --randomization-test 99"
    assert "blinded" in cli(*command.split()).err

    assert "--id-column" in cli(*command.split(), "--id-column", "pid").err

    found, enrolled = as_json(f"{command} --reason final"), data[1:].assign(arm=arms)
    plain = analysis(covariates=[])
    assert found["contrasts"][0]["se"] == pytest.approx(plain.fit(enrolled).se)
    test = tk.randomization_test(design, plain, enrolled, replications=99, seed=0)
    assert found["randomization_test"]["p_value"] == test.p_value
    assert "'1.0'" in found["warnings"][0]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("analyze data.csv", "Give --outcome and --treatment"),
        ("analyze absent.csv --outcome y --treatment arm", "absent.csv"),
        ("analyze data.csv --outcome y --treatment site", "Set --control to one of 0, 1, 2"),
        ("analyze data.csv --time t --event e --treatment arm --follow-up t", "follow_up"),
        (f"{FLAGS} --strata t", "--sparse-strata pool"),
        (f"{FLAGS} --adjust laso", "Did you mean 'lasso'"),
        (f"{FLAGS} --adjust glm --by-stratum", "Unknown key 'by_stratum'"),
        (f"{FLAGS} --contrast hazard-ratio", "--time and --event"),
        (f"{FLAGS} --unpenalized x1", "--adjust lasso"),
        (f"{FLAGS} --seed 1", "Nothing in this analysis is random"),
        (f"{FLAGS} --reason why", "only with --ledger"),
        (f"{FLAGS} --randomization-test 99", "replays the design"),
        (f"{FLAGS} --report data.csv --overwrite", "is an input"),
    ],
)
def test_errors_are_short_and_speak_in_flags(data, cli, command, message):
    done = cli(*command.split())
    assert (done.code, done.out) == (1, "")
    assert message in done.err
    assert done.err.count("\n") == 1


def test_a_stray_value_is_reported_with_its_row_in_the_file(data, cli):
    data.assign(x1=data["x1"].astype(object).mask(data.index == 0, "<5")).to_csv("data.csv")
    assert "'<5' in row 2." in cli(*FLAGS.split()).err
