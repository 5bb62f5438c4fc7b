"""Coverage of the classical analyses, by simulation.

python benchmarks/classical.py   writes benchmarks/results/classical.csv
python benchmarks/pages.py       then rewrites the table in docs/
"""

import functools

import pandas as pd
import populations as made
from validity import FEW, RESULTS, SEED

import trialkit as tk

analysis = functools.partial(tk.Analysis, treatment="arm", strata=made.FACTORS)
model = functools.partial(analysis, covariates=FEW)
rates = functools.partial(model, contrast="log-rate-ratio")
COUNTS = {"outcome": "y", "follow_up": "time"}
ANALYSES = {
    made.continuous: {"ANCOVA": model(endpoint=tk.Ancova(outcome="y"))},
    made.binary: {
        "Mantel–Haenszel difference": analysis(endpoint=tk.MantelHaenszel(outcome="y")),
        "Miettinen–Nurminen difference": analysis(endpoint=tk.MiettinenNurminen(outcome="y")),
    },
    made.counts: {
        "negative binomial regression": rates(endpoint=tk.NegativeBinomial(**COUNTS)),
        "negative binomial working model": rates(
            **COUNTS, adjuster=tk.GLM(family="negative-binomial"), sparse_strata="pool"
        ),
    },
    made.survival: {
        "Cox": model(endpoint=tk.Cox(time="time", event="event"), contrast="log-hazard-ratio")
    },
}

if __name__ == "__main__":
    table = pd.concat(
        tk.simulate(draw, [80, 300], made.designs(), analyses, replications=2000, seed=SEED).summary
        for draw, analyses in ANALYSES.items()
    ).sort_values("n", kind="stable")
    table["population"] = "n = " + table["n"].astype(str)
    table.to_csv(RESULTS / "classical.csv", index=False, float_format="%.5g")
