"""The `trialkit` command: gathers the subcommands and turns errors into short messages."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from trialkit._version import __version__
from trialkit.cli import designs, randomize, simulate
from trialkit.cli.analyze import command as analyze
from trialkit.cli.console import show, tell, tell_warning
from trialkit.cli.ledger import recording
from trialkit.cli.serve import command as serve
from trialkit.cli.spelling import spelled, use_flags
from trialkit.errors import TrialkitError, TrialkitWarning, message_of

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        show(f"trialkit {__version__}")
        raise typer.Exit


@app.callback()
def _trialkit(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Design, enroll and analyze a randomized trial."""


for _commands in (designs, randomize, analyze, simulate, recording, serve):
    _commands.register(app)


def _flags_of(command: Any, arguments: Sequence[str]) -> list[str]:
    """The flags of the subcommand that the arguments name."""
    for word in arguments:
        command = getattr(command, "commands", {}).get(word, command)
    return [flag for parameter in command.params for flag in parameter.opts]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. Always ends in SystemExit."""
    for stream in (sys.stdout, sys.stderr):
        # A Windows code page cannot hold every label, so files and pipes get UTF-8.
        if isinstance(stream, io.TextIOWrapper):
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    command = typer.main.get_command(app)
    use_flags(_flags_of(command, sys.argv[1:] if arguments is None else arguments))
    with warnings.catch_warnings():
        warnings.simplefilter("default", TrialkitWarning)
        warnings.showwarning = tell_warning
        try:
            # Patterns such as lab_* are for trialkit to match, not for Click to expand on Windows.
            command(args=arguments, prog_name="trialkit", windows_expand_args=False)
        except (TrialkitError, OSError) as error:
            tell(f"Error: {spelled(message_of(error))}")
            sys.exit(1)
