"""The time of `RepeatedAnalysis.fit` beside R's nlme::gls, on one core and in one run.

python benchmarks/repeated_speed.py   writes benchmarks/results/speed_repeated.csv

It needs Rscript, and reads two public trials from ../shared/data.
"""

import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import trialkit as tk

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
GLS = """
given <- commandArgs(TRUE)
data <- na.omit(read.csv(given[1]))
data$visit <- factor(data$visit)
data$place <- as.integer(data$visit)
fit <- function() nlme::gls(as.formula(given[2]), data, nlme::corSymm(form = ~ place | patient),
                            nlme::varIdent(form = ~ 1 | visit),
                            control = nlme::glsControl(msMaxIter = 500, apVar = FALSE))
seconds <- Inf
for (run in seq_len(as.integer(given[3]))) {
  seconds <- min(seconds, sum(system.time(model <- fit())[1:2]))
}
cat(seconds, format(tail(coef(model)[grep("arm", names(coef(model)))], 1), digits = 10))
"""
LONG = {"outcome": "y", "patient": "patient", "visit": "visit", "treatment": "arm"}


def made_up(patients, visits=10):
    """A quarter drop out, and one visit in twenty is missed."""
    rng = np.random.default_rng(1)
    base, arm, place = rng.normal(size=(patients, 1)), np.arange(patients) % 2, np.arange(visits)
    sigma = 0.3 + 0.7 ** abs(place[:, None] - place)
    y = rng.multivariate_normal(0 * place, sigma, patients) + base + 0.05 * place * arm[:, None]
    y[(place >= rng.geometric(0.03, (patients, 1))) | (rng.random(y.shape) < 0.05)] = np.nan
    columns = {"patient": np.arange(patients), "arm": arm, "base": base[:, 0]}
    table = pd.DataFrame({name: it.repeat(visits) for name, it in columns.items()})
    return table.assign(visit=np.tile(place, patients), y=y.ravel())


def ours(analysis, data, runs):
    seconds = []
    for _ in range(runs):
        start = time.process_time()
        result = analysis.fit(data)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    analysis.fit(data)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return {"trialkit": min(seconds), "megabytes": megabytes}, result.estimate


def beside_gls(analysis, data, formula, runs):
    figures, estimate = ours(analysis, data, 10)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        command = ["Rscript", "-e", GLS, Path(folder, "data.csv"), formula, str(runs)]
        seconds, theirs = map(float, subprocess.check_output(command).split())
    assert abs(estimate - theirs) < 1e-3, (estimate, theirs)
    return figures | {"gls": seconds}


def measurements():
    names = {"FEV1": "y", "USUBJID": "patient", "AVISIT": "visit", "ARMCD": "arm"}
    fev = tk.read_table(DATA / "fev_data.csv").rename(columns=names)
    mixed = tk.RepeatedAnalysis(**LONG, control="PBO", covariates=["RACE", "SEX"])
    formula = "y ~ 0 + visit + visit:arm + RACE + SEX"
    yield {"task": "Mixed model, fev_data.csv"} | beside_gls(mixed, fev, formula, 5)

    mixed = tk.RepeatedAnalysis(**LONG, covariates_by_visit=["base"])
    formula = "y ~ 0 + visit + visit:arm + visit:base"
    task = "Mixed model, {:,} patients and 10 visits"
    yield {"task": task.format(1000)} | beside_gls(mixed, made_up(1000), formula, 1)
    for patients in (10_000, 100_000):
        yield {"task": task.format(patients)} | ours(mixed, made_up(patients), 2)[0]

    names = {"CHANGE": "y", "PATIENT": "patient", "VISIT": "visit", "THERAPY": "arm"}
    depression = tk.read_table(DATA / "antidepressant.csv").rename(columns=names)
    jump = {"missing_outcome": "jump-to-reference", **LONG}
    imputed = tk.RepeatedAnalysis(**jump, control="PLACEBO", covariates_by_visit=["BASVAL"])
    yield {"task": "Both jackknifes, antidepressant.csv"} | ours(imputed, depression, 5)[0]
    imputed = tk.RepeatedAnalysis(**jump, covariates_by_visit=["base"])
    for patients in (1000, 10_000):
        task = f"Both jackknifes, {patients:,} patients and 4 visits"
        yield {"task": task} | ours(imputed, made_up(patients, 4), 1)[0]


if __name__ == "__main__":
    with threadpool_limits(1):
        table = pd.DataFrame(measurements())
    table.to_csv(ROOT / "benchmarks/results/speed_repeated.csv", index=False, float_format="%.4g")
    print(table)
