"""The events as people read them."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from trialkit.enrollment.entries import pairs_text
from trialkit.enrollment.exports.patients import Columns, table_text
from trialkit.enrollment.storage.chain import Event
from trialkit.enrollment.storage.settings import Trial


def public_view(event: Event, trial: Trial) -> dict[str, Any]:
    """An event without what would help to foretell an arm, or would break the blind."""
    details = event.details
    if event.kind == "create":
        details = {key: details[key] for key in ("name", "blinded", "max_patients", "variables")}
        details["design"] = {"name": event.details["design"]["name"]}
    elif event.kind == "enroll":
        shown = ["number", "entered", "levels"] + ([] if trial.blinded else ["arm"])
        details = {key: details[key] for key in shown}
    return attrs.asdict(event, recurse=False) | {"details": details}


def audit_text(events: Sequence[Mapping[str, Any]], form: str) -> str:
    """An audit log as CSV or JSON. In CSV, an event's details are one cell of JSON."""
    columns: Columns = {name: [event[name] for event in events] for name in events[0]}
    if form == "csv":
        columns["details"] = [json.dumps(cell, ensure_ascii=False) for cell in columns["details"]]
    return table_text(columns, form)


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
