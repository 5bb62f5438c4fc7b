"""The options that commands of every kind share, and how their values are read."""

import enum
from collections.abc import Sequence
from typing import Annotated, Any

import typer


class Style(enum.StrEnum):
    """How a result is printed."""

    TEXT = "text"
    JSON = "json"


Format = Annotated[Style, typer.Option("--format", help="How to print the result.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]


def flag(metavar: str, text: str) -> Any:
    """An option that takes a value, with its help."""
    return typer.Option(metavar=metavar, help=text)


def given(**flags: Any) -> dict[str, Any]:
    """The flags that the user set."""
    return {name: value for name, value in flags.items() if value is not None}


def names(lists: Sequence[str] | None) -> list[str] | None:
    """Names from a flag that may be repeated, and may hold several separated by commas."""
    if not lists:
        return None
    return [name.strip() for text in lists for name in text.split(",") if name.strip()]
