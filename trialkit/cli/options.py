"""The option `--format`, for commands that print text or JSON."""

import enum
from typing import Annotated

import typer


class Style(enum.StrEnum):
    """How a result is printed."""

    TEXT = "text"
    JSON = "json"


Format = Annotated[Style, typer.Option("--format", help="How to print the result.")]
