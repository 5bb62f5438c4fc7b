"""The exact level of tests of non-inferiority on a risk ratio, by listing every two-by-two table.

python benchmarks/non_inferiority.py   writes benchmarks/results/non_inferiority.csv
python benchmarks/pages.py             then rewrites the table in docs/
"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import trialkit as tk
from trialkit.analysis.inference.contrasts import reported
from trialkit.analysis.trial import Encoded, Features, Notes

SIZES = [(50, 50), (100, 100), (200, 200), (50, 100), (100, 50), (200, 100), (150, 50)]
MARGINS = [0.9, 0.95]
CURES = [0.9, 0.93, 0.95, 0.97, 0.99]
METHODS = {
    "default": {"outcome": "y"},
    "score": {"endpoint": tk.MiettinenNurminen(outcome="y")},
    "corrected": {"endpoint": tk.MiettinenNurminen(outcome="y", continuity=0.25)},
}
#: Tables less likely than this are not analyzed, and are taken to reject.
NEGLIGIBLE = 1e-7


def rejects(analysis, x1, n1, x0, n0):
    """This is `fit` without its tables. A trial that has no result does not reject."""
    y = np.concatenate([np.arange(n0) < x0, np.arange(n1) < x1]).astype(float)
    arm, none = np.repeat([0, 1], [n0, n1]), Features(np.empty((len(y), 0)), (), ())
    trial = Encoded({"outcome": y}, arm, 0 * arm, none, (0, 1), ("all",))
    effects = analysis._fit_coded(trial, Notes()).effects()
    return reported(effects, analysis._settings)["p_value"][0] < 0.025


def exact_levels(n1, n0, margin, cures, methods=tuple(METHODS)):
    """For each control risk, the chance of rejecting when the ratio is the margin."""
    arm = stats.binom.pmf(np.arange(n1 + 1), n1, margin * np.array(cures)[:, None])
    control = stats.binom.pmf(np.arange(n0 + 1), n0, np.array(cures)[:, None])
    chances = arm[:, :, None] * control[:, None, :]
    test = {"contrast": "risk-ratio", "null": margin, "alternative": "greater"}
    levels = pd.DataFrame({"treated": n1, "controls": n0, "margin": margin, "cure": cures})
    for method in methods:
        analysis = tk.Analysis(treatment="arm", confidence=0.975, **test, **METHODS[method])
        rejected = np.ones(chances.shape[1:])
        for x1, x0 in np.argwhere(chances.max(axis=0) > NEGLIGIBLE):
            rejected[x1, x0] = rejects(analysis, x1, n1, x0, n0)
        levels[method] = (chances * rejected).sum(axis=(1, 2))
    return levels


if __name__ == "__main__":
    settings = itertools.product(SIZES, MARGINS)
    table = pd.concat(exact_levels(*sizes, margin, CURES) for sizes, margin in settings)
    path = Path(__file__).parent / "results" / "non_inferiority.csv"
    table.to_csv(path, index=False, float_format="%.4g")
