"""Runs the trial again from its record, and names the first event that does not follow."""

import re
from collections.abc import Mapping
from typing import Any

import attrs

from trialkit._labels import Label, quoted
from trialkit.designs.protocol import Design
from trialkit.enrollment.allocator import Allocator
from trialkit.enrollment.entries import id_key
from trialkit.enrollment.refusals import BrokenRecordError
from trialkit.enrollment.storage.chain import Chain, Event
from trialkit.enrollment.storage.records import STATUSES
from trialkit.enrollment.storage.settings import AMENDMENTS, Trial, trial_created_by
from trialkit.errors import LedgerError

# A design that inverts a matrix differs in its last digits from one machine to the next.
_TOLERANCE = 1e-6
_DIGEST = re.compile(r"([1-9][0-9]{0,17}):([0-9a-f]{64})")


@attrs.frozen(kw_only=True)
class Verification:
    """A record that replays.

    Attributes
    ----------
    digest
        Stands for every event so far. File it elsewhere, and give it to a later `verify`.
    """

    events: int
    patients: int
    digest: str


@attrs.frozen
class Replay:
    """A sound record, and the design's state at its end, with room for one more stratum."""

    events: list[Event]
    patients: int
    allocator: Allocator


@attrs.define
class _Standing:
    """What later events can change about a patient."""

    entries: dict[str, Label]
    status: str = "enrolled"


def replay(chain: Chain, design: Design) -> Replay:
    """Check every event and repeat every allocation."""
    events: list[Event] = []
    patients: dict[str, _Standing] = {}
    trial, fault = None, None
    try:
        for event in chain:
            try:
                trial = _follow(trial, event, patients)
            except (LedgerError, LookupError, TypeError, ValueError) as error:
                finding = f"does not follow from those before it ({error})"
                raise chain.broken(event.sequence, finding) from error
            events.append(event)
    except BrokenRecordError as error:
        if trial is None:
            raise
        # An allocation before this fault may be wrong too, and the first is the one to name.
        fault = error
    assert trial is not None, "an empty chain is a broken one"

    enrollments = [event for event in events if event.kind == "enroll"]
    factors = [trial.variable(name).name for name in design.factors]
    strata = {tuple(event.details["levels"][name] for name in factors) for event in enrollments}
    allocator = Allocator(design, trial, chain.secret(trial.secret_hash), strata=len(strata))
    for event in enrollments:
        again = allocator.allocate(event.details["number"], event.details["levels"])
        if difference := _difference(event.details, again):
            raise chain.broken(
                event.sequence,
                f"does not replay: the design gives {difference}. Either the event was altered, "
                f"or the design's code has changed since {event.software} recorded it",
            )
    if fault:
        raise fault
    return Replay(events, len(enrollments), allocator)


def _follow(trial: Trial | None, event: Event, patients: dict[str, _Standing]) -> Trial:
    """The settings after an event that the ledger would have accepted."""
    details = event.details
    if trial is None:
        _require(event.kind == "create", "it does not create a trial")
        return trial_created_by(event)
    _require(event.kind == "enroll" or bool(event.reason), "it has no reason")
    if event.kind in AMENDMENTS:
        return trial.check_amendment(event.kind, details, len(patients))
    key = id_key(event.patient_id or "")
    if event.kind == "enroll":
        trial.check_room(len(patients))
        _require(bool(key) and key not in patients, "its patient is not a new one")
        patients[key] = _Standing(trial.read(details["entered"]))
        _require(details["number"] == len(patients), "its number is out of turn")
        levels = trial.levels_of(patients[key].entries)
        _require(levels == details["levels"], "its levels are not those entered")
    elif event.kind != "disclose" or key:
        _require(key in patients, "its patient is unknown")
        _follow_patient(trial, event, patients[key])
    return trial


def _follow_patient(trial: Trial, event: Event, patient: _Standing) -> None:
    details = event.details
    if event.kind == "correct":
        true = trial.read(details["to"], partial=True)
        before = {name: patient.entries[name] for name in true}
        _require(details["from"] == before, "it corrects values that the patient did not have")
        _require(true != before, "it changes nothing")
        patient.entries |= true
    elif event.kind == "mark":
        _require(details["status"] in STATUSES, "its status is unknown")
        _require(details["status"] != patient.status, "it changes nothing")
        patient.status = details["status"]
    else:
        _require(event.kind in ("unblind", "disclose"), "it is of an unknown kind")


def _require(holds: bool, finding: str) -> None:
    if not holds:
        raise LedgerError(finding)


def _difference(recorded: Mapping[str, Any], again: Mapping[str, Any]) -> str | None:
    """What differs, in words that give away no arm."""
    if recorded.get("draws") != again["draws"]:
        return "other draws"
    try:
        pairs = zip(recorded["probabilities"], again["probabilities"], strict=True)
        agree = all(abs(then - now) <= _TOLERANCE for then, now in pairs)
    except (KeyError, TypeError, ValueError):
        agree = False
    if not agree:
        return "other probabilities"
    return None if recorded.get("arm") == again["arm"] else "another arm"


def verify(chain: Chain, design: Design, digest: str | None) -> Verification:
    """Replay the record, which must begin with the events that `digest` stands for."""
    filed = None if digest is None else _DIGEST.fullmatch(str(digest).strip().lower())
    if digest is not None and not filed:
        raise LedgerError(
            f"{quoted(digest)} is not a digest. Give all that verify printed: a number, a colon "
            "and 64 hexadecimal digits."
        )
    replayed = replay(chain, design)
    last = replayed.events[-1]
    if filed:
        sequence = int(filed[1])
        if sequence > last.sequence:
            finding = f"was removed, or this is an older copy: the digest covers {sequence} events"
            raise chain.broken(last.sequence + 1, finding)
        if replayed.events[sequence - 1].hash != filed[2]:
            raise chain.broken(
                sequence,
                "does not match the digest. It or an earlier event was rewritten, or the digest "
                "is another ledger's",
            )
    return Verification(
        events=last.sequence, patients=replayed.patients, digest=f"{last.sequence}:{last.hash}"
    )
