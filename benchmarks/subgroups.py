"""The size of the test of interaction, where the subgroup is not a stratum.

python benchmarks/subgroups.py   writes benchmarks/results/subgroups.csv
"""

import warnings

import numpy as np
import pandas as pd
import populations as made
from validity import FEW, RESULTS, observed

import trialkit as tk

TRIAL = {"treatment": "arm", "control": "control", "strata": made.FACTORS, "subgroups": "band"}
TESTS = {
    "mean, unadjusted": tk.Analysis(outcome="y", **TRIAL),
    "mean, OLS": tk.Analysis(outcome="y", covariates=FEW, **TRIAL),
    "hazard ratio": tk.SurvivalAnalysis(time="time", event="event", **TRIAL),
}


def alike_in_bands(n, rng):
    """Bands of about 24%, 45% and 31% that bear on the prognosis, and not on the effect."""
    columns = made.survival(n, rng, effect=0)
    prognosis = 1.2 * columns["x1"] - 0.7 * columns["x2"] + columns["site"]
    y = prognosis[:, None] + [0, 0.5] + rng.normal(size=(n, 2)) * [1, 1.5]
    return columns | {"y": y, "band": np.digitize(columns["x1"], [-0.7, 0.5])}


def subgroups(trials=1500):
    warnings.simplefilter("ignore", tk.TrialkitWarning)
    rows = []
    for design in ("blocks", "minimization"):
        found = []
        for replication in range(trials):
            data = observed(alike_in_bands, made.designs()[design], 200, replication)
            found.append({name: it.fit(data).interactions.p_value[0] for name, it in TESTS.items()})
        for test, p_values in pd.DataFrame(found).items():
            rejected = (p_values.dropna() <= 0.05).astype(float)
            figures = {"size": rejected.mean(), "size_mcse": rejected.sem()}
            rows.append({"test": test, "design": design, **figures, "replications": len(rejected)})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    subgroups().to_csv(RESULTS / "subgroups.csv", index=False, float_format="%.5g")
