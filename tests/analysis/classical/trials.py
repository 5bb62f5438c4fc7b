from pathlib import Path

import pandas as pd

FILE = Path(__file__).parents[2] / "reference" / "trial.csv"


def made_up():
    return pd.read_csv(FILE)


def from_counts(x1, n1, x0, n0):
    """Patients, from each site's events and patients in arm 1 and in arm 0."""
    rows = [
        (site, arm, int(patient < events))
        for arm, counts in ((1, (x1, n1)), (0, (x0, n0)))
        for site, (events, size) in enumerate(zip(*counts, strict=True))
        for patient in range(size)
    ]
    return pd.DataFrame(rows, columns=["site", "arm", "y"])


def limits(result):
    return result.contrasts[["ci_low", "ci_high"]].iloc[0].tolist()
