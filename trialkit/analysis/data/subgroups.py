"""The columns whose levels are subgroups."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from trialkit._labels import quoted
from trialkit.analysis.data import column_names
from trialkit.analysis.data.patient_ids import varies
from trialkit.analysis.trial import Encoded
from trialkit.errors import DataError, option
from trialkit.tables import frames

_FEW_LEVELS = 10
_MOST_LEVELS = 50
_FEWEST_ROWS = 10  # With fewer, a perfect match can be chance.


def _check_is_a_factor(column: "pd.Series[Any]", levels: frames.Levels, are_codes: bool) -> None:
    count, name = len(levels.labels), quoted(column.name)
    if count == 0:
        raise DataError(
            f"The subgroup column {name} is blank for every patient analyzed. If it stands in "
            f"another of their rows, name their ID with {option('patient')}"
        )
    are_codes |= isinstance(column.dtype, pd.CategoricalDtype) or column_names.is_site(column.name)
    are_numbers = np.isfinite(frames.parse_numbers(column)[0]).sum() > (levels.codes >= 0).sum() / 2
    if count > _FEW_LEVELS and are_numbers and not are_codes:
        raise DataError(
            f"The subgroup column {name} has {count:,} different numbers, so it looks continuous. "
            "Band it in a new column, at cut points chosen in advance, as pandas.cut does. If the "
            "numbers are codes, turn them into labels such as 'region 1'.",
            option="subgroups",
        )
    if count > min(_MOST_LEVELS, max(_FEW_LEVELS, len(column) / 2)):
        raise DataError(
            f"The subgroup column {name} has {count:,} levels, too many to estimate an effect in "
            "each. Group them in a new column.",
            option="subgroups",
        )


def _check_is_baseline(name: object, levels: frames.Levels, trial: Encoded) -> None:
    seen = levels.codes >= 0
    if seen.sum() < _FEWEST_ROWS + len(levels.labels):
        return
    for what, values in {"arm": trial.arm, "outcome": next(iter(trial.measured.values()))}.items():
        codes = pd.factorize(values[seen])[0]
        if codes.any() and not varies(codes, levels.codes[seen]).any():
            raise DataError(
                f"The subgroup column {quoted(name)} only repeats the {what}. Subgroups must be "
                "known before randomization: remove it from them.",
                option="subgroups",
            )


def subgroup_levels(
    column: "pd.Series[Any]", levels: frames.Levels, trial: Encoded, *, are_codes: bool
) -> frames.Levels:
    """A column's levels once they are checked, sorted or in the order of its categories."""
    _check_is_a_factor(column, levels, are_codes)
    _check_is_baseline(column.name, levels, trial)
    ranks = frames.label_ranks(levels.labels)
    if isinstance(column.dtype, pd.CategoricalDtype):
        first = [(levels.codes == code).argmax() for code in range(len(ranks))]
        ranks = column.cat.codes.to_numpy()[first].argsort().argsort()
    labels = tuple(levels.labels[at] for at in ranks.argsort())
    return attrs.evolve(levels, codes=np.append(ranks, -1)[levels.codes], labels=labels)
