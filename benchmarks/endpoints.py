"""Coverage for the endpoints of a time to event, and the size of the adjusted log-rank test.

python benchmarks/endpoints.py [STUDY ...]   writes benchmarks/results/STUDY.csv
"""

import sys
import warnings
from functools import partial

import joblib
import numpy as np
import pandas as pd
import populations as made
from validity import FEW, RESULTS, observed, run

import trialkit as tk

TRIAL = {"treatment": "arm", "strata": made.FACTORS, "sparse_strata": "pool"}
TIMES = {"time": "time", "event": "event"}


def competing(n, rng):
    """The times of `survival`, cut short by a second kind of event that the arm does not affect."""
    columns = made.survival(n, rng)
    other = np.ceil(80 * rng.exponential(size=(n, 1)) / np.exp(0.4 * columns["x2"][:, None]))
    status = np.where(other < columns["time"], 2, columns["event"])
    return columns | {"time": np.minimum(other, columns["time"]), "event": status}


def three_ways(make):
    return {
        "unadjusted": make(**TRIAL),
        "OLS": make(covariates=FEW, **TRIAL),
        "Lasso": make(covariates="x*", adjuster=tk.Lasso(), **TRIAL),
    }


def horizons():
    def of(endpoint, **options):
        return partial(tk.Analysis, endpoint=endpoint, **options)

    mean = tk.RestrictedMean(horizon=24, **TIMES)
    risk = tk.RiskAt(horizon=24, competing=[2], event_value=1, **TIMES)
    cases = {
        "restricted mean": (made.survival, of(mean)),
        "log ratio of restricted means": (made.survival, of(mean, contrast="log-ratio")),
        "risk": (made.survival, of(tk.RiskAt(horizon=24, **TIMES))),
        "risk with a competing event": (competing, of(risk)),
        "log ratio of those risks": (competing, of(risk, contrast="log-risk-ratio")),
        "log hazard ratio, small-sample": (
            made.survival,
            partial(tk.SurvivalAnalysis, variance="small-sample", ties="efron", **TIMES),
        ),
    }
    return pd.concat(
        run({name: draw}, [80, 300], made.designs(), three_ways(make), replications=2000).summary
        for name, (draw, make) in cases.items()
    )


def logrank_p_values(design, replications):
    warnings.simplefilter("ignore", tk.TrialkitWarning)
    rows = []
    for replication in replications:
        data = observed(partial(made.survival, effect=0), made.designs()[design], 60, replication)
        test = partial(tk.SurvivalAnalysis, control="control", **TIMES | TRIAL | {"strata": "site"})
        four = [*FEW, "sex"]
        tests = {
            "no covariates": test(),
            "four covariates, asymptotic": test(covariates=four),
            "four covariates, small-sample": test(covariates=four, variance="small-sample"),
            "Lasso on eleven": test(covariates=["x*", "sex"], adjuster=tk.Lasso()),
        }
        rows.append(
            {name: it.fit(data).contrasts["logrank_p"].iloc[0] for name, it in tests.items()}
        )
    return pd.DataFrame(rows)


def logrank(trials=3000):
    rows = []
    for design in made.designs():
        parts = np.array_split(np.arange(trials), 10)
        found = joblib.Parallel(-1)(joblib.delayed(logrank_p_values)(design, it) for it in parts)
        for test, rejected in (pd.concat(found) <= 0.05).astype(float).items():
            figures = {"size": rejected.mean(), "size_mcse": rejected.sem(), "replications": trials}
            rows.append({"test": test, "design": design} | figures)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("horizons", "logrank"):
        globals()[name]().to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.5g")
