"""Coverage for an ordinal outcome.

python benchmarks/ordinal.py   writes benchmarks/results/ordinal.csv
"""

import numpy as np
import pandas as pd
import populations as made
from validity import FEW, RESULTS, run

import trialkit as tk


def grades(n, rng):
    """Six grades of unequal size, and an effect that varies with a covariate."""
    columns, prognosis = made.patients(n, rng)
    effect = np.outer(0.8 + 0.4 * columns["x2"], [0, 1])
    latent = 1.5 * prognosis[:, None] + effect + rng.logistic(size=(n, 2))
    return columns | {"y": np.digitize(latent, [-1.5, -0.5, 0.5, 2, 3.5])}


def analyses(contrast):
    def one(**options):
        return tk.Analysis(
            endpoint=tk.Ordinal(outcome="y", better="higher"),
            treatment="arm",
            strata=made.FACTORS,
            sparse_strata="pool",
            contrast=contrast,
            **options,
        )

    return {
        "unadjusted": one(),
        "OLS": one(covariates=FEW),
        "Lasso": one(covariates="x*", adjuster=tk.Lasso()),
    }


def ordinal():
    cases = {"win probability": "win-probability", "log win ratio": "log-win-ratio"}
    return pd.concat(
        run({name: grades}, [80, 300], made.designs(), analyses(it), replications=2000).summary
        for name, it in cases.items()
    )


if __name__ == "__main__":
    ordinal().to_csv(RESULTS / "ordinal.csv", index=False, float_format="%.5g")
