"""A column of codes or labels as 1 for the event and 0 for anything else."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from trialkit._labels import counted, label_key, listing, quoted, suggestion
from trialkit.analysis.data import column_names
from trialkit.analysis.trial import Floats, Notes
from trialkit.errors import DataError, option
from trialkit.tables import annotations, frames

_YES = frozenset({"yes", "y", "true", "t", "event"})
_NO = frozenset({"no", "n", "false", "f", "censored"})
_UNKNOWN = re.compile(
    r"[\W\d_]*(unk|unknown|missing|nd|nk|not (done|known|assessed|recorded|available))|\?+"
)
_MOST_CODES = 25


def _answer(label: Any, role: str) -> bool | None:
    """Whether a label plainly marks the event, as 1, "Yes" and "1_yes" do and "no event" does not.

    In a censoring column, 0 and "no" mark it, and "event" and "censored" still mean what they say.
    """
    if not isinstance(label, str) or re.fullmatch(r"\d+(\.0*)?", label):
        if role == "censor":
            return float(label) == 0
        return float(label) == 1 if float(label) in (0, 1) else None
    words = set(re.split(r"[\W\d_]+", label_key(label))) - {""}
    if words == {"not", "censored"} or words == {"uncensored"}:
        return True
    if words - {"event"} and words - {"event"} <= _NO:
        answer = False
    elif words and words <= _YES:
        answer = True
    else:
        return None
    return answer != (role == "censor" and not words & {"event", "censored"})


def _check_name(name: object, role: str, notes: Notes) -> None:
    if role == "event" and column_names.is_adam_censoring(name):
        raise DataError(
            f"{quoted(name)} is given as the event, but in CDISC's ADaM it marks censoring, and 0 "
            f"is the event. Give it as {option('censor')}, or set {option('event_value')} to the "
            "event's code."
        )
    if role != "censor" and column_names.is_censoring(name):
        notes.warnings.append(
            f"In columns named like {quoted(name)}, 1 marks the event in some trials and censoring "
            "in others. Check the event that is noted here, and confirm it with "
            f"{option('event_value')}"
        )


def _guess(labels: list[Any], where: str, role: str) -> list[bool]:
    answers = [_answer(label, role) for label in labels]
    several = role != "censor" and answers.count(False) > 1
    if None in answers or several or answers.count(True) > 1:
        raise DataError(
            f"{where} holds {listing(labels)}. Set {option('event_value')} to the one that is the "
            "event."
        )
    if role == "censor" and True not in answers:
        raise DataError(
            f"{where} is never 0, which marks the event in such a column, but holds "
            f"{listing(labels)}. Set {option('event_value')} to the one that is the event."
        )
    return [bool(answer) for answer in answers]


def _named(labels: list[Any], where: str, event_value: Any) -> list[bool]:
    event = frames.find_label(event_value, labels)
    if event is None:
        raise DataError(
            f"{where} never has the value {quoted(event_value)}. "
            f"Set {option('event_value')} to one of {listing(labels)}."
        )
    return [at == event for at in range(len(labels))]


def _refuse_many(
    column: "pd.Series[Any]", levels: frames.Levels, real: list[int], how: str
) -> None:
    rarest = real[int(np.bincount(levels.codes + 1)[1:][real].argmin())]
    raise DataError(
        f"{how}, but has {listing([levels.labels[at] for at in real], most=5)}; the rarest is in "
        f"{frames.rows_at(column.index, levels.codes == rarest)}. Recode it, and leave missing "
        f"values blank. If one of a few codes is the event, set {option('event_value')} to it. If "
        "these are value labels from SAS, Stata or SPSS, read the column with the option "
        f"{option('codes', None)}."
    )


def _blanks_as_no(column: "pd.Series[Any]", labels: list[Any], answers: list[bool]) -> None:
    if answers != [True]:
        raise DataError(
            f"{option('blank_means_no', None)} is for a flag with one value, such as Y, but "
            f"{quoted(column.name)} holds {listing(labels) or 'none'}. Its blanks may be missing "
            "outcomes."
        )
    if annotations.blanked(column.to_frame(), column.name):
        raise DataError(
            f"Some blanks in {quoted(column.name)} are missing codes, which "
            f"{option('blank_means_no', None)} would count as no event. Recode the column as yes, "
            "no and blank."
        )


def _competing(
    column: "pd.Series[Any]", labels: Sequence[Any], codes: Sequence[Any], notes: Notes
) -> list[int]:
    places = [frames.find_label(code, labels) for code in codes]
    for code in (code for code, at in zip(codes, places, strict=True) if at is None):
        notes.warnings.append(
            f"{quoted(column.name)} never has the competing code {quoted(code)}. "
            f"{suggestion(code, labels)}"
        )
    return [at for at in places if at is not None]


def code_events(
    column: "pd.Series[Any]",
    role: str,
    event_value: Any,
    blank_means_no: bool,
    notes: Notes,
    competing: Sequence[Any] = (),
) -> Floats:
    """1 for the event, 2 for a `competing` one, 0 for any other code, and NaN for a gap.

    The notes say which was which. `role` is "outcome", "event" or "censor".
    """
    levels = frames.encode_levels(column)
    if levels.merged:
        notes.warnings.append(levels.merged)
    rivals = _competing(column, levels.labels, competing, notes)
    real = [
        at
        for at in np.argsort(frames.label_ranks(levels.labels)).tolist()
        if label_key(levels.labels[at]) not in frames.MISSING_NUMBERS and at not in rivals
    ]
    labels = [levels.labels[at] for at in real]
    where = f"The {'censoring column' if role == 'censor' else role} {quoted(column.name)}"
    if len(labels) > _MOST_CODES or any(isinstance(it, float) and len(labels) > 2 for it in labels):
        _refuse_many(column, levels, real, f"{where} should hold a few codes")
    if event_value is not None:
        answers = _named(labels, where, event_value)
    else:
        _check_name(column.name, role, notes)
        if len(labels) > 2 and role != "censor":
            expected = "numbers, or just two labels" if role == "outcome" else "just two values"
            _refuse_many(column, levels, real, f"{where} should hold {expected}")
        answers = _guess(labels, where, role)

    values = np.full(len(levels.labels) + 1, np.nan)
    values[real], values[rivals] = answers, 2
    events = [label for label, answer in zip(labels, answers, strict=True) if answer]
    sentences = [f"The event is {column.name} = {quoted(events[0] if events else 1)}."]
    if rivals:
        sentences.append(f"Competing events: {listing(levels.labels[at] for at in rivals)}.")
    treated = "no event" if role == "outcome" else "censored"
    if blank_means_no:
        _blanks_as_no(column, labels, answers)
        values[-1] = 0
        sentences.append(f"A blank counts as {treated} ({(levels.codes < 0).sum():,}).")
    others = [at for at in real if not values[at]]
    if len(others) > 1 or (others and rivals):
        counts = (
            f"{quoted(levels.labels[at])} ({counted(int((levels.codes == at).sum()), 'row')})"
            for at in others
        )
        sentences.append(f"These count as {treated}: {listing(counts, most=25, quote=False)}.")
    notes.remarks.append(" ".join(sentences))
    for at in others:
        if _UNKNOWN.fullmatch(label_key(levels.labels[at])):
            notes.warnings.append(
                f"{where} is {quoted(levels.labels[at])} in "
                f"{frames.rows_at(column.index, levels.codes == at)}, which counts as {treated}. "
                f"If it means missing, read the file with {option('missing_codes')}"
            )
    return values[levels.codes]
