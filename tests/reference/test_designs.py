"""Every design against the exact distribution of its allocations. See README.md."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trialkit as tk

HERE = Path(__file__).parent
CASES = json.loads((HERE / "designs.json").read_text(encoding="utf-8"))
REPLICATIONS = 50_000


@pytest.mark.parametrize("name", CASES)
def test_allocations_follow_the_exact_distribution(name):
    design = tk.design_from_dict(CASES[name]["design"])
    expected = REPLICATIONS * pd.Series(CASES[name]["chances"])
    arrivals = pd.read_csv(HERE / "arrivals.csv").head(len(expected.index[0]))
    drawn = tk.randomize_many(design, arrivals, replications=REPLICATIONS, seed=1)
    seen = pd.Series(map("".join, np.array(design.arms)[drawn].tolist())).value_counts()
    assert set(seen.index) <= set(expected.index), "an impossible allocation was drawn"

    # The chi-square test needs about five in each class, so the rarest allocations form one.
    table = pd.DataFrame({"seen": seen, "expected": expected}).fillna(0).sort_values("expected")
    rare = max((table["expected"] < 5).sum(), (table["expected"].cumsum() < 5).sum() + 1)
    table = table.groupby(np.arange(len(table)).clip(min=rare - 1)).sum()
    assert stats.chisquare(table["seen"], table["expected"]).pvalue > 0.01 / len(CASES)
