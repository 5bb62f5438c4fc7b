"""From a user's table to `Encoded`: the one place where data are validated."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trialkit._labels import counted, label_key, listing, quoted
from trialkit.analysis.data.covariates import covariate_columns, encode_covariates
from trialkit.analysis.data.events import code_events
from trialkit.analysis.data.leakage import refuse_disguises
from trialkit.analysis.data.rows import Selection, select_rows
from trialkit.analysis.data.strata import advise_on_design, complete_strata
from trialkit.analysis.data.suspect_codes import note_site_codes, warn_of_missing_codes
from trialkit.analysis.inference.settings import check_margin
from trialkit.analysis.options import BaseAnalysis, clash
from trialkit.analysis.trial import (
    Encoded,
    Features,
    Flags,
    Floats,
    Integers,
    Notes,
    is_binary,
    stratum_text,
)
from trialkit.errors import DataError
from trialkit.tables import annotations, frames
from trialkit.tables.limits import MOST_STRATA

MOST_ARMS = 50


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
    first = frames.find_label(control, labels)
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


def _outcome(column: "pd.Series[Any]", role: str, analysis: BaseAnalysis, notes: Notes) -> Floats:
    """Numbers as they are, and events as 0 and 1."""
    numbers, stray = frames.parse_numbers(column)
    seen = numbers[~np.isnan(numbers)]
    is_declared = analysis.event_value is not None or analysis.blank_means_no
    if not (is_declared or (stray.any() and not seen.size)):
        frames.numeric_values(column, role=role)
        if not seen.size or (role == "outcome" and not np.isin(seen, (0, 1)).all()):
            return numbers
        if role == "outcome" and analysis._counts_events():
            return numbers
    return code_events(column, role, analysis.event_value, analysis.blank_means_no, notes)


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
    analyzed: Flags  #: of the selected patients, those who are in `encoded`
    arm: Integers  #: of every selected patient
    position: Integers  #: likewise, where their row is in the table
    selection: Selection | None
    without_outcome: int
    titles: dict[Any, str]  #: the labels that the file gives to the columns in use
    strata: tuple[Any, ...]  #: the columns, as the table spells them
    covariates: tuple[Any, ...]  #: likewise, with patterns expanded

    def title(self, column: Any) -> str:
        """A column's label from the file, or else its name."""
        at = frames.find_label(column, list(self.titles))
        return str(column) if at is None else list(self.titles.values())[at]


def is_risk_difference(analysis: BaseAnalysis, encoded: Encoded) -> bool:
    return analysis.contrast == "difference" and encoded.time is None and is_binary(encoded.outcome)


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
        remedy = 'Fill it in, or set missing_outcome="drop" to analyze the other patients.'
        if analysis.per_patient:
            remedy += " A blank in any of a patient's rows leaves them without an outcome."
        seen = measured[0][~np.isnan(measured[0])]
        if 0 < len(seen) < len(arm) and (seen == 1).all():
            remedy = "Everyone else has the event. If a blank means no, set blank_means_no=True."
            notes.warnings.append(f"Dropping the blanks in {names} may be wrong. {remedy}")
        if analysis.missing_outcome == "error":
            raise DataError(
                f"The outcome is missing: {what}, in {frames.rows_at(index, missing)}. {remedy}"
            )
        if (lost == total).any():
            raise DataError(f"An arm has no outcomes: {what}. Remove that arm from the data.")
        notes.remarks.append(
            f"Dropped {what}. This can bias the estimate if the reasons relate to the outcome."
        )
    return ~missing


def _find_columns(
    analysis: BaseAnalysis, frame: pd.DataFrame
) -> tuple[list[Any], Any, list[Any], list[Any]]:
    """The outcome's columns, the arms, the strata and the covariates, as the table spells them."""
    roles = [*analysis._outcome_columns(), ("treatment", analysis.treatment)]
    roles += [("stratum", name) for name in analysis.strata]
    found = [(role, frames.find_columns(frame, [name], role=role)[0]) for role, name in roles]
    covariates = covariate_columns(frame, analysis.covariates)
    role_of: dict[Any, str] = {}
    for role, name in found + [("covariate", name) for name in covariates]:
        if name in role_of and role_of[name] != "stratum":
            raise DataError(clash(name, role_of[name], role))
        role_of.setdefault(name, role)
    names, count = [name for _, name in found], len(analysis._outcome_columns())
    return names[:count], names[count], names[count + 1 :], covariates


def patient_table(analysis: BaseAnalysis, frame: pd.DataFrame) -> pd.DataFrame:
    """A row for each selected patient, with their arm, strata and covariates."""
    _, treatment, strata, covariates = _find_columns(analysis, frame)
    return select_rows(analysis, frame, [treatment, *strata, *covariates], Notes()).patients


def _measure(
    analysis: BaseAnalysis, frame: pd.DataFrame, names: list[Any], notes: Notes
) -> list[Floats]:
    """The outcome in each row, and then any time."""
    roles = [role for role, _ in analysis._outcome_columns()]
    measured = [_outcome(frame[names[0]], roles[0], analysis, notes)]
    measured += [_time(frame[names[1]], roles[1])] if len(names) > 1 else []
    as_given = np.column_stack([frames.parse_numbers(frame[name])[0] for name in names])
    warn_of_missing_codes(as_given, names, frame.index, notes)
    return measured


def _check_numbers(features: Features, index: "pd.Index[Any]", notes: Notes) -> None:
    """Look for codes among the covariates that were taken as numbers."""
    numeric = np.array(features.names, dtype=object) == np.array(features.sources, dtype=object)
    values = features.values.copy() if features.gap_indicators().any() else features.values
    for gap in np.flatnonzero(features.gap_indicators()):
        if numeric[gap - 1]:
            values[values[:, gap] == 1, gap - 1] = np.nan
    names = [name for name, kept in zip(features.names, numeric, strict=True) if kept]
    values = values if numeric.all() else values[:, numeric]
    warn_of_missing_codes(values, names, index, notes)
    note_site_codes(values, names, notes)


def prepare(analysis: BaseAnalysis, frame: pd.DataFrame, notes: Notes) -> Prepared:
    """Select, validate and code a table."""
    outcomes, treatment, strata, covariates = _find_columns(analysis, frame)
    if frame.empty:
        raise DataError("The data have no rows.")
    rows = select_rows(analysis, frame, [treatment, *strata, *covariates], notes)
    patients = rows.patients

    arms = _levels(patients[treatment], "treatment", notes)
    order = order_arms(arms.labels, analysis.control, analysis.treatment)
    arm, labels = np.argsort(order)[arms.codes], tuple(arms.labels[at] for at in order)
    measured = _measure(analysis, rows.frame, outcomes, notes)
    measured = [rows.combine(values, analysis.per_patient) for values in measured]
    keep = _complete_rows(analysis, measured, arm, labels, patients.index, notes)

    factors = [_levels(patients[name][keep], "stratum", notes) for name in strata]
    stratum, stratum_labels = number_strata(tuple(map(str, strata)), factors, int(keep.sum()))
    baseline = patients[covariates] if keep.all() else patients.loc[keep, covariates]
    encoded = Encoded(
        outcome=measured[0][keep],
        time=measured[1][keep] if len(measured) > 1 else None,
        arm=arm[keep],
        stratum=stratum,
        features=encode_covariates(baseline, analysis.categorical, notes),
        arm_labels=labels,
        stratum_labels=stratum_labels,
    )
    _check_numbers(encoded.features, baseline.index, notes)
    refuse_disguises(encoded, notes)
    check_margin(analysis, is_risk_difference(analysis, encoded), notes)
    used = [*outcomes, treatment, *strata, *covariates] if frame.attrs else []
    return Prepared(
        encoded=encoded,
        analyzed=keep,
        arm=arm,
        position=rows.position,
        selection=rows.selection,
        without_outcome=int((~keep).sum()),
        titles={name: title for name in used if (title := annotations.title_of(frame, name))},
        strata=tuple(strata),
        covariates=tuple(covariates),
    )


def prepare_to_fit(analysis: BaseAnalysis, data: Any, design: Any, notes: Notes) -> Prepared:
    """As `prepare`, less any strata that the analysis drops, and with advice on the design."""
    prepared = prepare(analysis, frames.as_frame(data), notes)
    advise_on_design(design, prepared.strata, prepared.covariates, notes)
    if analysis.sparse_strata != "drop":
        return prepared
    encoded, analyzed = prepared.encoded, prepared.analyzed.copy()
    analyzed[prepared.analyzed] = encoded.sizes().min(axis=1)[encoded.stratum] > 0
    return attrs.evolve(
        prepared, encoded=complete_strata(encoded, "drop", notes), analyzed=analyzed
    )
