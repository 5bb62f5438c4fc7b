"""Small made-up exports, each of which shows one way in which real files mislead."""

from pathlib import Path

import trialkit as tk

TESTS = Path(__file__).parents[1]
PLACEBO = {"treatment": "arm", "control": "placebo"}


def path(name):
    return next(TESTS.glob(f"**/files/**/{name}.csv"))


def read(name, **options):
    return tk.read_table(path(name), **options)


def fit(data, **options):
    table = read(data) if isinstance(data, str) else data
    return tk.Analysis(**{"outcome": "y", **PLACEBO} | options).fit(table)


def notes(result):
    return " ".join(result.notes)
