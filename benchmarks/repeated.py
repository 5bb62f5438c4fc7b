"""Bias and coverage for repeated measures with dropout, by simulation.

python benchmarks/repeated.py [STUDY ...]   writes benchmarks/results/STUDY.csv
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import populations as made
from scipy import special
from validity import RESULTS, run

import trialkit as tk

VISITS = np.arange(4)
SIGMA = 0.3 + 0.7 * 0.7 ** abs(VISITS[:, None] - VISITS)
TRIAL = {"treatment": "arm", "strata": made.FACTORS, "sparse_strata": "pool"}
repeated = partial(
    tk.RepeatedAnalysis,
    outcome="y",
    patient="id",
    visit="visit",
    covariates_by_visit=["x1", "x2"],
    **TRIAL,
)


def visits(n, rng, *, spread=1.0, jump=False):
    """A quarter leave: in the control after a bad visit, and under treatment after a good one.

    `spread` multiplies the treated arm's noise. With `jump`, leavers lose the treatment's effect.
    """
    columns, prognosis = made.patients(n, rng, width=3)
    noise = rng.multivariate_normal(0 * VISITS, SIGMA, (n, 1)) * [[1], [spread]]
    effect = np.outer([0, 1], [0.2, 0.4, 0.5, 0.6])
    y = 0.7 * prognosis[:, None, None] + effect + noise
    pull = np.array([[-0.8], [0.8]]) * (y - effect) / 1.3
    leaves = rng.random(y.shape) < special.expit(np.array([[-2.3], [-2.6]]) + pull)
    gone = np.cumsum(leaves, axis=2) - leaves > 0
    return columns | {"y": np.ma.masked_array(y - jump * gone * effect, gone)}


def dropout():
    last = tk.Analysis(outcome="y[4]", covariates=["x1", "x2"], missing_outcome="drop", **TRIAL)
    at_random = {
        "complete cases": last,
        "mixed model": repeated(),
        "imputed at random": repeated(variance="jackknife"),
    }
    jumping = {"jump to reference": repeated(missing_outcome="jump-to-reference")}
    cases = {
        "at random": (visits, at_random),
        "leavers jump": (partial(visits, jump=True), jumping),
    }
    design = {"blocks": made.designs()["blocks"]}
    return pd.concat(
        run({name: draw}, [80, 300], design, analyses, replications=2000).summary
        for name, (draw, analyses) in cases.items()
    )


def mixed_variances():
    """The treated arm's noise is 1.5 times the control's, and that arm is the smaller or not."""
    variances = ["kenward-roger", "satterthwaite", "sandwich"]
    analyses = {
        "common covariance": repeated(strata="site", covariates="sex"),
        "covariance by arm": repeated(strata="site", covariates="sex", covariance_by_arm=True),
    }
    designs = {
        "blocks, 1:1": made.designs()["blocks"],
        "minimization, 1:1": made.designs()["minimization"],
        "blocks, 2:1": made.designs(ratio=(2, 1))["blocks"],
        "minimization, 1:2": made.designs(ratio=(1, 2))["minimization"],
    }
    draw = partial(visits, spread=1.5)
    return run(
        {"unequal": draw}, 120, designs, analyses, replications=2000, variances=variances
    ).summary


if __name__ == "__main__":
    for name in sys.argv[1:] or ("dropout", "mixed_variances"):
        globals()[name]().to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.5g")
