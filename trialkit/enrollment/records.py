"""What the events say about each patient, and about the trial as a whole."""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs

from trialkit._labels import Label, counted
from trialkit.enrollment.chain import Event
from trialkit.enrollment.entries import id_key
from trialkit.enrollment.trial import Trial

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


@attrs.frozen
class Count:
    """The patients at one level of a factor, or in the whole trial where `factor` is None.

    `by_arm` follows the order of the trial's arms, and is None while they are hidden.
    """

    factor: str | None
    level: Label | None
    patients: int
    by_arm: tuple[int, ...] | None


@attrs.frozen(kw_only=True)
class Status:
    """Accrual and balance.

    Attributes
    ----------
    arms
        Empty while they are hidden.
    patients
        Everyone randomized, including the `withdrawn` and those randomized `in_error`.
    by_day
        How many were randomized on each UTC date.
    counts
        The whole trial, and then each level, as randomized.
    """

    name: str
    blinded: bool
    closed: bool
    max_patients: int | None
    arms: tuple[Label, ...]
    patients: int
    withdrawn: int
    in_error: int
    corrected: int
    unblinded: int
    by_day: dict[str, int]
    counts: tuple[Count, ...]

    @property
    def summary(self) -> str:
        """The accrual in a sentence or two."""
        limit = "" if self.max_patients is None else f", of at most {self.max_patients:,}"
        state = (
            "closed" if self.closed else "full" if self.patients == self.max_patients else "open"
        )
        text = f"{counted(self.patients, 'patient')} randomized{limit}. Enrollment is {state}."
        tallies = {
            "withdrawn": self.withdrawn,
            "randomized in error": self.in_error,
            "corrected": self.corrected,
            "unblinded": self.unblinded,
        }
        noted = ", ".join(f"{number:,} {what}" for what, number in tallies.items() if number)
        return f"{text} Among them: {noted}." if noted else text


def status_of(trial: Trial, patients: Sequence[Allocation], *, arms: bool) -> Status:
    """Count the patients."""

    def count(factor: str | None, level: Label | None, group: Sequence[Allocation]) -> Count:
        tally = collections.Counter(patient.arm for patient in group)
        by_arm = tuple(tally[arm] for arm in trial.arms) if arms else None
        return Count(factor, level, len(group), by_arm)

    counts = [count(None, None, patients)]
    for variable in trial.variables:
        groups = collections.defaultdict(list)
        for patient in patients:
            groups[patient.factors[variable.name]].append(patient)
        counts += [count(variable.name, level, groups[level]) for level in variable.levels]
    days = collections.Counter(patient.time.partition("T")[0] for patient in patients)
    return Status(
        name=trial.name,
        blinded=trial.blinded,
        closed=trial.closed,
        max_patients=trial.max_patients,
        arms=trial.arms if arms else (),
        patients=len(patients),
        withdrawn=sum(patient.status == "withdrawn" for patient in patients),
        in_error=sum(patient.status == "in-error" for patient in patients),
        corrected=sum(bool(patient.corrections) for patient in patients),
        unblinded=sum(patient.unblinded for patient in patients),
        by_day=dict(sorted(days.items())),
        counts=tuple(counts),
    )
