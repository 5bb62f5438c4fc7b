"""What the events say about each patient."""

from collections.abc import Iterable, Mapping

import attrs

from trialkit._labels import Label
from trialkit.enrollment.entries import id_key
from trialkit.enrollment.storage.chain import Event
from trialkit.enrollment.storage.settings import Trial

STATUSES = ("enrolled", "withdrawn", "in-error")


@attrs.frozen(kw_only=True)
class Allocation:
    """One randomized patient.

    Attributes
    ----------
    patient_id
        As it was first entered.
    number
        The randomization number: 1 for the trial's first patient.
    arm
        None where the trial is blinded and no reason was given.
    factors
        The levels that the patient was randomized under, and any covariates.
    entered
        The same as they were entered: numbers, where `factors` has bands.
    corrections
        The true value of each entry that has since been corrected.
    status
        "enrolled", "withdrawn" or "in-error".
    unblinded
        Whether `Ledger.unblind` has revealed this patient's arm.
    time, actor
        When (UTC, in ISO 8601) and by whom the patient was randomized.
    repeat
        Whether `Ledger.enroll` found the patient already randomized.
    """

    patient_id: str
    number: int
    arm: Label | None
    factors: dict[str, Label]
    entered: dict[str, Label]
    corrections: dict[str, Label] = attrs.Factory(dict)
    status: str = "enrolled"
    unblinded: bool = False
    time: str
    actor: str
    repeat: bool = False


def true_entries(allocation: Allocation) -> dict[str, Label]:
    """A patient's entries after correction."""
    return allocation.entered | allocation.corrections


def belongs(allocation: Allocation, group: Mapping[str, Label]) -> bool:
    """Whether a patient, after correction, has the entries of `group`."""
    return group.items() <= true_entries(allocation).items()


def allocations_in(events: Iterable[Event], trial: Trial, *, arms: bool) -> list[Allocation]:
    """The patients of these events, in order of enrollment."""
    patients: dict[str, Allocation] = {}
    names = [variable.name for variable in trial.variables]
    for event in events:
        if event.patient_id is None:
            continue
        key, details = id_key(event.patient_id), event.details
        if event.kind == "enroll":
            patients[key] = Allocation(
                patient_id=event.patient_id,
                number=details["number"],
                arm=details["arm"] if arms else None,
                factors={name: details["levels"][name] for name in names},
                entered={name: details["entered"][name] for name in names},
                time=event.time,
                actor=event.actor,
            )
        elif key in patients:
            patients[key] = _after(patients[key], event)
    return list(patients.values())


def _after(patient: Allocation, event: Event) -> Allocation:
    if event.kind == "correct":
        true = true_entries(patient) | event.details["to"]
        changed = {name: value for name, value in true.items() if value != patient.entered[name]}
        return attrs.evolve(patient, corrections=changed)
    if event.kind == "mark":
        return attrs.evolve(patient, status=event.details["status"])
    if event.kind == "unblind":
        return attrs.evolve(patient, unblinded=True)
    return patient
