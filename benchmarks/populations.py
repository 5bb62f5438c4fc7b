"""The populations and designs on which `validity.py` tries the methods."""

import attrs
import numpy as np
from scipy import special

import trialkit as tk

FACTORS = ["site", "sex"]


def designs(arms=("control", "treatment"), factors=FACTORS, **more):
    return {
        "simple": tk.SimpleRandomization(arms=arms, **more),
        "blocks": tk.StratifiedBlock(factors=factors, arms=arms, **more),
        "minimization": tk.Minimization(factors=factors, arms=arms, **more),
    }


@attrs.frozen(kw_only=True)
class UnevenCoin(tk.BaseDesign):
    """Treats each patient with the probability that their covariate gives."""

    covariates: tuple = ("chance",)

    def probabilities(self, state, patient):
        return np.hstack([1 - patient.covariates, patient.covariates])


def patients(n, rng, width=10):
    """Four strata, correlated covariates, and a prognosis that the first three bear on."""
    x = rng.normal(size=(width, n))
    x[1:] = 0.9 * x[1:] + 0.4 * x[:-1]
    site, sex = rng.integers(2, size=(2, n))
    columns = {f"x{at}": values for at, values in enumerate(x, 1)} | {"site": site, "sex": sex}
    return columns, 0.8 * x[0] - 0.5 * x[1] + 0.3 * x[2] ** 2 + 0.6 * site - 0.3 * sex


def continuous(n, rng, *, arms=2, width=10, effect=0.5):
    """The effect and the noise vary with the arm, and the effect with a covariate."""
    columns, prognosis = patients(n, rng, width)
    arm = np.arange(arms)
    noise = rng.normal(size=(n, arms)) * (1 + 0.5 * arm)
    y = 1.5 * prognosis[:, None] + arm * (effect + 0.5 * columns["x2"][:, None]) + noise
    return columns | {"y": y, "chance": 0.25 + 0.25 * (columns["site"] + columns["sex"])}


def skewed(n, rng):
    columns, prognosis = patients(n, rng)
    noise = rng.normal(size=(n, 2))
    return columns | {"y": np.exp(0.5 * prognosis[:, None] + [0, 0.2] + 0.6 * noise)}


def binary(n, rng):
    columns, prognosis = patients(n, rng)
    risk = special.expit(1.3 * prognosis[:, None] + [-1.8, -1.2])
    return columns | {"y": rng.random((n, 1)) < risk}


def rare(n, rng):
    columns, prognosis = patients(n, rng)
    return columns | {"y": rng.random((n, 2)) < special.expit(0.5 * prognosis[:, None] - 3.3)}


def counts(n, rng):
    """Overdispersed counts, with shorter follow-up under treatment."""
    columns, prognosis = patients(n, rng)
    time = rng.uniform(0.5, 2, (n, 1)) * [1, 0.8]
    rate = np.exp(0.5 * prognosis[:, None] + [0, -0.3]) * rng.gamma(3, 1 / 3, (n, 1))
    return columns | {"y": rng.poisson(rate * time), "time": time}


def survival(n, rng, *, effect=-0.5):
    """Times in whole months, so with ties, and about a third censored."""
    columns, prognosis = patients(n, rng)
    wait = 24 * rng.exponential(size=(n, 1)) / np.exp(prognosis[:, None] + [0, effect])
    censoring = rng.uniform(12, 48, (n, 1))
    return columns | {"time": np.ceil(np.minimum(wait, censoring)), "event": wait <= censoring}


def curved(n, rng):
    """Nearly all of the prognosis is invisible to a linear model."""
    columns, _ = patients(n, rng, width=4)
    prognosis = 3 * np.abs(columns["x1"]) + 2 * np.cos(2 * columns["x2"]) + 0.5 * columns["x3"]
    return columns | {"y": prognosis[:, None] + [0, 0.5] + rng.normal(size=(n, 2))}


def sparse(n, rng):
    """Twenty covariates and a factor, of which few matter."""
    columns = continuous(n, rng, width=20)
    grade = rng.integers(4, size=n)
    return columns | {"grade": grade, "y": columns["y"] + 0.5 * (grade[:, None] % 2)}


def many_factors(n, rng):
    """Five factors, and so 96 joint strata."""
    columns = continuous(n, rng)
    extra = {"stage": rng.integers(3, size=n), "band": rng.integers(4, size=n)}
    extra["smoker"] = rng.integers(2, size=n)
    return columns | extra | {"y": columns["y"] + 0.7 * sum(extra.values())[:, None]}
