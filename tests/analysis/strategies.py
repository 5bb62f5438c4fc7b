"""Trials for the analysis tests."""

import warnings

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import trialkit as tk

X = ["x1", "x2", "x3"]
seeds = st.integers(0, 2**32)


def trial(seed=0, *, strata=3, arms=2, least=22):
    """Unequal cells of at least `least`, and an outcome neither linear nor homoscedastic."""
    generator = np.random.default_rng(seed)
    cell = np.repeat(np.arange(strata * arms), generator.integers(least, least + 15, strata * arms))
    site, arm = np.divmod(generator.permutation(cell), arms)
    x = generator.normal(size=(len(cell), 3)) + site[:, None]
    noise = generator.normal(size=len(cell)) * (1 + arm)
    y = x[:, 0] * (1 + site) + arm * (1 + x[:, 1]) + np.sin(x[:, 2]) + noise
    return pd.DataFrame(x, columns=X).assign(y=y, arm=arm, site=site)


trials = st.builds(trial, seeds, strata=st.integers(1, 4))


def analysis(**options):
    defaults = {"outcome": "y", "treatment": "arm", "control": 0, "strata": ["site"]}
    return tk.Analysis(**defaults | {"covariates": X} | options)


def fit(data, **options):
    return analysis(**options).fit(data)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tk.TrialkitWarning)
        return function(*arguments, **options)


def figures(result):
    return result.contrasts[["estimate", "se"]].to_numpy()


def assert_same(first, second, rtol=1e-7):
    np.testing.assert_allclose(figures(first), figures(second), rtol=rtol)


def centred(data, columns):
    return data[columns] - data.groupby(["site", "arm"])[columns].transform("mean")
