"""Commands that write to a ledger: set up a trial, enroll, and record what happens later."""

from typing import TYPE_CHECKING, Annotated

import typer

from trialkit._labels import counted, listing, quoted
from trialkit.cli.console import show
from trialkit.cli.ledger import reports
from trialkit.cli.ledger.arguments import (
    Actor,
    LedgerPath,
    PatientId,
    Reason,
    SpecPath,
    open_ledger,
    read_pairs,
)
from trialkit.cli.ledger.lists import make_list
from trialkit.cli.ledger.output import aligned, show_patient
from trialkit.cli.options import Format, Style
from trialkit.errors import LedgerError

if TYPE_CHECKING:
    from trialkit.enrollment.ledger import Ledger

Factors = Annotated[
    list[str] | None, typer.Argument(metavar="FACTOR=VALUE", help="Such as site=A age=67.")
]


def register(app: typer.Typer) -> None:
    """Add the ledger's commands."""
    for command in (init, enroll, correct, mark, unblind, add_level, set_max, close, resume):
        app.command()(command)
    reports.register(app)
    app.command("list")(make_list)


def init(path: LedgerPath, spec: SpecPath, actor: Actor = None) -> None:
    """Start a trial's ledger. Never replaces a file."""
    from trialkit.enrollment.from_spec import create_ledger
    from trialkit.spec.sections import read_spec

    with create_ledger(path, read_spec(spec), actor=actor) as ledger:
        show(f"Created {path}. Keep it private: it holds the secret behind every allocation.\n")
        show(aligned(_settings(ledger)))


def _settings(ledger: "Ledger") -> list[tuple[str, str]]:
    from trialkit.designs.registry import design_to_dict
    from trialkit.enrollment.ledger import trial_of

    trial, design = trial_of(ledger), ledger.design
    balanced = [trial.variable(name) for name in (*design.factors, *design.covariates)]
    rows = [
        ("Trial", trial.name),
        ("Design", design_to_dict(design)["name"]),
        ("Arms", f"{listing(trial.arms, most=200)} at {':'.join(map(str, design.ratio))}"),
        ("Blinded", "yes" if trial.blinded else "no"),
        ("Maximum", counted(trial.max_patients, "patient") if trial.max_patients else "none"),
    ]
    for variable in trial.variables:
        bands = f", in the bands {listing(variable.levels)}" if variable.cuts else ""
        use = "Balanced" if variable in balanced else "Recorded"
        rows.append((use, f"{variable.name}: {variable.expected}{bands}"))
    return rows


def enroll(
    path: LedgerPath,
    patient_id: PatientId,
    factors: Factors = None,
    style: Format = Style.TEXT,
    actor: Actor = None,
) -> None:
    """Randomize a patient.

    Repeating the command is safe: it shows the first allocation again.
    """
    if "=" in patient_id:
        raise LedgerError(
            f"Expected the patient's ID but got {quoted(patient_id)}. "
            "Give the ID alone, before the factors: P-001 site=A."
        )
    with open_ledger(path) as ledger:
        patient = ledger.enroll(patient_id, read_pairs(factors), actor=actor)
    headline = (
        "Already randomized: no new allocation was made." if patient.repeat else "Randomized."
    )
    show_patient(patient, style, headline)


def correct(
    path: LedgerPath, patient_id: PatientId, factors: Factors, reason: Reason, actor: Actor = None
) -> None:
    """Record the true value of a wrong entry. The arm stays."""
    with open_ledger(path) as ledger:
        patient = ledger.correct(patient_id, read_pairs(factors), reason=reason, actor=actor)
    show_patient(patient, Style.TEXT, "Correction recorded. The allocation stands.")


def mark(
    path: LedgerPath,
    patient_id: PatientId,
    status: Annotated[
        str, typer.Argument(metavar="STATUS", help="withdrawn, in-error, or enrolled to undo.")
    ],
    reason: Reason,
    actor: Actor = None,
) -> None:
    """Mark a patient as withdrawn, or randomized in error."""
    with open_ledger(path) as ledger:
        patient = ledger.mark(patient_id, status, reason=reason, actor=actor)
    show_patient(patient, Style.TEXT, "Recorded. The allocation stands, and still counts.")


def unblind(path: LedgerPath, patient_id: PatientId, reason: Reason, actor: Actor = None) -> None:
    """Reveal one patient's arm, and record that."""
    with open_ledger(path) as ledger:
        patient = ledger.unblind(patient_id, reason=reason, actor=actor)
    show_patient(patient, Style.TEXT, "Unblinding recorded.")


def add_level(
    path: LedgerPath,
    level: Annotated[str, typer.Argument(metavar="FACTOR=LEVEL", help="Such as site=C.")],
    reason: Reason,
    actor: Actor = None,
) -> None:
    """Allow a new level, such as a site that opens."""
    from trialkit.enrollment.ledger import trial_of

    ((factor, label),) = read_pairs([level]).items()
    with open_ledger(path) as ledger:
        ledger.add_level(factor, label, reason=reason, actor=actor)
        variable = trial_of(ledger).variable(factor)
    show(f"Added. {variable.name} is now {variable.expected}.")


def set_max(
    path: LedgerPath,
    maximum: Annotated[str, typer.Argument(metavar="MAXIMUM", help="A number, or none.")],
    reason: Reason,
    actor: Actor = None,
) -> None:
    """Change the maximum number of patients."""
    try:
        number = None if maximum.lower() == "none" else int(maximum)
    except ValueError:
        raise LedgerError(f"Give a whole number or none, not {quoted(maximum)}.") from None
    with open_ledger(path) as ledger:
        ledger.set_max_patients(number, reason=reason, actor=actor)
    show(f"The maximum is now {counted(number, 'patient')}." if number else "There is no maximum.")


def close(path: LedgerPath, reason: Reason, actor: Actor = None) -> None:
    """Stop taking new patients."""
    with open_ledger(path) as ledger:
        ledger.close_enrollment(reason=reason, actor=actor)
    show("The trial is closed to new patients.")


def resume(path: LedgerPath, reason: Reason, actor: Actor = None) -> None:
    """Take new patients again, after close."""
    with open_ledger(path) as ledger:
        ledger.resume_enrollment(reason=reason, actor=actor)
    show("The trial is open again.")
