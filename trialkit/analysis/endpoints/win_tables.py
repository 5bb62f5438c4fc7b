"""The tables of an ordinal outcome: each arm's distribution, and the wins, ties and losses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from trialkit._labels import label_text
from trialkit.analysis.trial import Encoded, Floats, Integers

_MOST_VALUES = 12
_BANDS = 10


def _as_levels(values: Floats) -> tuple[Integers, list[Any]]:
    """Numbers as codes and labels. If there are many, they go in bands of about equal size."""
    distinct = np.unique(values)
    tops = distinct
    if len(distinct) > _MOST_VALUES:
        tops = np.unique(np.quantile(values, np.arange(1, _BANDS + 1) / _BANDS, method="lower"))
    if len(tops) == len(distinct):
        return tops.searchsorted(values), [int(it) if it % 1 == 0 else it for it in tops.tolist()]
    bottoms = distinct[np.append(0, distinct.searchsorted(tops[:-1]) + 1)]
    ends = np.unique([bottoms, tops])
    digits = next(it for it in range(4, 18) if len({f"{end:.{it}g}" for end in ends}) == len(ends))
    text = {end: label_text(float(f"{end:.{digits}g}") if end % 1 else end) for end in ends}
    bands = (dict.fromkeys(text[end] for end in band) for band in zip(bottoms, tops, strict=True))
    return tops.searchsorted(values), [" to ".join(band) for band in bands]


def distribution(trial: Encoded, levels: Sequence[Any] | None) -> pd.DataFrame:
    """By arm and level, from the lowest: the patients and their share of the arm."""
    values, arms = trial.measured["outcome"], trial.arm_labels
    codes, labels = _as_levels(values) if levels is None else (values.astype(np.intp), list(levels))
    counts = np.bincount(trial.arm * len(labels) + codes, minlength=len(arms) * len(labels))
    return pd.DataFrame(
        {
            "arm": [arm for arm in arms for _ in labels],
            "level": pd.Series(labels * len(arms), dtype=object),
            "n": counts,
            "share": counts / np.bincount(trial.arm).repeat(len(labels)),
        }
    )


def wins(pairs: Sequence[Encoded], counts: Sequence[tuple[int, int, int]]) -> pd.DataFrame:
    rows = [(*pair.arm_labels[::-1], sum(it), *it) for pair, it in zip(pairs, counts, strict=True)]
    return pd.DataFrame(rows, columns=["arm", "versus", "pairs", "wins", "ties", "losses"])


def printed(distribution: pd.DataFrame, wins: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Both tables as text, by heading."""
    by_arm = {
        label_text(arm): [f"{n} ({share:.1%})" for n, share in zip(it.n, it.share, strict=True)]
        for arm, it in distribution.groupby("arm", sort=False)
    }
    levels = distribution["level"].iloc[: len(distribution) // len(by_arm)].map(label_text)
    by_result = {
        name.title(): [
            f"{n:,} ({n / of:.1%})" for n, of in zip(wins[name], wins.pairs, strict=True)
        ]
        for name in ("wins", "ties", "losses")
    }
    names = wins["arm"].map(label_text) + " vs " + wins["versus"].map(label_text)
    return {
        "Distribution of the outcome": pd.DataFrame(by_arm, pd.Index(levels, name="Level")),
        "Pairs of patients": pd.DataFrame(by_result, pd.Index(names, name="All pairs, unadjusted")),
    }
