import datetime
import json
from pathlib import Path

import openpyxl
import pandas as pd
import pyreadstat
import pytest

import trialkit as tk

DESIGN = '[design]\nname = "minimization"\nfactors = ["site"]\narms = ["placebo", "drug"]\n'
PATIENTS = "id,site,age\n" + "".join(f"{n:03},{'AB'[n % 3 == 0]},{40 + n}\n" for n in range(30))


@pytest.fixture
def randomize(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("trial.toml").write_text(DESIGN)
    Path("in.csv").write_text(PATIENTS)

    def run(*options, patients="in.csv", output="out.csv"):
        fixed = ("--spec", "trial.toml", "--seed", 1, "--output", output)
        return cli("randomize", patients, *fixed, *options)

    return run


def arms_for(sites):
    design = tk.Minimization(factors=["site"], arms=["placebo", "drug"])
    return tk.randomize(design, pd.DataFrame({"site": sites}), seed=1).tolist()


def test_the_arms_are_the_library_s_and_the_summary_counts_them(randomize):
    summary = json.loads(randomize("--format", "json").out)
    written = pd.read_csv("out.csv")
    assert written["arm"].tolist() == arms_for(written["site"])
    counts = pd.crosstab(written["site"], written["arm"])[summary["arms"]]
    assert [level["counts"] for level in summary["levels"]] == counts.to_numpy().tolist()
    assert summary["counts"] == counts.sum().tolist()
    printed = [line.split() for line in randomize("--overwrite").out.splitlines()]
    assert ["site:", "B", *map(str, counts.loc["B"])] in printed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_delimited_text_keeps_every_byte(randomize, encoding):
    layout = (
        "Baseline\r\n\r\n ID ;Site;kg;note;{}\r\n"
        '007;Zürich;1.061,50;"a;\r\nb";{}\n;;;;\r\n'
        '"008";NA ;.;=1+1;{}\r\nTotal;;1.061,50;;'
    )
    Path("in.csv").write_bytes(layout.format("", "", "").encode(encoding))
    result = randomize()
    cells = [f";{cell}" for cell in ["arm", *arms_for(["Zürich", "NA"])]]
    assert Path("out.csv").read_bytes() == layout.format(*cells).encode(encoding)
    assert "Left out row 7" in result.err
    assert "taken from row 3" in result.out


def test_arms_that_look_like_formulas_or_gaps_survive(randomize):
    Path("trial.toml").write_text('[design]\nname = "stratified-block"\narms = ["+", "NA", 1]\n')
    randomize()
    assert ",'+\n" in Path("out.csv").read_text()
    assert set(tk.read_table("out.csv")["arm"]) == {"+", "NA", "1"}


def test_an_arm_that_the_encoding_lacks_is_refused(randomize):
    Path("trial.toml").write_text(DESIGN.replace("drug", "β"), encoding="utf-8")
    assert "cannot be written in cp1252" in randomize("--encoding", "cp1252").err
    assert not Path("out.csv").exists()


def test_a_workbook_is_written_as_csv(randomize):
    book = openpyxl.Workbook()
    book.active.append(["id", "site", "seen", "kg"])
    book.active.append(["007", "Zürich", datetime.date(2024, 1, 31), 61.5])
    book.active.append(["-x", "NA", None, "n.d."])
    book.save("in.xlsx")
    randomize(patients="in.xlsx")
    assert Path("out.csv").read_text(encoding="utf-8") == (
        '\ufeffid,site,seen,kg,arm\n007,Zürich,2024-01-31,61.5,{}\n\'-x,"NA",,n.d.,{}\n'
    ).format(*arms_for(["Zürich", "NA"]))


def test_an_spss_file_is_written_with_its_labels(randomize):
    frame = pd.DataFrame({"id": ["007", "008"], "site": [1, 2], "kg": [61.5, None]})
    pyreadstat.write_sav(frame, "in.sav", variable_value_labels={"site": {1: "A", 2: "B"}})
    randomize(patients="in.sav", output="out.tsv")
    expected = "id\tsite\tkg\tarm\n007\tA\t61.5\t{}\n008\tB\t\t{}\n"
    assert Path("out.tsv").read_text() == expected.format(*arms_for(["A", "B"]))


def test_cut_points_shape_the_factor_but_not_the_output(randomize):
    levels = "[levels]\nage = { cuts = [50] }\n"
    Path("trial.toml").write_text(DESIGN.replace("site", "age") + levels)
    summary = json.loads(randomize("--format", "json").out)
    assert sorted(sum(level["counts"]) for level in summary["levels"]) == [10, 20]
    written = pd.read_csv("out.csv")
    assert written["age"].tolist() == list(range(40, 70))
    assert written["arm"].tolist() == arms_for(written["age"] >= 50)


def test_covariates_are_summarized_by_their_means(randomize):
    Path("trial.toml").write_text('[design]\nname = "atkinson"\ncovariates = ["age"]\n')
    summary = json.loads(randomize("--format", "json").out)
    means = pd.read_csv("out.csv").groupby("arm")["age"].mean()[summary["arms"]]
    assert summary["covariates"] == [{"covariate": "age", "means": pytest.approx(means.tolist())}]


def test_nothing_is_replaced_unless_asked(randomize):
    randomize()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for result, cause in [
        (randomize(), "already exists. Choose another name, or pass --overwrite"),
        (randomize(output="in.csv"), "also an input"),
        (randomize("--overwrite", output="trial.toml"), "the trial's description"),
        (randomize("--overwrite", "--column", "Arm ", patients="out.csv"), "with --column"),
        (randomize(output="out.xlsx"), "Name it out.csv"),
    ]:
        assert result.code == 1
        assert cause in result.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    randomize("--overwrite", "--column", "group", output="in.csv")
    assert list(pd.read_csv("in.csv")) == ["id", "site", "age", "group"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ('Title\n\nid,site\n"a\nb",A\n\nc,\n', [], "missing in row 6."),
        ("site;kg\nA;1.234\n", [], '--decimal "." or --decimal ",", or pass --text "kg"'),
        ("A,1\nB,2\nA,3\n", [], "--header-row 1"),
        (PATIENTS, ["--sheet", "Data"], "option --sheet does not apply"),
        (PATIENTS, ["--header-row", "0"], "--header-row must be"),
        (PATIENTS, ["--text", "id,agee"], "--text names 'agee'"),
    ],
)
def test_messages_name_the_user_s_row_and_flag(randomize, text, options, message):
    Path("in.csv").write_text(text)
    assert message in randomize(*options).err


def test_a_level_cannot_steer_the_terminal(randomize):
    Path("in.csv").write_text('id,site\n1,"\x1b[2J\nA"\n')
    assert "site: \\x1b[2J\\nA" in randomize().out


def test_only_a_column_that_is_used_must_be_unambiguous(randomize):
    Path("in.csv").write_text("site;cost;Complete?;Complete?\nA;1.234;1;0\n")
    assert randomize().code == 0
    assert Path("out.csv").read_text().startswith("site;cost;Complete?;Complete?;arm\nA;1.234;1;0;")
    Path("trial.toml").write_text('[design]\nname = "atkinson"\ncovariates = ["cost"]\n')
    assert "Error: Column 'cost' has '1.234' in row 2" in randomize("--overwrite").err
    assert (
        "already has a column 'Complete?'" in randomize("--overwrite", "--column", "Complete?").err
    )


def test_a_workbook_s_repeated_names_are_written_back(randomize):
    pd.DataFrame([["A", 1, 0]], columns=["site", "Complete?", "Complete?"]).to_excel(
        "in.xlsx", index=False
    )
    randomize(patients="in.xlsx")
    assert Path("out.csv").read_text().startswith("site,Complete?,Complete?,arm\nA,1,0,")
