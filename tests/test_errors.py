"""A message keeps its options as data, and its marks to itself."""

import ast
import pickle
import re
from pathlib import Path

import attrs
import pytest

import trialkit as tk
from tests.analysis.strategies import analysis
from tests.analysis.test_survival import times
from trialkit.enrollment.refusals import EntryError
from trialkit.errors import DataError, Message, Option, from_spec, option
from trialkit.tables.options import NoSuchColumnError, Options

PACKAGE = Path(tk.__file__).parent
MARKS = re.compile(r"[\ufdd8\ufdd9]|\\ufdd[89]")
MENTION = re.compile(r"(?<![\w-])(?<!\w\()[a-z_]+=(?:[\"'\[{\d]|\.\.\.|True|False)")
#: Python code, and text that is not a message: a cell's contents, a heading, a header.
NOT_OPTIONS = (
    "kw_only=True",
    "axis=1 only",
    "? Set the option decimal)",
    "immutable=1",
    "<th ",
    "filename=",
)


def texts(source):
    """Each string that is not a docstring, with {} for what an f-string fills in."""
    nodes = list(ast.walk(ast.parse(source)))
    skipped = {it.value for it in nodes if isinstance(it, ast.Expr)}
    skipped |= {part for it in nodes if isinstance(it, ast.JoinedStr) for part in it.values}
    for node in (it for it in nodes if it not in skipped):
        if isinstance(node, ast.JoinedStr):
            yield "".join(it.value if isinstance(it, ast.Constant) else "{}" for it in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def unmarked(source):
    classes = (tk.Analysis, tk.SurvivalAnalysis, tk.RepeatedAnalysis, Options)
    names = {field.name for cls in classes for field in attrs.fields(cls)}
    named = re.compile(rf"\boptions? ({'|'.join(names)})\b")
    return [
        text
        for text in texts(source)
        if (MENTION.search(re.sub(r'\(n=\{\}|<p class="', "", text)) or named.search(text))
        and not any(it in text for it in NOT_OPTIONS)
    ]


@pytest.mark.parametrize(
    "code",
    [
        '"Set control=... to it."',
        """'Set missing_outcome="drop".'""",
        """f'Pass text=["{name}"].'""",
        'f"Pass header_row={row}."',
        '("Set the option " "decimal.")',
    ],
)
def test_the_scan_finds_a_mention(code):
    assert unmarked(f"warn({code})")


def test_no_message_mentions_an_option_unmarked():
    library = [it for it in PACKAGE.rglob("*.py") if "cli" not in it.relative_to(PACKAGE).parts]
    found = {str(path): unmarked(path.read_text(encoding="utf-8")) for path in library}
    assert not {path: it for path, it in found.items() if it}


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (..., "it=..."),
        (None, "it"),
        ([], "it=[...]"),
        (True, "it=True"),
        (0, "it=0"),
        ({"é": [9]}, 'it={"é": [9]}'),
        (['a"\n\u202e'], r'it=["a\"\n\u202e"]'),
    ],
)
def test_an_option_reads_as_in_python(value, text):
    message = Message(f"Set {option('it', value)}.")
    assert (message, message.options) == (f"Set {text}.", (Option("it", value),))


def test_an_error_keeps_its_options_when_added_to_and_pickled():
    with from_spec():
        error = NoSuchColumnError(f"Set {option('text', ['id'])}.", column="id")
    error = pickle.loads(pickle.dumps(error.within("In a").followed_by(f"Or {option('codes')}")))
    assert str(error) == 'In a: Set text=["id"]. Or codes=...'
    assert error.message.options == (Option("text", ["id"]), Option("codes", ...))
    assert (error.option, error.column, error.message.from_spec) == ("text", "id", True)
    assert not MARKS.search(repr(error))
    entry = pickle.loads(pickle.dumps(EntryError({"site": "Wrong.", "age": "Missing."})))
    assert (str(entry), entry.problems["age"]) == ("Wrong.\nMissing.", "Missing.")


@pytest.mark.parametrize("text", ["\ufdd8", "\ufdd8[\ufdd9", '\ufdd800000000["seed"]\ufdd9'])
def test_a_users_own_marks_stay_text(text):
    error = DataError(f"In {text}, set {option('text', [text])}.").within(text)
    assert str(error).startswith(f"{text}: In {text}, set text=[")
    assert error.message.options == (Option("text", [text]),)


def test_a_result_holds_no_mark():
    result = analysis(covariates=["x1"]).fit(
        times().assign(x1=lambda it: list("123") * (len(it) // 3) + ["1"] * (len(it) % 3))
    )
    assert any("categorical=[...]" in note for note in result.notes)
    assert {type(note) for note in result.to_dict()["notes"]} == {str}
    assert not MARKS.search(f"{result} {result.to_json()} {result._repr_html_()}")


@attrs.frozen
class Fails:
    error: type

    def fit(self, trial):
        raise self.error(f"Set {option('folds', 2)}.")


@pytest.mark.parametrize("error", [DataError, RuntimeError])
def test_a_simulations_failures_hold_no_mark(error):
    failing = tk.Analysis(outcome="y", treatment="arm", covariates="x1", adjuster=Fails(error))
    with pytest.warns(tk.TrialkitWarning, match=r"Set folds=2\.$"):
        tk.simulate(
            tk.paper_population(1), 40, tk.SimpleRandomization(), failing, replications=2, seed=0
        )
