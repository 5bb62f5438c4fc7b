"""A trial's settings: fixed by its first event, and amended by later ones."""

import functools
from collections.abc import Mapping
from typing import Any

import attrs

from trialkit import _fields
from trialkit._labels import Label, counted, label_key, listing, quoted
from trialkit.enrollment.refusals import ClosedError, EntryError
from trialkit.enrollment.storage.chain import Chain, Event
from trialkit.errors import LedgerError
from trialkit.spec.variables import Variable, check_labels

AMENDMENTS = ("add-level", "set-max", "close", "resume")


@attrs.frozen(kw_only=True)
class Trial:
    """A trial's settings as they stand.

    Attributes
    ----------
    identity
        The hash of the first event, which a ledger shares only with its backups.
    variables
        What is entered for each patient.
    """

    identity: str
    name: str
    blinded: bool
    max_patients: int | None
    closed: bool = False
    arms: tuple[Label, ...] = attrs.field(repr=False)
    variables: tuple[Variable, ...]
    secret_hash: str = attrs.field(repr=False)
    _by_key: dict[str, Variable] = attrs.field(init=False, repr=False, eq=False)

    @_by_key.default
    def _index_variables(self) -> dict[str, Variable]:
        return {label_key(variable.name): variable for variable in self.variables}

    def find_variable(self, name: object) -> Variable | None:
        """The factor or covariate that `name` spells, if any."""
        return self._by_key.get(label_key(name))

    def variable(self, name: object) -> Variable:
        """The factor or covariate that `name` must spell."""
        if variable := self.find_variable(name):
            return variable
        names = listing([variable.name for variable in self.variables], most=50) or "none"
        raise EntryError({str(name): f"Unknown factor {quoted(name)}. The trial has {names}."})

    def read(self, given: Mapping[str, Any], *, partial: bool = False) -> dict[str, Label]:
        """A patient's entries as they are recorded. One error reports every field at fault."""
        if not hasattr(given, "items"):
            example = '{"site": "A"}'
            raise EntryError({"factors": f"Give factors such as {example}, not {quoted(given)}."})
        problems: dict[str, str] = {}
        named: dict[str, Any] = {}
        for name, value in given.items():
            try:
                known = self.variable(name).name
            except EntryError as error:
                problems |= error.problems
                continue
            if known in named:
                problems[known] = f"{known} is given twice. Give it once."
            named[known] = value
        entries = {}
        for variable in self.variables:
            if variable.name in named or not partial:
                value = named.get(variable.name)
                if (entry := variable.read(value)) is None:
                    problems[variable.name] = variable.problem(value)
                else:
                    entries[variable.name] = entry
        if problems:
            raise EntryError(problems)
        return entries

    def levels_of(self, entries: Mapping[str, Label]) -> dict[str, Label]:
        """Recorded entries with cut points applied."""
        return {each.name: each.level_of(entries[each.name]) for each in self.variables}

    def no_room_reason(self, patients: int) -> str | None:
        """Why the trial, which has `patients`, takes no more."""
        if self.closed:
            return "The trial is closed to new patients."
        if self.max_patients is not None and patients >= self.max_patients:
            return f"The trial has reached its maximum of {counted(self.max_patients, 'patient')}."
        return None

    def check_room(self, patients: int) -> None:
        """Refuse a new patient where the trial takes no more."""
        if reason := self.no_room_reason(patients):
            raise ClosedError(f"{reason} No allocation was made.")

    def check_amendment(self, kind: str, details: Mapping[str, Any], patients: int) -> "Trial":
        """As `amended`, but also refuse a maximum below the `patients` already randomized."""
        trial = self.amended(kind, details)
        if trial.max_patients is not None and trial.max_patients < patients:
            raise LedgerError(
                f"The maximum cannot be {trial.max_patients:,}, as {patients:,} patients are "
                "already randomized. To stop now, close the trial."
            )
        return trial

    def amended(self, kind: str, details: Mapping[str, Any]) -> "Trial":
        """The settings after one of the `AMENDMENTS`, which is refused if it changes nothing."""
        if kind == "add-level":
            return self._with_level(self.variable(details["factor"]), details["level"])
        if kind == "set-max":
            if details["max_patients"] == self.max_patients:
                raise LedgerError(f"The maximum is already {self.max_patients or 'unset'}.")
            return attrs.evolve(self, max_patients=details["max_patients"])
        if self.closed == (kind == "close"):
            raise LedgerError(f"The trial is already {'closed' if self.closed else 'open'}.")
        return attrs.evolve(self, closed=kind == "close")

    def _with_level(self, factor: Variable, level: Label) -> "Trial":
        if factor.numeric:
            raise LedgerError(f"{factor.name} is entered as a number, so it takes no new level.")
        if (known := factor.find_level(level)) is not None:
            raise LedgerError(f"{factor.name} already has the level {quoted(known)}.")
        check_labels(factor.name, (*factor.levels, level))
        wider = attrs.evolve(factor, levels=(*factor.levels, level))
        variables = tuple(wider if each is factor else each for each in self.variables)
        return attrs.evolve(self, variables=variables)


def check_max_patients(max_patients: int | None) -> int | None:
    """A maximum sample size as it is recorded."""
    if max_patients is None:
        return None
    _fields.check_whole("max_patients", max_patients, least=1)
    return int(max_patients)


def trial_created_by(event: Event) -> Trial:
    """The settings before any amendment."""
    details = event.details
    return Trial(
        identity=event.hash,
        name=details["name"],
        blinded=details["blinded"],
        max_patients=details["max_patients"],
        arms=tuple(details["arms"]),
        variables=tuple(Variable(**options) for options in details["variables"]),
        secret_hash=details["secret_hash"],
    )


def current_trial(chain: Chain) -> Trial:
    """The settings after every amendment."""
    return _settings_after(chain.first(), *chain.of_kinds(AMENDMENTS))


@functools.lru_cache(maxsize=8)
def _settings_after(first: Event, *amendments: Event) -> Trial:
    trial = trial_created_by(first)
    for event in amendments:
        trial = trial.amended(event.kind, event.details)
    return trial
