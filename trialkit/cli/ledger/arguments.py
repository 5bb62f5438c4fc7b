"""The arguments that the ledger's commands share, and how they open it."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trialkit._labels import label_key, quoted
from trialkit.errors import LedgerError

if TYPE_CHECKING:
    from trialkit.enrollment.ledger import Ledger

LedgerPath = Annotated[Path, typer.Argument(metavar="LEDGER", help="The trial's ledger file.")]
PatientId = Annotated[str, typer.Argument(metavar="PATIENT", help="The patient's ID.")]
SpecPath = Annotated[Path, typer.Option("--spec", help="The trial's specification, trial.toml.")]
Reason = Annotated[str, typer.Option(help="Why. It goes in the audit log.")]
Actor = Annotated[str | None, typer.Option(help="The name to record. By default, your login name.")]
Output = Annotated[Path | None, typer.Option(help="A file to write, in place of printing.")]


def open_ledger(path: Path) -> "Ledger":
    """Open a ledger, importing the library only now."""
    from trialkit.enrollment.ledger import Ledger

    return Ledger.open(path)


def read_pairs(arguments: Iterable[str] | None) -> dict[str, str]:
    """Arguments such as site=A."""
    pairs: dict[str, str] = {}
    for argument in arguments or ():
        name, equals, value = argument.partition("=")
        if not equals:
            raise LedgerError(
                f"Expected FACTOR=VALUE, such as site=A, but got {quoted(argument)}. "
                "Put quotes around a value that has a space."
            )
        if label_key(name) in map(label_key, pairs):
            raise LedgerError(f"{quoted(name)} is given twice. Give it once.")
        pairs[name] = value
    return pairs
