"""Designs compared by how well they balance and how easily they are guessed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from trialkit._fields import as_tuple, check_whole
from trialkit.analysis.trial import Floats, Integers
from trialkit.designs.draws import seeded_draws
from trialkit.designs.engine import Cohort, walk
from trialkit.designs.protocol import Design, virtual_arms
from trialkit.designs.randomize import encode_cohort
from trialkit.errors import DataError
from trialkit.simulation.engine import named_designs
from trialkit.simulation.summary import mean_with_error
from trialkit.tables.frames import as_frame


def _imbalances(arms: Integers, groups: Integers, ratio: tuple[int, ...]) -> Floats:
    """For each group and replication, the range of the arm counts, rescaled to equal targets."""
    counts = np.zeros((groups.max() + 1, arms.shape[1], len(ratio)))
    for group, row in zip(groups, arms, strict=True):
        counts[group, np.arange(len(row)), row] += 1
    ranges: Floats = np.ptp(counts * np.mean(ratio) / ratio, axis=2)
    return ranges


def _measure(
    design: Design, patients: pd.DataFrame, judged: Cohort, replications: int, seed: int
) -> dict[str, float]:
    cohort = encode_cohort(patients, design.factors, design.covariates)
    to_real = np.eye(len(design.arms))[virtual_arms(design)]
    arms = np.empty((len(cohort), replications), dtype=np.intp)
    guessed, forced = np.zeros((2, replications))
    steps = walk(design, cohort, seeded_draws(seed, range(replications)), replications)
    for place, (probabilities, arm) in enumerate(steps):
        likeliest = (probabilities @ to_real).max(axis=1)
        arms[place] = arm
        guessed += likeliest
        forced += likeliest > 1 - 1e-12
    overall = _imbalances(arms, np.zeros(len(arms), dtype=np.intp), design.ratio)
    margins = [_imbalances(arms, codes, design.ratio) for codes in judged.levels[:, :, 0].T]
    measures = {
        "overall": overall[0],
        "margin": np.concatenate(margins or [overall]).mean(axis=0),
        "stratum": _imbalances(arms, judged.strata[:, 0], design.ratio).mean(axis=0),
        "correct_guesses": guessed / len(arms),
        "forced": forced / len(arms),
    }
    return {
        column: value
        for name, values in measures.items()
        for column, value in mean_with_error(name, values).items()
    }


def compare_designs(
    designs: Any,
    patients: Any,
    *,
    factors: Sequence[str] | None = None,
    replications: int = 1000,
    seed: int,
) -> pd.DataFrame:
    """Allocate the same patients many times under each design.

    Parameters
    ----------
    designs
        A list, or a dictionary by name.
    patients
        A pandas or Polars frame; `Population.patients` makes one.
    factors
        The factors on which every design is judged. By default, all that any of them uses.
    replications, seed
        As for `randomize_many`.

    Returns
    -------
    pandas.DataFrame
        By design, these means and their Monte Carlo errors (`*_mcse`).

        - `overall`, `margin`, `stratum`: the final gap between the largest and the smallest arm,
          in the whole trial, averaged over factor levels, and averaged over joint strata. At an
          unequal ratio, counts are first divided by the arm's part over the mean part.
        - `correct_guesses`: the share guessed by someone who knows the design and every earlier
          allocation, and always picks the likeliest arm.
        - `forced`: the share of allocations that were certain, given also any block's size.
    """
    check_whole("replications", replications, least=2)
    check_whole("seed", seed, least=0)
    designs, patients = named_designs(designs), as_frame(patients)
    if patients.empty:
        raise DataError("The table of patients is empty.")
    if factors is None:
        factors = list(dict.fromkeys(name for it in designs.values() for name in it.factors))
    judged = encode_cohort(patients, as_tuple(factors))
    rows = [_measure(design, patients, judged, replications, seed) for design in designs.values()]
    return pd.DataFrame(rows, index=pd.Index(list(designs), name="design"))
