"""From a user's table to `Encoded`: the one place where data are validated."""

import re
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trialkit._labels import counted, label_key, listing, quoted
from trialkit.analysis.covariates import covariate_columns, encode_covariates
from trialkit.analysis.disguises import refuse_disguises
from trialkit.analysis.specification import BaseAnalysis, clash
from trialkit.analysis.trial import Encoded, Flags, Floats, Integers, Notes, stratum_text
from trialkit.errors import DataError
from trialkit.tables import frames
from trialkit.tables.limits import MOST_STRATA

MOST_ARMS = 50
_YES = frozenset({"yes", "y", "true", "t", "event"})
_NO = frozenset({"no", "n", "false", "f", "censored"})


def find_label(wanted: Any, labels: Sequence[Any]) -> int | None:
    """The position of a label, whatever its case, padding or numeric type."""
    keys = [label_key(label) for label in labels]
    for candidates, value in ((keys, label_key(wanted)), (list(labels), wanted)):
        if value in candidates:
            return candidates.index(value)
    return None


def order_arms(labels: Sequence[Any], control: Any, treatment: object) -> list[int]:
    """Positions in `labels`: the control first, and then the rest in sorted order."""
    order: list[int] = np.argsort(frames.label_ranks(labels)).tolist()
    shown = listing(labels[at] for at in order)
    if not 2 <= len(labels) <= MOST_ARMS:
        raise DataError(
            f"The treatment {quoted(treatment)} must have from 2 to {MOST_ARMS} arms, but has "
            f"{len(labels)} ({shown}). Check that it is the right column."
        )
    if control is None:
        keys = {label_key(label) for label in labels}
        if keys not in ({"0", "1"}, {"false", "true"}):
            raise DataError(
                f"Which arm of {quoted(treatment)} is the control? "
                f"Set control=... to one of {shown}."
            )
        control = min(keys)
    first = find_label(control, labels)
    if first is None:
        raise DataError(
            f"The control {quoted(control)} is not an arm of {quoted(treatment)}. "
            f"Set control=... to one of {shown}."
        )
    return [first, *(at for at in order if at != first)]


def _levels(column: "pd.Series[Any]", role: str, notes: Notes) -> frames.Levels:
    levels = frames.complete_levels(column, role=role)
    if levels.merged:
        notes.warnings.append(levels.merged)
    for at, label in enumerate(levels.labels):
        if label_key(label) in frames.MISSING_NUMBERS:
            notes.remarks.append(
                f"The {role} {quoted(column.name)} is {quoted(label)} in "
                f"{frames.rows_at(column.index, levels.codes == at)}. That was taken as a label "
                "like any other, and not as a missing value."
            )
    return levels


def number_strata(
    names: tuple[str, ...], factors: Sequence[frames.Levels], size: int
) -> tuple[Integers, tuple[str, ...]]:
    """Codes and descriptions of the joint strata that occur, in sorted order."""
    stratum = np.zeros(size, dtype=np.intp)
    first = stratum[:1]
    for factor in factors:
        joint = stratum * len(factor.labels) + frames.label_ranks(factor.labels)[factor.codes]
        _, first, stratum = np.unique(joint, return_index=True, return_inverse=True)
    if len(first) > MOST_STRATA:
        raise DataError(
            f"The columns {listing(names)} make {len(first):,} strata, and the limit is "
            f"{MOST_STRATA:,}. Move continuous columns from the strata to the covariates."
        )
    values = [[factor.labels[code] for code in factor.codes[first].tolist()] for factor in factors]
    rows = zip(*values, strict=True) if factors else [()]
    return stratum, tuple(stratum_text(names, row) for row in rows)


def _answer(label: Any) -> bool | None:
    """Whether a label plainly says yes or no, as "Yes", "no event" and "1_yes" do."""
    words = set(re.split(r"[\W\d_]+", label_key(label))) - {""}
    if words - {"event"} and words - {"event"} <= _NO:
        return False
    return True if words and words <= _YES else None


def _events(column: "pd.Series[Any]", role: str, event_value: Any, notes: Notes) -> Floats:
    """A column of two labels as 1 for the event and 0 for the other, with NaN for gaps."""
    levels = frames.encode_levels(column)
    values = np.full(len(levels.labels) + 1, np.nan)
    real = [
        at
        for at, label in enumerate(levels.labels)
        if label_key(label) not in frames.MISSING_NUMBERS
    ]
    labels = [levels.labels[at] for at in real]
    where = f"The {role} {quoted(column.name)}"
    if len(labels) > 2:
        rarest = real[int(np.bincount(levels.codes + 1)[1:][real].argmin())]
        raise DataError(
            f"{where} should hold numbers, or just two labels, but has {listing(labels, most=5)}; "
            f"the rarest is in {frames.rows_at(column.index, levels.codes == rarest)}. "
            "Recode it, and leave missing values blank. If these are value labels from SAS, Stata "
            "or SPSS, read the column with the option codes."
        )
    if event_value is None:
        answers = [_answer(label) for label in labels]
        if None in answers or len(set(answers)) < len(answers):
            raise DataError(
                f"{where} holds {listing(labels)}. Set event_value=... to the event's label."
            )
        values[real] = answers
    else:
        event = find_label(event_value, labels)
        if event is None:
            raise DataError(
                f"{where} never has the value {quoted(event_value)}. "
                f"Set event_value=... to one of {listing(labels)}."
            )
        values[real] = np.arange(len(real)) == event
    for label in (label for at, label in enumerate(levels.labels) if values[at] == 1):
        notes.remarks.append(f"The event is {column.name} = {quoted(label)}.")
    return values[levels.codes]


def _outcome(column: "pd.Series[Any]", role: str, event_value: Any, notes: Notes) -> Floats:
    numbers, stray = frames.parse_numbers(column)
    if event_value is not None or (stray.any() and np.isnan(numbers).all()):
        return _events(column, role, event_value, notes)
    values = frames.numeric_values(column, role=role)
    if role == "event" and not np.isin(values[~np.isnan(values)], (0, 1)).all():
        return _events(column, role, None, notes)
    return values


def _time(column: "pd.Series[Any]", role: str) -> Floats:
    values = frames.numeric_values(column, role=role)
    impossible = values < 0 if role == "time" else values <= 0
    if impossible.any():
        raise DataError(
            f"The {role} {quoted(column.name)} is {'negative' if role == 'time' else '0 or less'} "
            f"in {frames.rows_at(column.index, impossible)}. Correct it, or leave it blank."
        )
    return values


@attrs.frozen
class Prepared:
    """A table made ready for an analysis."""

    encoded: Encoded
    analyzed: Flags  #: the table's rows that have an outcome
    arm: Integers  #: of every row of the table
    strata: tuple[Any, ...]  #: the columns, as the table spells them
    covariates: tuple[Any, ...]  #: likewise, with patterns expanded


def _complete_rows(
    analysis: BaseAnalysis,
    measured: list[Floats],
    arm: Integers,
    labels: tuple[Any, ...],
    index: "pd.Index[Any]",
    notes: Notes,
) -> Flags:
    missing: Flags = np.isnan(sum(measured))
    if missing.any():
        lost, total = np.bincount(arm[missing], minlength=len(labels)), np.bincount(arm)
        counts = ", ".join(
            f"{lost[at]} of {total[at]} in arm {quoted(label)}" for at, label in enumerate(labels)
        )
        names = " or ".join(quoted(name) for _, name in analysis._outcome_columns())
        what = f"{counted(int(missing.sum()), 'patient')} with no value for {names} ({counts})"
        if analysis.missing_outcome == "error":
            raise DataError(
                f"The outcome is missing: {what}, in {frames.rows_at(index, missing)}. Fill it in, "
                'or set missing_outcome="drop" to analyze the other patients.'
            )
        if (lost == total).any():
            raise DataError(f"An arm has no outcomes: {what}. Remove that arm from the data.")
        notes.remarks.append(
            f"Dropped {what}. This can bias the estimate if the reasons relate to the outcome."
        )
    return ~missing


def prepare(analysis: BaseAnalysis, frame: pd.DataFrame, notes: Notes) -> Prepared:
    """Validate and code a table."""
    roles = [*analysis._outcome_columns(), ("treatment", analysis.treatment)]
    roles += [("stratum", name) for name in analysis.strata]
    columns = [frames.find_column(frame, name, role=role) for role, name in roles]
    covariates = covariate_columns(frame, analysis.covariates)
    role_of: dict[Any, str] = {}
    found = [(role, column.name) for (role, _), column in zip(roles, columns, strict=True)]
    for role, name in found + [("covariate", name) for name in covariates]:
        if name in role_of and role_of[name] != "stratum":
            raise DataError(clash(name, role_of[name], role))
        role_of.setdefault(name, role)
    if frame.empty:
        raise DataError("The data have no rows.")

    count = len(analysis._outcome_columns())
    arms = _levels(columns[count], "treatment", notes)
    order = order_arms(arms.labels, analysis.control, analysis.treatment)
    arm, labels = np.argsort(order)[arms.codes], tuple(arms.labels[at] for at in order)
    measured = [_outcome(columns[0], roles[0][0], analysis.event_value, notes)]
    measured += [_time(columns[1], roles[1][0])] if count > 1 else []
    keep = _complete_rows(analysis, measured, arm, labels, frame.index, notes)

    factors = [_levels(column[keep], "stratum", notes) for column in columns[count + 1 :]]
    strata = tuple(column.name for column in columns[count + 1 :])
    stratum, stratum_labels = number_strata(tuple(map(str, strata)), factors, int(keep.sum()))
    baseline = frame[covariates] if keep.all() else frame.loc[keep, covariates]
    encoded = Encoded(
        outcome=measured[0][keep],
        time=measured[1][keep] if count > 1 else None,
        arm=arm[keep],
        stratum=stratum,
        features=encode_covariates(baseline, analysis.categorical, notes),
        arm_labels=labels,
        stratum_labels=stratum_labels,
    )
    refuse_disguises(encoded)
    return Prepared(encoded, keep, arm, strata, tuple(covariates))
