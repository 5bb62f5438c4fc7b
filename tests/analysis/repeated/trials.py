"""A made-up trial of three arms and four visits, with dropouts and missed visits."""

from pathlib import Path

import pandas as pd

import trialkit as tk

REFERENCE = Path(__file__).parents[2] / "reference"
LONG = {"outcome": "y", "patient": "patient", "visit": "week", "treatment": "arm"}
MODEL = {"control": "control", "strata": "site", "covariates": "age", "covariates_by_visit": "base"}
WEEKS = [2, 4, 8, 12]


def long():
    return pd.read_csv(REFERENCE / "visits.csv")


def wide(data):
    table = data.pivot(index=["patient", "arm", "site", "base", "age"], columns="week", values="y")
    return table.reset_index()


def fit(data, **options):
    return tk.RepeatedAnalysis(**LONG | MODEL | options).fit(data)


def figures(result):
    return result.visits[["estimate", "se", "df"]].to_numpy()
