"""The record of a real trial's allocations."""

import contextlib
import functools
import os
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import attrs

from trialkit._fields import check_choice
from trialkit._labels import Label, quoted
from trialkit.designs.protocol import Design
from trialkit.designs.registry import design_from_dict
from trialkit.enrollment import enrolling
from trialkit.enrollment.creation import check_settings, first_details
from trialkit.enrollment.enrolling import Review, find_patient
from trialkit.enrollment.entries import read_actor, read_reason
from trialkit.enrollment.exports import patients as exports
from trialkit.enrollment.exports.audit import public_view
from trialkit.enrollment.exports.status import Status, status_of
from trialkit.enrollment.refusals import BrokenRecordError
from trialkit.enrollment.replay import Verification, verify
from trialkit.enrollment.storage import records
from trialkit.enrollment.storage.chain import LEDGER, Chain
from trialkit.enrollment.storage.database import Database, check_unused
from trialkit.enrollment.storage.records import Allocation
from trialkit.enrollment.storage.settings import (
    Trial,
    check_max_patients,
    current_trial,
)
from trialkit.errors import LedgerError, SpecificationError, TrialkitWarning, muted

if TYPE_CHECKING:
    import pandas as pd


class Ledger:
    """One trial's allocations, in a file that any number of processes and threads can share.

    Make one with `create`, or `open` one. Every change is an event that is on disk before the
    method returns, under the name `actor`: by default, the user of the operating system.

    In a blinded trial, a method that reads arms gives them only with a `reason`. A reading that
    has a reason is always recorded.

    Examples
    --------
    >>> import pathlib, tempfile, trialkit as tk
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "trial.db")
    >>> design = tk.Minimization(factors=["site"])
    >>> with tk.Ledger.create(path, design, levels={"site": ["A", "B"]}) as ledger:
    ...     first = ledger.enroll("P-001", {"site": "A"})
    ...     again = ledger.enroll("p-001", {"site": "a"})
    >>> again.repeat, again.arm == first.arm
    (True, True)
    >>> folder.cleanup()
    """

    def __init__(self, database: Database, /) -> None:
        if not isinstance(database, Database):
            raise SpecificationError(
                f"Expected Ledger.open({quoted(database)}), or Ledger.create for a new trial."
            )
        self._database = database

    @classmethod
    def create(
        cls,
        path: str | os.PathLike[str],
        design: Design,
        *,
        levels: Mapping[str, Any] | None = None,
        name: str | None = None,
        blinded: bool = False,
        max_patients: int | None = None,
        actor: str | None = None,
    ) -> Self:
        """Start a trial in a new file, and open it. A file that exists is never replaced.

        Parameters
        ----------
        design
            Any registered design. It is fixed for the life of the trial.
        levels
            For each factor, its levels, as in `["A", "B"]`, or its cut points, as in
            `{"cuts": [65], "min": 18, "max": 110}`. A factor that the design does not use is
            recorded but not balanced.
        name
            Shown on confirmations; by default, the name of the file.
        blinded
            Whether to hide the arms.
        max_patients
            Refuse new patients once this many have been randomized.
        """
        path, secret = Path(path), secrets.token_bytes(32)
        check_unused(path, LEDGER)
        name = path.stem if name is None else name
        settings = check_settings(name=name, blinded=blinded, max_patients=max_patients)
        details = first_details(design, {} if levels is None else levels, settings, secret)
        with contextlib.closing(Database.blank(path, LEDGER)) as draft:
            with draft.transaction(write=True) as connection:
                chain = Chain(connection, path)
                chain.keep_secret(secret)
                chain.append("create", details, actor=read_actor(actor))
            draft.save(path)
        return cls.open(path)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """Open a ledger that exists. Any other file is refused, and left as it is."""
        ledger = cls(Database.open(Path(path), LEDGER))
        try:
            # An event that was meddled with is for `verify` to name, so the file must open.
            with contextlib.suppress(BrokenRecordError):
                trial_of(ledger)
        except BaseException:
            ledger.close()
            raise
        return ledger

    def close(self) -> None:
        """Release the file. To stop taking patients, use `close_enrollment`."""
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Ledger.open({str(self.path)!r})"

    @property
    def path(self) -> Path:
        """Where the ledger is."""
        return self._database.path

    @functools.cached_property
    def design(self) -> Design:
        """The design. It is loaded on use, so that unblinding needs no other package."""
        with self._database.transaction(write=False) as connection:
            description = Chain(connection, self.path).first().details["design"]
        # Advice about the design was for whoever chose it, and is not for those who enroll.
        with muted(TrialkitWarning):
            try:
                return design_from_dict(description)
            except SpecificationError as error:
                raise SpecificationError(
                    f"{self.path} needs the design {quoted(description['name'])}. Install the "
                    f"package that provides it, or import the module that registers it. ({error})"
                ) from error

    @contextlib.contextmanager
    def _transaction(self, *, write: bool) -> Iterator[tuple[Chain, Trial]]:
        with self._database.transaction(write=write) as connection:
            chain = Chain(connection, self.path)
            yield chain, current_trial(chain)

    def review(self, patient_id: str, factors: Mapping[str, Any] | None = None) -> Review:
        """Check a request as `enroll` would, but allocate nothing."""
        with self._transaction(write=False) as (chain, trial):
            return enrolling.review(chain, trial, patient_id, {} if factors is None else factors)

    def enroll(
        self,
        patient_id: str,
        factors: Mapping[str, Any] | None = None,
        *,
        actor: str | None = None,
    ) -> Allocation:
        """Randomize a patient.

        The same ID with the same factors returns the first allocation, with `repeat` set, so it
        is always safe to try again. A request that is refused changes nothing.

        Parameters
        ----------
        patient_id
            Text, matched regardless of case and surrounding spaces.
        factors
            A value for each of the trial's factors and covariates.
        """
        design, actor = self.design, read_actor(actor)
        with self._transaction(write=True) as (chain, trial):
            request = enrolling.review(chain, trial, patient_id, {} if factors is None else factors)
            return request.earlier or enrolling.randomize(
                chain, trial, design, request, actor=actor
            )

    def correct(
        self, patient_id: str, factors: Mapping[str, Any], *, reason: str, actor: str | None = None
    ) -> Allocation:
        """Record the true value of wrong entries. The arm and the design's state stay as is."""
        with self._transaction(write=True) as (chain, trial):
            patient = find_patient(chain, trial, patient_id, arm=False)
            old, given = records.true_entries(patient), trial.read(factors, partial=True)
            new = {name: value for name, value in given.items() if value != old[name]}
            if not new:
                raise LedgerError(
                    f"That changes nothing for patient {quoted(patient.patient_id)}. "
                    "Give the true value of at least one factor that is wrong."
                )
            details = {"from": {name: old[name] for name in new}, "to": new}
            _record(chain, "correct", details, reason, actor, patient)
            return find_patient(chain, trial, patient_id, arm=not trial.blinded)

    def mark(
        self, patient_id: str, status: str, *, reason: str, actor: str | None = None
    ) -> Allocation:
        """Mark a patient as "withdrawn", as randomized "in-error", or as "enrolled" after all.

        The patient keeps their arm, and still counts in the design and towards the maximum.
        """
        check_choice("status", status, records.STATUSES)
        with self._transaction(write=True) as (chain, trial):
            patient = find_patient(chain, trial, patient_id, arm=not trial.blinded)
            if patient.status == status:
                raise LedgerError(f"Patient {quoted(patient.patient_id)} is already {status}.")
            _record(chain, "mark", {"status": status}, reason, actor, patient)
            return attrs.evolve(patient, status=status)

    def unblind(self, patient_id: str, *, reason: str, actor: str | None = None) -> Allocation:
        """Reveal one patient's arm, and mark the patient as unblinded."""
        with self._transaction(write=True) as (chain, trial):
            patient = find_patient(chain, trial, patient_id, arm=True)
            _record(chain, "unblind", {}, reason, actor, patient)
            return attrs.evolve(patient, unblinded=True)

    def add_level(
        self, factor: str, level: Label, *, reason: str, actor: str | None = None
    ) -> None:
        """Allow a new level, such as a site that opens. It starts with no patients."""
        variable = trial_of(self).variable(factor)
        details = {"factor": variable.name, "level": variable.new_level(level)}
        self._amend("add-level", details, reason, actor)

    def set_max_patients(
        self, max_patients: int | None, *, reason: str, actor: str | None = None
    ) -> None:
        """Change the maximum sample size, or remove it with None."""
        self._amend("set-max", {"max_patients": check_max_patients(max_patients)}, reason, actor)

    def close_enrollment(self, *, reason: str, actor: str | None = None) -> None:
        """Refuse new patients. Repeats, corrections and unblinding still work."""
        self._amend("close", {}, reason, actor)

    def resume_enrollment(self, *, reason: str, actor: str | None = None) -> None:
        """Take patients again after `close_enrollment`."""
        self._amend("resume", {}, reason, actor)

    def _amend(self, kind: str, details: dict[str, Any], reason: str, actor: str | None) -> None:
        with self._transaction(write=True) as (chain, trial):
            trial.check_amendment(kind, details, enrolling.count_patients(chain))
            _record(chain, kind, details, reason, actor)

    def patient(
        self, patient_id: str, *, reason: str | None = None, actor: str | None = None
    ) -> Allocation:
        """Look up one patient. With a reason, the arm is given but the patient is not marked as
        unblinded: this is for those outside the blind, such as a pharmacy."""
        with self._transaction(write=reason is not None) as (chain, trial):
            patient = find_patient(chain, trial, patient_id, arm=_shows_arms(trial, reason))
            if reason is not None:
                _record(chain, "disclose", {"what": "arm"}, reason, actor, patient)
            return patient

    @contextlib.contextmanager
    def _reading(
        self, details: dict[str, Any], reason: str | None, actor: str | None
    ) -> Iterator[tuple[Chain, Trial]]:
        """The whole record, read from a copy. A reason is on disk before the block is left."""
        if reason is not None:
            read_reason(reason)
        with Ledger(self._database.snapshot()) as copy, copy._transaction(write=False) as view:
            yield view
        if reason is not None:
            with self._transaction(write=True) as (chain, _):
                _record(chain, "disclose", details, reason, actor)

    def patients(
        self,
        *,
        where: Mapping[str, Any] | None = None,
        reason: str | None = None,
        actor: str | None = None,
    ) -> list[Allocation]:
        """The patients in order of enrollment: all, or those whose true entries match `where`."""
        group = trial_of(self).read({} if where is None else where, partial=True)
        with self._reading({"what": "arms", "where": group}, reason, actor) as (chain, trial):
            patients = records.allocations_in(chain, trial, arms=_shows_arms(trial, reason))
            return [patient for patient in patients if records.belongs(patient, group)]

    def status(self, *, reason: str | None = None, actor: str | None = None) -> Status:
        """Accrual and balance.

        A blinded trial's balance needs a reason, since two readings give away the arm of a
        patient who was enrolled between them.
        """
        with self._reading({"what": "balance"}, reason, actor) as (chain, trial):
            arms = _shows_arms(trial, reason)
            patients = records.allocations_in(chain, trial, arms=arms)
            return status_of(trial, patients, arms=arms)

    def audit_log(
        self, *, reason: str | None = None, actor: str | None = None
    ) -> list[dict[str, Any]]:
        """Every event, in order.

        The design's parameters, the probabilities and the draws help to foretell arms, so they
        need a reason even where the trial is not blinded.
        """
        with self._reading({"what": "full audit log"}, reason, actor) as (chain, trial):
            if reason is None:
                return [public_view(event, trial) for event in chain]
            return [attrs.asdict(event, recurse=False) for event in chain]

    def to_frame(self, *, reason: str | None = None, actor: str | None = None) -> "pd.DataFrame":
        """A row per patient, in order of enrollment: `patient_id`, the factors, `arm` and more.

        In a blinded trial there is no `arm` column without a reason.
        """
        import pandas as pd

        return pd.DataFrame(self._columns(reason, actor))

    def export(
        self, *, format: str = "csv", reason: str | None = None, actor: str | None = None
    ) -> str:
        """The table of `to_frame` as "csv" or "json" text."""
        check_choice("format", format, exports.FORMATS)
        return exports.table_text(self._columns(reason, actor), format)

    def _columns(self, reason: str | None, actor: str | None) -> exports.Columns:
        with self._reading({"what": "export"}, reason, actor) as (chain, trial):
            arms = _shows_arms(trial, reason)
            patients = records.allocations_in(chain, trial, arms=arms)
            return exports.patient_columns(trial, patients, arms=arms)

    def join(
        self,
        outcomes: Any,
        *,
        id_column: str = "patient_id",
        several_rows: bool = False,
        reason: str | None = None,
        actor: str | None = None,
    ) -> "pd.DataFrame":
        """Every randomized patient, in order of enrollment, with their outcomes.

        Parameters
        ----------
        outcomes
            A pandas or Polars frame with at most one row per patient. IDs that are on only one
            side are reported in a warning, as are patients who were randomized in error.
        id_column
            Its column of patient IDs.
        several_rows
            Allow a patient several rows, such as one for each visit.

        Returns
        -------
        pandas.DataFrame
            `patient_id`, the factors as randomized, `arm`, and the other columns of `outcomes`.
            One of those that shares a name with the ledger's is dropped where the two agree,
            and otherwise gains the suffix `_outcomes`, with a warning.
        """
        from trialkit.enrollment.exports.joining import in_ledger_order, with_allocations

        if not _shows_arms(trial_of(self), reason):
            raise LedgerError(
                f"{self.path} is blinded. Give a reason for reading its arms; it will be recorded."
            )
        with self._reading({"what": "arms for analysis"}, reason, actor) as (chain, trial):
            patients = records.allocations_in(chain, trial, arms=True)
            patients, theirs = in_ledger_order(patients, outcomes, id_column, several_rows)
        # A warning that another column of arms differs tells of the arms, so the record is first.
        return with_allocations(trial, patients, theirs)

    def verify(self, *, digest: str | None = None) -> Verification:
        """Replay the trial, and raise an error that names the first event at fault.

        Parameters
        ----------
        digest
            One from an earlier call, kept elsewhere. Without it, nothing can show that the last
            events were cut off, or that the record was rewritten by someone who held the file.
        """
        with contextlib.closing(self._database.snapshot()) as copy:
            return self._verify(copy, digest)

    def backup(self, path: str | os.PathLike[str]) -> Verification:
        """Write a verified copy to a new file. Others may go on enrolling meanwhile."""
        check_unused(Path(path), LEDGER)
        with contextlib.closing(self._database.snapshot()) as copy:
            verification = self._verify(copy, None)
            copy.save(Path(path))
        return verification

    def _verify(self, copy: Database, digest: str | None) -> Verification:
        with copy.transaction(write=False) as connection:
            verification = verify(Chain(connection, self.path), self.design, digest)
        copy.check_pages()
        return verification


def trial_of(ledger: Ledger) -> Trial:
    """A ledger's settings as they stand, for trialkit's own front ends."""
    with ledger._transaction(write=False) as (_, trial):
        return trial


def no_room_reason(ledger: Ledger) -> str | None:
    """Why a new patient would be refused, if the trial is closed or full."""
    with ledger._transaction(write=False) as (chain, trial):
        return trial.no_room_reason(enrolling.count_patients(chain))


def _shows_arms(trial: Trial, reason: str | None) -> bool:
    return reason is not None or not trial.blinded


def _record(
    chain: Chain,
    kind: str,
    details: dict[str, Any],
    reason: str,
    actor: str | None,
    patient: Allocation | None = None,
) -> None:
    chain.append(
        kind,
        details,
        actor=read_actor(actor),
        reason=read_reason(reason),
        patient_id=patient.patient_id if patient else None,
    )
