"""An outcome whose values have an order and nothing more."""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

from trialkit import _fields
from trialkit._labels import Label, label_key, listing, quoted, suggestion
from trialkit.analysis.adjusters.glm import needs_its_family, refuse_family
from trialkit.analysis.endpoints.outcomes import merge_near_ties
from trialkit.analysis.endpoints.protocol import Endpoint, Wording, register_endpoint
from trialkit.analysis.endpoints.wins import CONTRASTS, WinFit
from trialkit.analysis.inference.scales import Contrast
from trialkit.analysis.inference.settings import Settings
from trialkit.analysis.trial import Encoded, Floats, Measured, Notes
from trialkit.errors import DataError, option
from trialkit.tables import frames

_ROUNDING = 1e-11


def _as_levels(value: Any) -> tuple[Label, ...] | None:
    if value is None:
        return None
    levels = _fields.as_tuple(value)
    if len(levels) < 2 or not all(map(_fields.is_label, levels)):
        raise _fields.refuse(
            "levels", "a list of two or more labels, from lowest to highest", value
        )
    _fields.check_distinct("levels", levels)
    return levels


@register_endpoint("ordinal")
@attrs.frozen(kw_only=True)
class Ordinal(Endpoint):
    """Compares arms by who does better, in a pair of one patient from each.

    The contrast "win-probability" is the chance that the arm's patient does better than the
    control's, with a tie as half; no effect is 0.5. "win-odds" is the odds of that, and
    "win-ratio" is wins over losses. Those two may start with "log-". The result's `tables` gain
    "distribution" and "wins", which are not adjusted.

    Parameters
    ----------
    outcome
        A column of grades, or of any numbers. Only their order counts.
    better
        "higher" or "lower".
    levels
        Every value that the outcome may take, from lowest to highest. Text needs this, unless the
        column is an ordered Categorical.

    Examples
    --------
    >>> import pandas as pd, trialkit as tk
    >>> pain = ["mild", "severe", "severe", "mild", "none", "mild", "none", "severe"]
    >>> data = pd.DataFrame({"pain": pain, "arm": [0, 0, 0, 0, 1, 1, 1, 1]})
    >>> grade = tk.Ordinal(outcome="pain", better="lower", levels=["none", "mild", "severe"])
    >>> round(tk.Analysis(endpoint=grade, treatment="arm").fit(data).estimate, 3)
    0.75
    """

    contrasts: ClassVar[Mapping[str, Contrast]] = CONTRASTS
    imitated_as: ClassVar[str | None] = "ordinal"

    outcome: str = attrs.field(validator=_fields.column_name)
    better: str = attrs.field(validator=_fields.one_of("higher", "lower"))
    levels: tuple[Label, ...] | None = attrs.field(default=None, converter=_as_levels)

    def columns(self) -> Mapping[str, str]:
        return {"outcome": self.outcome}

    def read(self, frame: pd.DataFrame, notes: Notes) -> Measured:
        column, levels = frames.find_column(frame, self.outcome, role="outcome"), self.levels
        if levels is None and isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            levels = tuple(column.cat.categories.tolist())
        if levels is None:
            return {"outcome": _with_ties_restored(_numbers(column), notes)}
        notes.labels["outcome"] = levels
        return {"outcome": _places(column, levels, notes)}

    def needs_reading(self, measured: Measured) -> bool:
        return self.levels is not None

    def describe(self, measured: Measured) -> Wording:
        return Wording(
            outcome=f"{{outcome}} ({self.better} is better)",
            methods="Every patient of one arm was compared with every patient of the other, across "
            "strata, and scored by the share whom they beat.",
        )

    def fit(self, trial: Encoded, settings: Settings, notes: Notes) -> WinFit:
        if needs_its_family(settings.adjuster):
            raise refuse_family("An ordinal outcome")
        return WinFit(self, trial, settings, notes, higher_is_better=self.better == "higher")


def _numbers(column: "pd.Series[Any]") -> Floats:
    numbers, stray = frames.parse_numbers(column)
    if stray.sum() > np.isfinite(numbers).sum():
        raise DataError(
            f"The outcome {quoted(column.name)} holds {listing(column.dropna().unique())}, whose "
            f"order is not known. List them from lowest to highest in {option('levels')}"
        )
    return frames.numeric_values(column, role="outcome")


def _with_ties_restored(values: Floats, notes: Notes) -> Floats:
    """Two changes of 0.1 are a tie, though 0.3 − 0.2 and 5.2 − 5.1 differ in their last digits."""
    merged = merge_near_ties(values, lambda it: np.minimum(_ROUNDING * np.abs(it[1:]), 1e-6))
    if merged is not values:
        notes.remarks.append("Outcomes that differ only by rounding were taken as ties.")
    return merged


def _places(column: "pd.Series[Any]", levels: tuple[Label, ...], notes: Notes) -> Floats:
    """Each row's place among the levels, or NaN for a gap."""
    found, known = frames.encode_levels(column), {label_key(it): at for at, it in enumerate(levels)}
    if found.merged:
        notes.warnings.append(found.merged)
    places = np.full(len(found.labels) + 1, np.nan)
    for code, label in enumerate(found.labels):
        if (key := label_key(label)) in known:
            places[code] = known[key]
        elif key not in frames.MISSING_NUMBERS:
            raise DataError(
                f"The outcome {quoted(column.name)} is {quoted(label)} in "
                f"{frames.rows_at(column.index, found.codes == code)}, which is not among its "
                f"levels. {suggestion(label, levels)} Otherwise add it to {option('levels', None)} "
                "in its place, or leave it blank if it is missing."
            )
    return places[found.codes]
