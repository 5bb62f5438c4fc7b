"""The patients and the events as tables. Free of pandas."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from trialkit._labels import label_text
from trialkit.enrollment.records import Allocation
from trialkit.enrollment.trial import RECORD_COLUMNS, Trial, corrected_column, value_column
from trialkit.errors import FileError
from trialkit.tables.writer import check_writable, csv_text

FORMATS = ("csv", "json")
Columns = dict[str, list[Any]]


def analysis_columns(trial: Trial, patients: Sequence[Allocation]) -> Columns:
    """The ID, the factors as randomized, the arm, and the numbers behind any bands."""
    columns: Columns = {"patient_id": [patient.patient_id for patient in patients]}
    for variable in trial.variables:
        columns[variable.name] = [patient.factors[variable.name] for patient in patients]
    columns["arm"] = [patient.arm for patient in patients]
    for name in (variable.name for variable in trial.variables if variable.cuts):
        columns[value_column(name)] = [patient.entered[name] for patient in patients]
    return columns


def patient_columns(trial: Trial, patients: Sequence[Allocation], *, arms: bool) -> Columns:
    """All that the ledger knows of each patient."""
    columns = analysis_columns(trial, patients)
    if not arms:
        del columns["arm"]
    for column, field in RECORD_COLUMNS.items():
        columns[column] = [getattr(patient, field) for patient in patients]
    for name in (variable.name for variable in trial.variables):
        columns[corrected_column(name)] = [patient.corrections.get(name) for patient in patients]
    return columns


def table_text(columns: Columns, form: str) -> str:
    """A table as CSV, or as a JSON list of rows."""
    rows = zip(*columns.values(), strict=True)
    if form == "csv":
        return csv_text(columns, rows)
    return json.dumps([dict(zip(columns, row, strict=True)) for row in rows], indent=2) + "\n"


def audit_text(events: Sequence[Mapping[str, Any]], form: str) -> str:
    """An audit log as CSV or JSON. In CSV, an event's details are one cell of JSON."""
    columns: Columns = {name: [event[name] for event in events] for name in events[0]}
    if form == "csv":
        columns["details"] = [json.dumps(cell, ensure_ascii=False) for cell in columns["details"]]
    return table_text(columns, form)


def pairs_text(values: Mapping[str, Any]) -> str:
    """Entries as they are typed at the command line: "site=A, sex=F"."""
    return ", ".join(f"{name}={label_text(value)}" for name, value in values.items())


def event_summary(event: Mapping[str, Any]) -> str:
    """What an event did, in a few words."""
    details = event["details"]
    match event["kind"]:
        case "create":
            return f"design {details['design']['name']}" + (
                ", blinded" if details["blinded"] else ""
            )
        case "enroll":
            parts = [f"number {details['number']}", pairs_text(details["entered"])]
            if "arm" in details:
                parts.append(f"arm {details['arm']}")
            if "draws" in details:
                chances = " ".join(f"{chance:.4f}" for chance in details["probabilities"])
                parts += [f"probabilities {chances}", f"draw {details['draws'][0]:.4f}"]
            return ", ".join(filter(None, parts))
        case "correct":
            return f"{pairs_text(details['from'])} corrected to {pairs_text(details['to'])}"
        case "add-level":
            return pairs_text({details["factor"]: details["level"]})
        case "set-max":
            return f"maximum {details['max_patients'] or 'removed'}"
        case "disclose":
            group = pairs_text(details.get("where", {}))
            return f"{details['what']} of {group}" if group else str(details["what"])
    return ", ".join(map(str, details.values()))


def check_output(path: Path, *, overwrite: bool) -> None:
    """Refuse an output that cannot be written, or that would replace a ledger or its accounts."""
    if path.is_file():
        with path.open("rb") as file:
            if file.read(16) == b"SQLite format 3\0":
                raise FileError(
                    f"{path} is a database, and is never replaced. Choose another name."
                )
    check_writable(path, overwrite=overwrite)
