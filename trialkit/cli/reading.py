"""The options that every command has for reading a table, and the call that uses them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trialkit.errors import TrialkitError

if TYPE_CHECKING:
    import pandas as pd

    from trialkit.tables.reader import Table

Sheet = Annotated[
    str | None, typer.Option("--sheet", metavar="NAME", help="Which sheet of a workbook to read.")
]
Encoding = Annotated[
    str | None,
    typer.Option(
        "--encoding", metavar="NAME", help="The file's encoding, such as cp1251. Detected if unset."
    ),
]
Delimiter = Annotated[
    str | None,
    typer.Option(
        "--delimiter",
        metavar="MARK",
        help="What separates the cells: one character, or 'tab'. Detected if unset.",
    ),
]
Decimal = Annotated[
    str | None,
    typer.Option("--decimal", metavar="MARK", help="The decimal mark, . or , Detected if unset."),
]
HeaderRow = Annotated[
    int | None,
    typer.Option(
        "--header-row",
        metavar="ROW",
        help="The row that names the columns, counting from 1. Detected if unset.",
    ),
]
Text = Annotated[
    list[str] | None,
    typer.Option(
        "--text", metavar="COLUMNS", help="Columns to keep as text, separated by commas."
    ),
]

# Messages set an option off with a space before it, and a user's own text in quotes.
_PYTHON_OPTION = re.compile(
    r"""(?<= )(sheet|encoding|delimiter|decimal|header_row|text)=\[?("[^"]*"|\d+)\]?"""
)


def as_flags(message: str) -> str:
    """A message of the reader with its options spelled for the command line.

    Examples
    --------
    >>> as_flags('Pass header_row=3 or decimal=",".')
    'Pass --header-row 3 or --decimal ",".'
    """
    return _PYTHON_OPTION.sub(lambda found: f"--{found[1].replace('_', '-')} {found[2]}", message)


def load_table(
    path: Path,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    text: Sequence[str] | None = None,
) -> "Table":
    """Read a file, and report in the terms of the command line."""
    import warnings

    from trialkit.tables.options import Options
    from trialkit.tables.reader import open_table

    names = [name for given in text or () for name in given.split(",") if name.strip()]
    try:
        with warnings.catch_warnings(record=True) as caught:
            options = Options(sheet, encoding, delimiter, decimal, header_row, names)
            return open_table(Path(path), options)
    except TrialkitError as error:
        raise type(error)(as_flags(str(error))) from error
    finally:
        for warning in caught:
            warnings.warn(as_flags(str(warning.message)), warning.category, stacklevel=2)


def load(
    path: Path,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    text: Sequence[str] | None = None,
) -> "pd.DataFrame":
    """A file's table, indexed by the row numbers that a spreadsheet or an editor shows."""
    return load_table(
        path,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header_row=header_row,
        text=text,
    ).frame
