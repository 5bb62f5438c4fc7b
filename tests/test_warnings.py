"""Silencing a warning in one place must not lose the warnings of another."""

import threading
import warnings
from pathlib import Path

import joblib
import pytest

import trialkit as tk
from tests.analysis.strategies import fit, trial
from trialkit.analysis.adjusters.penalized import lasso
from trialkit.errors import muted, warn
from trialkit.simulation import engine


def test_muting_holds_for_one_kind_in_one_thread_until_the_block_ends():
    with pytest.warns(Warning) as heard:
        with muted(tk.TrialkitWarning):
            warn("muted")
            warnings.warn("another kind", UserWarning, stacklevel=1)
            other = threading.Thread(target=warn, args=["another thread"])
            other.start()
            other.join()
        warn("later")
    assert [str(it.message) for it in heard] == ["another kind", "another thread", "later"]


@pytest.mark.parametrize(
    "adjuster", [tk.Ridge(folds=3), tk.ElasticNet(folds=3)], ids=["ridge", "net"]
)
def test_warnings_still_appear_after_a_simulation_on_threads(adjuster, monkeypatch):
    monkeypatch.setattr(engine, "_LARGEST_BATCH", 2)
    analysis = tk.Analysis(outcome="y", treatment="arm", covariates=["x2"], adjuster=adjuster)
    study = tk.paper_population(1), 40, tk.SimpleRandomization(), analysis
    with pytest.warns(UserWarning, match="later"):
        with joblib.parallel_config(backend="threading"):
            tk.simulate(*study, replications=16, seed=1, workers=4)
        warnings.warn("later", UserWarning, stacklevel=1)


def test_only_the_command_line_swaps_the_processs_warning_settings():
    package = Path(tk.__file__).parent
    users = [it for it in package.rglob("*.py") if "catch_warnings(" in it.read_text("utf-8")]
    assert {it.relative_to(package).parts[0] for it in users} <= {"cli"}


@pytest.mark.filterwarnings("error")
def test_a_solver_that_stops_short_gives_a_note_and_no_warning(monkeypatch):
    def stalls():
        notes = fit(trial(), adjuster=tk.ElasticNet(folds=3)).notes
        return any("stopped short of its tolerance" in note for note in notes)

    assert not stalls()
    monkeypatch.setattr(lasso, "_MOST_SWEEPS", 1)
    assert stalls()
