import contextlib
import itertools

import pytest

import trialkit as tk
from tests.enrollment.trials import DESIGNS, LEVELS, skip_syncs


@pytest.fixture(autouse=True)
def _quick_disk(monkeypatch):
    skip_syncs(monkeypatch)


@pytest.fixture
def create(tmp_path):
    """Make ledgers that are closed when the test ends."""
    numbers = itertools.count()
    with contextlib.ExitStack() as stack:

        def make(design=DESIGNS["hu-hu"], levels=LEVELS, **options):
            path = tmp_path / f"trial-{next(numbers)}.db"
            return stack.enter_context(tk.Ledger.create(path, design, levels=levels, **options))

        yield make


@pytest.fixture
def ledger(create):
    return create()


@pytest.fixture
def spec(tmp_path):
    """Read a specification from text."""

    def read(text):
        (tmp_path / "trial.toml").write_text(text, encoding="utf-8")
        return tk.read_spec(tmp_path / "trial.toml")

    return read
