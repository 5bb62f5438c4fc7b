"""Commands that get data out of a ledger, and lists made in advance."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trialkit._labels import counted, label_text
from trialkit.cli.console import show, show_json, tell
from trialkit.cli.ledger_options import (
    Actor,
    LedgerPath,
    Output,
    Overwrite,
    SpecPath,
    TextOrJson,
    aligned,
    open_ledger,
)
from trialkit.errors import SpecificationError

if TYPE_CHECKING:
    from trialkit.enrollment.records import Allocation, Status

ReasonForArms = Annotated[
    str | None, typer.Option(help="Why you need a blinded trial's arms. It goes in the audit log.")
]
# Whoever has seen a few arms can try every seed below this in a short time.
_GUESSABLE_SEED = 10**12


def register(app: typer.Typer) -> None:
    """Add the commands."""
    for command in (status, verify, export, audit, backup):
        app.command()(command)
    app.command("list")(make_list)


def check_text_or_json(form: str) -> None:
    """Refuse an unknown format, before anything is recorded."""
    from trialkit._fields import check_choice

    check_choice("format", form, ("text", "json"))


def _check_actor(actor: str | None, reason: str | None) -> None:
    if actor is not None and reason is None:
        raise SpecificationError("--actor is recorded with a --reason. Give both, or neither.")


def show_patient(patient: "Allocation", form: str, headline: str | None = None) -> None:
    """Print an allocation."""
    import attrs

    if form == "json":
        show_json(attrs.asdict(patient))
        return
    rows: list[tuple[str, object]] = [
        ("Patient", patient.patient_id),
        ("Randomization number", patient.number),
    ]
    if patient.arm is not None:
        rows.append(("Arm", patient.arm))
    for name, entry in patient.entered.items():
        text = label_text(entry)
        if patient.factors[name] != entry:
            text += f" ({patient.factors[name]})"
        if name in patient.corrections:
            text += f", corrected to {label_text(patient.corrections[name])}"
        rows.append((name, text))
    rows.append(("Randomized", f"{patient.time} by {patient.actor}"))
    if patient.status != "enrolled" or patient.unblinded:
        rows.append(("Status", patient.status + ", unblinded" * patient.unblinded))
    show(f"{headline}\n{aligned(rows)}" if headline else aligned(rows))


def status(
    path: LedgerPath,
    patient_id: Annotated[
        str | None, typer.Argument(metavar="PATIENT", help="Show this patient alone.")
    ] = None,
    form: TextOrJson = "text",
    reason: ReasonForArms = None,
    actor: Actor = None,
) -> None:
    """Show accrual and balance, or look up one patient."""
    import attrs

    check_text_or_json(form)
    _check_actor(actor, reason)
    with open_ledger(path) as ledger:
        if patient_id is not None:
            show_patient(ledger.patient(patient_id, reason=reason, actor=actor), form)
        elif form == "json":
            show_json(attrs.asdict(ledger.status(reason=reason, actor=actor)))
        else:
            show(_status_text(ledger.status(reason=reason, actor=actor)))


def _status_text(status: "Status") -> str:
    lines = [f"{status.name}: {status.summary}"]
    if status.by_day:
        lines.append(f"First on {min(status.by_day)}, latest on {max(status.by_day)} (UTC).")
    rows: list[list[object]] = [["", "", "Patients", *status.arms]]
    for count in status.counts:
        group = ["All", ""] if count.factor is None else [count.factor, label_text(count.level)]
        rows.append([*group, count.patients, *(count.by_arm or ())])
    lines += ["", aligned(rows, right_from=2)]
    if not status.arms:
        lines += ["", "The trial is blinded, so the balance of the arms needs a --reason."]
    return "\n".join(lines)


def verify(
    path: LedgerPath,
    digest: Annotated[
        str | None, typer.Option(help="A digest printed earlier, which the record must extend.")
    ] = None,
) -> None:
    """Replay the trial, and print a digest to file elsewhere."""
    with open_ledger(path) as ledger:
        found = ledger.verify(digest=digest)
    show(f"Verified {counted(found.events, 'event')} and {counted(found.patients, 'allocation')}.")
    if digest is not None:
        show("The record agrees with the digest that you gave.")
    show(f"Digest: {found.digest}")


def _output_format(
    form: str | None, output: Path | None, overwrite: bool, choices: tuple[str, ...]
) -> str:
    """Check an output before anything is recorded. The first choice is the default."""
    from trialkit._fields import check_choice
    from trialkit.enrollment.exports import check_output

    suffix = output.suffix.lower().lstrip(".") if output else ""
    if output:
        check_output(output, overwrite=overwrite)
    elif overwrite:
        raise SpecificationError("--overwrite needs an --output to replace.")
    if form is None:
        if suffix not in (*choices, "", "txt"):
            raise SpecificationError(
                f"{output} would not be a .{suffix} file. End its name in .csv."
            )
        return suffix if suffix in choices else choices[0]
    check_choice("format", form, choices)
    return form


def _deliver(text: str, output: Path | None, overwrite: bool) -> None:
    from trialkit.tables.writer import write_atomically

    if output:
        write_atomically(output, text, overwrite=overwrite, private=True)
        tell(f"Wrote {output}.")
    elif sys.stdout.isatty():
        show(text.removesuffix("\n"))
    else:
        # Data that is piped must arrive as it is, whatever the console's code page.
        sys.stdout.buffer.write(text.encode())
        sys.stdout.buffer.flush()


def export(
    path: LedgerPath,
    output: Output = None,
    form: Annotated[
        str | None,
        typer.Option("--format", metavar="csv|json", help="By default, as --output ends, or csv."),
    ] = None,
    overwrite: Overwrite = False,
    reason: ReasonForArms = None,
    actor: Actor = None,
) -> None:
    """Write a row for each patient, in order of enrollment."""
    from trialkit.enrollment.exports import FORMATS

    _check_actor(actor, reason)
    form = _output_format(form, output, overwrite, FORMATS)
    with open_ledger(path) as ledger:
        _deliver(ledger.export(format=form, reason=reason, actor=actor), output, overwrite)
        if ledger.trial.blinded and reason is None:
            tell("The trial is blinded, so the arms are left out. They need a --reason.")


def audit(
    path: LedgerPath,
    output: Output = None,
    form: Annotated[
        str | None,
        typer.Option(
            "--format", metavar="text|csv|json", help="By default, as --output ends, or text."
        ),
    ] = None,
    overwrite: Overwrite = False,
    reason: Annotated[
        str | None,
        typer.Option(help="Why you need the arms, probabilities and draws too. It is recorded."),
    ] = None,
    actor: Actor = None,
) -> None:
    """Show the audit log: every event, in order."""
    from trialkit.enrollment.exports import FORMATS, audit_text, event_summary

    _check_actor(actor, reason)
    form = _output_format(form, output, overwrite, ("text", *FORMATS))
    with open_ledger(path) as ledger:
        events = ledger.audit_log(reason=reason, actor=actor)
    if form != "text":
        _deliver(audit_text(events, form), output, overwrite)
        return
    rows = [["Event", "Time", "Actor", "Kind", "Patient", "What"]]
    for event in events:
        what = [event_summary(event), f"reason: {event['reason']}" if event["reason"] else ""]
        known = [event[key] or "" for key in ("sequence", "time", "actor", "kind", "patient_id")]
        rows.append([*known, "; ".join(filter(None, what))])
    _deliver(aligned(rows) + "\n", output, overwrite)


def backup(
    path: LedgerPath,
    copy: Annotated[Path, typer.Argument(metavar="COPY", help="A new file to write.")],
) -> None:
    """Write a verified copy, even while the ledger is in use."""
    from contextlib import closing

    from trialkit.enrollment.accounts import ACCOUNTS, Accounts, accounts_path
    from trialkit.enrollment.database import check_unused

    with open_ledger(path) as ledger:
        check_unused(accounts_path(copy), ACCOUNTS)
        found = ledger.backup(copy)
        show(f"Wrote {copy}, with {counted(found.patients, 'allocation')}. Keep it private.")
        show(f"Digest: {found.digest}")
        if accounts_path(path).exists():
            with closing(Accounts.of(ledger)) as accounts:
                accounts.backup(copy)
            show(f"Wrote {accounts_path(copy)}, with the service's users.")


def make_list(
    spec: SpecPath,
    seed: Annotated[int, typer.Option(help="A long random number. Keep it secret.")],
    per_stratum: Annotated[int, typer.Option(help="The length of each stratum's list.")],
    start: Annotated[
        int, typer.Option(help="The first position to write, when extending a list.")
    ] = 1,
    output: Output = None,
    form: Annotated[
        str, typer.Option("--format", metavar="csv|redcap", help="Labels, or REDCap's raw codes.")
    ] = "csv",
    arm_column: Annotated[
        str | None,
        typer.Option(help="By default, arm, or redcap_randomization_group for REDCap."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Make an allocation list in advance, for each stratum."""
    from trialkit.enrollment.lists import list_text
    from trialkit.spec import read_spec

    _output_format(None, output, overwrite, ("csv",))
    text = list_text(
        read_spec(spec),
        seed=seed,
        per_stratum=per_stratum,
        start=start,
        form=form,
        arm_column=arm_column,
    )
    _deliver(text, output, overwrite)
    if seed < _GUESSABLE_SEED:
        tell("Warning: a short seed can be guessed. For a real trial use 20 or more random digits.")
