"""A trial's settings: fixed by its first event, and amended by later ones."""

import functools
import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from trialkit import _fields
from trialkit._labels import Label, counted, label_key, listing, plain, quoted
from trialkit._registry import options_of, to_plain
from trialkit.designs.conformance import check_design
from trialkit.designs.engine import check_is_design
from trialkit.designs.protocol import Design
from trialkit.designs.registry import design_to_dict
from trialkit.enrollment.chain import Chain, Event
from trialkit.enrollment.entries import read_name
from trialkit.enrollment.refusals import ClosedError, EntryError
from trialkit.enrollment.variables import Variable, check_labels, variables_for
from trialkit.errors import LedgerError, SpecificationError

AMENDMENTS = ("add-level", "set-max", "close", "resume")
#: The columns of an export that follow the arm, and the fields of `Allocation` that fill them.
RECORD_COLUMNS = {
    "randomization_number": "number",
    "randomized_at": "time",
    "randomized_by": "actor",
    "enrollment_status": "status",
    "unblinded": "unblinded",
}


def value_column(name: object) -> str:
    """The column that keeps the numbers of a factor with cut points."""
    return f"{name}_value"


def corrected_column(name: str) -> str:
    """The column that holds a factor's corrections."""
    return f"{name}_corrected"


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
                try:
                    entries[variable.name] = variable.read(named.get(variable.name))
                except EntryError as error:
                    problems |= error.problems
        if problems:
            raise EntryError(problems)
        return entries

    def levels_of(self, entries: Mapping[str, Label]) -> dict[str, Label]:
        """Recorded entries with cut points applied."""
        return {each.name: each.level_of(entries[each.name]) for each in self.variables}

    def check_room(self, patients: int) -> None:
        """Refuse a new patient where the trial, which has `patients`, takes no more."""
        if self.closed:
            raise ClosedError("The trial is closed to new patients. No allocation was made.")
        if self.max_patients is not None and patients >= self.max_patients:
            raise ClosedError(
                f"The trial has reached its maximum of {counted(self.max_patients, 'patient')}. "
                "No allocation was made."
            )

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


def check_settings(
    *, name: str | None = None, blinded: bool = False, max_patients: int | None = None
) -> dict[str, Any]:
    """The settings of `[trial]` as they are recorded."""
    if not isinstance(plain(blinded), bool):
        raise _fields.refuse("blinded", "true or false", blinded)
    try:
        name = None if name is None else read_name(name, noun="trial's name")
    except EntryError as error:
        raise SpecificationError(str(error)) from None
    return {
        "name": name,
        "blinded": bool(blinded),
        "max_patients": check_max_patients(max_patients),
    }


def check_column_names(variables: Iterable[Variable]) -> None:
    """Refuse a factor that would share a column of the export with something else."""
    names = ["patient_id", "arm", *RECORD_COLUMNS]
    for variable in variables:
        names += [variable.name, corrected_column(variable.name)]
        names += [value_column(variable.name)] if variable.cuts else []
    _fields.check_distinct("An export of this trial", names)


def first_details(
    design: Design, levels: Mapping[str, Any], settings: Mapping[str, Any], secret: bytes
) -> dict[str, Any]:
    """What the event that creates a trial holds."""
    check_is_design(design)
    description = design_to_dict(design)
    if not type(design).__module__.startswith("trialkit."):
        check_design(design)
    variables = variables_for(design, levels)
    check_column_names(variables)
    return {
        **settings,
        "design": description,
        "arms": to_plain(design.arms),
        "variables": [options_of(variable) for variable in variables],
        "secret_hash": hashlib.sha256(secret).hexdigest(),
    }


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
