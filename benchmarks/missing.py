"""Bias and coverage of the doubly robust analysis, beside complete cases.

python benchmarks/missing.py [STUDY ...]

Each study's rows of benchmarks/results/missing.csv are replaced. With no name, all are run.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import trialkit as tk

RESULTS = Path(__file__).parent / "results" / "missing.csv"
DESIGN = tk.StratifiedBlock(factors=["site"])
SIZES, REPLICATIONS, SEED = [80, 300], 2000, 1
EFFECT = np.array([0.0, 0.5])


def start(n, rng, sites=2):
    """The baseline columns, and the first visit under each arm."""
    site, x = rng.integers(sites, size=n), rng.normal(size=n)
    level = (0.5 * x + site / (sites - 1) * 0.4 - 0.2)[:, None]
    return {"site": site, "x": x}, level, level + 0.8 * rng.normal(size=(n, 1)) + EFFECT / 2


def outcome(signal, rng, binary):
    if binary:
        return (rng.random((len(signal), 1)) < expit(1.5 * signal - 0.5)).astype(float)
    return signal + 0.7 * rng.normal(size=(len(signal), 1))


def leaves(visit, rng, intercepts=(-1.05, -1.55)):
    """Controls leave if they do badly, and treated patients if they do well."""
    return rng.random((len(visit), 1)) < expit(np.array(intercepts) + visit * [-0.9, 0.5])


def one_visit(n, rng, *, binary, wrong=None, sites=2, noise=0):
    columns, level, week4 = start(n, rng, sites)
    signal = 0.3 * level + 0.7 * week4 + EFFECT / 2
    # Each departure is large enough to bias an estimate that relies on that model alone.
    if wrong == "outcome":
        signal = signal + (np.abs(week4) - 0.8) * [2, -2]
    gone = leaves(week4, rng)
    if wrong == "dropout":
        at_either_end = np.abs(week4 - [-0.4, 0.65]) > 1.3
        gone = rng.random((n, 1)) < np.where(at_either_end, [0.8, 0.7], [0.15, 0.07])
    columns |= {f"x{at}": rng.normal(size=n) for at in range(noise)}
    return columns | {"week4": week4, "y": np.ma.masked_array(outcome(signal, rng, binary), gone)}


def two_visits(n, rng, *, binary):
    """Dropout after each visit; and one patient in twenty misses the first by chance."""
    columns, level, week4 = start(n, rng)
    week8 = 0.3 * level + 0.7 * week4 + 0.6 * rng.normal(size=(n, 1))
    y = outcome(0.3 * level + 0.7 * week8 + EFFECT / 2, rng, binary)
    early = leaves(week4, rng, (-1.9, -2.3))
    late = early | leaves(week8, rng, (-1.8, -2.2))
    skips = (rng.random((n, 1)) < 0.05) & ~late
    visits = {"week4": (week4, skips), "week8": (week8, early), "y": (y, late)}
    return columns | {name: np.ma.masked_array(*pair) for name, pair in visits.items()}


#: Each study's population, and how its analyses differ from the usual.
STUDIES = {
    "both models right": (one_visit, {}),
    "outcome model wrong": (partial(one_visit, wrong="outcome"), {}),
    "dropout model wrong": (partial(one_visit, wrong="dropout"), {}),
    "two visits, with returns": (two_visits, {"auxiliary": ["week4", "week8"]}),
    "12 strata": (partial(one_visit, sites=12), {"sparse_strata": "pool"}),
    "50 covariates, Lasso": (
        partial(one_visit, noise=49),
        {"covariates": ["x*"], "adjuster": tk.Lasso()},
    ),
}


def study(name, binary):
    draw, options = STUDIES[name]
    draw = partial(draw, binary=binary)
    shared = {"outcome": "y", "treatment": "arm", "strata": ["site"], "covariates": ["x"]} | options
    auxiliary = shared.pop("auxiliary", ["week4"])
    analyses = {
        "complete cases": tk.Analysis(**shared, missing_outcome="drop"),
        "doubly robust": tk.Analysis(
            **shared, missing_outcome="doubly-robust", auxiliary=auxiliary
        ),
    }
    found = tk.simulate(draw, SIZES, DESIGN, analyses, replications=REPLICATIONS, seed=SEED)
    lost = draw(100_000, np.random.default_rng(SEED))["y"].mask.mean(axis=0)
    kept = ["n", "analysis", "truth", "bias", "sd", "mean_se", "coverage", "failed", "warned"]
    about = {"study": name, "outcome": "binary" if binary else "continuous"}
    about |= {"lost_control": lost[0], "lost_treated": lost[1]}
    return found.summary[kept].assign(**about)[[*about, *kept]]


if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        rows = pd.concat([study(name, binary) for binary in (False, True)])
        print(rows.round(3).to_string(index=False), flush=True)
        if RESULTS.exists():
            rows = pd.concat([pd.read_csv(RESULTS).query("study != @name"), rows])
        rows = rows.sort_values("study", key=lambda it: it.map(list(STUDIES).index), kind="stable")
        rows.to_csv(RESULTS, index=False, float_format="%.5g")
