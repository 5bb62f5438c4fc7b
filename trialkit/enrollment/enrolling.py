"""The rules for randomizing one patient, within a transaction."""

from collections.abc import Mapping
from typing import Any

import attrs

from trialkit._labels import Label, quoted
from trialkit.designs.protocol import Design
from trialkit.enrollment.allocator import Allocator
from trialkit.enrollment.entries import read_patient_id
from trialkit.enrollment.refusals import ConflictError, EntryError, UnknownPatientError
from trialkit.enrollment.replay import replay
from trialkit.enrollment.storage.chain import Chain
from trialkit.enrollment.storage.records import Allocation, allocations_in, true_entries
from trialkit.enrollment.storage.settings import Trial


@attrs.frozen(kw_only=True)
class Review:
    """A request that `Ledger.enroll` would accept.

    Attributes
    ----------
    patient_id, factors, entered
        As an `Allocation` would hold them.
    earlier
        The patient's allocation, if the request is a repeat.
    """

    patient_id: str
    factors: dict[str, Label]
    entered: dict[str, Label]
    earlier: Allocation | None


def unknown_patient(patient_id: str) -> UnknownPatientError:
    """The error for an ID that is not there."""
    return UnknownPatientError(f"No patient {quoted(patient_id)} was found. Check the ID.")


def find_patient(chain: Chain, trial: Trial, patient_id: object, *, arm: bool) -> Allocation:
    """A patient who must have been randomized."""
    patient_id = read_patient_id(patient_id)
    for patient in allocations_in(chain.of_patient(patient_id), trial, arms=arm):
        return patient
    raise unknown_patient(patient_id)


def count_patients(chain: Chain) -> int:
    """How many have been randomized."""
    last = chain.last_enrollment()
    return int(last.details["number"]) if last else 0


def review(chain: Chain, trial: Trial, patient_id: object, factors: Mapping[str, Any]) -> Review:
    """Check a request against the trial and its patients."""
    problems: dict[str, str] = {}
    try:
        typed_id = read_patient_id(patient_id)
    except EntryError as error:
        problems |= error.problems
    try:
        entered = trial.read(factors)
    except EntryError as error:
        problems |= error.problems
    if problems:
        raise EntryError(problems)

    earlier = None
    for patient in allocations_in(chain.of_patient(typed_id), trial, arms=not trial.blinded):
        if entered not in (patient.entered, true_entries(patient)):
            raise _conflict(patient, entered)
        earlier = attrs.evolve(patient, repeat=True)
    if earlier is None:
        trial.check_room(count_patients(chain))
    levels = trial.levels_of(entered)
    return Review(patient_id=typed_id, factors=levels, entered=entered, earlier=earlier)


def _conflict(patient: Allocation, entered: Mapping[str, Label]) -> ConflictError:
    def recorded(name: str) -> str:
        true = patient.corrections.get(name)
        return quoted(patient.entered[name]) + (
            "" if true is None else f" (corrected to {quoted(true)})"
        )

    differences = "; ".join(
        f"{name} {recorded(name)}, not {quoted(entered[name])}"
        for name, value in true_entries(patient).items()
        if value != entered[name]
    )
    return ConflictError(
        f"Patient {quoted(patient.patient_id)} was already randomized, with {differences}. "
        "No new allocation was made. Check the ID; if the first entry was wrong, have it corrected."
    )


def randomize(
    chain: Chain, trial: Trial, design: Design, request: Review, *, actor: str
) -> Allocation:
    """Allocate a new patient and record it."""
    allocator, number = None, count_patients(chain) + 1
    if last := chain.last_enrollment():
        secret = chain.secret(trial.secret_hash)
        allocator = Allocator.from_cache(
            design, trial, secret, cache=chain.cache(), last_enrollment=last.hash
        )
    if allocator is None or not allocator.has_room_for(request.factors):
        replayed = replay(chain, design)
        if replayed.patients != number - 1:
            raise chain.broken(replayed.events[-1].sequence, "follows a damaged index")
        allocator = replayed.allocator
    details = {"number": number, "entered": request.entered, "levels": request.factors}
    details |= allocator.allocate(number, request.factors)
    event = chain.append("enroll", details, actor=actor, patient_id=request.patient_id)
    chain.keep_cache(allocator.to_cache(event.hash))
    return allocations_in([event], trial, arms=not trial.blinded)[0]
