"""Commands that get data out of a ledger."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trialkit._labels import counted, label_text
from trialkit.cli.console import show, show_json, tell
from trialkit.cli.ledger.arguments import (
    Actor,
    LedgerPath,
    Output,
    open_ledger,
)
from trialkit.cli.ledger.output import (
    aligned,
    deliver,
    output_format,
    show_patient,
)
from trialkit.cli.options import Format, Overwrite, Style
from trialkit.errors import SpecificationError

if TYPE_CHECKING:
    from trialkit.enrollment.exports.status import Status

ReasonForArms = Annotated[
    str | None, typer.Option(help="Why you need a blinded trial's arms. It goes in the audit log.")
]


def register(app: typer.Typer) -> None:
    """Add the commands."""
    for command in (status, verify, export, audit, backup):
        app.command()(command)


def _check_actor(actor: str | None, reason: str | None) -> None:
    if actor is not None and reason is None:
        raise SpecificationError("--actor is recorded with a --reason. Give both, or neither.")


def status(
    path: LedgerPath,
    patient_id: Annotated[
        str | None, typer.Argument(metavar="PATIENT", help="Show this patient alone.")
    ] = None,
    style: Format = Style.TEXT,
    reason: ReasonForArms = None,
    actor: Actor = None,
) -> None:
    """Show accrual and balance, or look up one patient."""
    import attrs

    _check_actor(actor, reason)
    with open_ledger(path) as ledger:
        if patient_id is not None:
            show_patient(ledger.patient(patient_id, reason=reason, actor=actor), style)
        elif style is Style.JSON:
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
    from trialkit.enrollment.exports.patients import FORMATS
    from trialkit.enrollment.ledger import trial_of

    _check_actor(actor, reason)
    form = output_format(form, output, overwrite, FORMATS)
    with open_ledger(path) as ledger:
        deliver(ledger.export(format=form, reason=reason, actor=actor), output, overwrite)
        if trial_of(ledger).blinded and reason is None:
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
    from trialkit.enrollment.exports.audit import audit_text, event_summary
    from trialkit.enrollment.exports.patients import FORMATS

    _check_actor(actor, reason)
    form = output_format(form, output, overwrite, ("text", *FORMATS))
    with open_ledger(path) as ledger:
        events = ledger.audit_log(reason=reason, actor=actor)
    if form != "text":
        deliver(audit_text(events, form), output, overwrite)
        return
    rows = [["Event", "Time", "Actor", "Kind", "Patient", "What"]]
    for event in events:
        what = [event_summary(event), f"reason: {event['reason']}" if event["reason"] else ""]
        known = [event[key] or "" for key in ("sequence", "time", "actor", "kind", "patient_id")]
        rows.append([*known, "; ".join(filter(None, what))])
    deliver(aligned(rows) + "\n", output, overwrite)


def backup(
    path: LedgerPath,
    copy: Annotated[Path, typer.Argument(metavar="COPY", help="A new file to write.")],
) -> None:
    """Write a verified copy, even while the ledger is in use."""
    from contextlib import closing

    from trialkit.enrollment.access.accounts import ACCOUNTS, Accounts, accounts_path
    from trialkit.enrollment.storage.database import check_unused

    with open_ledger(path) as ledger:
        check_unused(accounts_path(copy), ACCOUNTS)
        found = ledger.backup(copy)
        show(f"Wrote {copy}, with {counted(found.patients, 'allocation')}. Keep it private.")
        show(f"Digest: {found.digest}")
        if accounts_path(path).exists():
            with closing(Accounts.of(ledger)) as accounts:
                accounts.backup(copy)
            show(f"Wrote {accounts_path(copy)}, with the service's users.")
