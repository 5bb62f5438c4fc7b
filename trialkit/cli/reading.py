"""The options that every command has for reading a table, and the call that uses them."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from trialkit.cli.analyze.flags import given, names
from trialkit.errors import TrialkitError

if TYPE_CHECKING:
    from trialkit.tables.reader import Table

Sheet = Annotated[
    str | None,
    typer.Option(
        "--sheet",
        metavar="NAME",
        help="Which sheet of a workbook, or data frame of an R file, to read.",
    ),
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
    typer.Option(
        "--decimal", metavar="MARK", help="The decimal mark: '.' or ','. Detected if unset."
    ),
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
    typer.Option("--text", metavar="COLUMNS", help="Columns to keep as text, separated by commas."),
]
Codes = Annotated[
    list[str] | None,
    typer.Option(
        "--codes",
        metavar="COLUMNS",
        help="SAS, Stata, SPSS or R columns that keep their codes in place of value labels.",
    ),
]
MissingCodes = Annotated[
    list[str] | None,
    typer.Option(
        "--missing-codes",
        metavar="[COLUMN=]CODES",
        help="Values that mean missing: -99,UNK in any column, or age=999 in one. May be repeated.",
    ),
]

_NAMES = "sheet|encoding|delimiter|decimal|header_row|text|codes|missing_codes"
_BY_COLUMN = re.compile(r'missing_codes=\{"([^"]*)": \[([^]]*)\]\}')
_GIVEN = re.compile(rf"""(?<= )({_NAMES})=\[?("[^"]*"|\d+)\]?""")
_NAMED = re.compile(rf"(?<=[Tt]he option )({_NAMES})\b|^({_NAMES})(?= must be)")


def as_flags(message: str) -> str:
    """A message of the reader with its options spelled for the command line.

    Examples
    --------
    >>> as_flags('Pass header_row=3 or decimal=",", or set the option text.')
    'Pass --header-row 3 or --decimal ",", or set the option --text.'
    """
    message = _BY_COLUMN.sub(r'--missing-codes "\1=\2"', message)
    message = _GIVEN.sub(lambda found: f"{_flag(found[1])} {found[2]}", message)
    return _NAMED.sub(lambda found: _flag(found[0]), message)


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _declared_codes(flags: Sequence[str] | None) -> list[Any]:
    """Each flag is CODES or COLUMN=CODES. A column's codes run on until the next is named."""
    declared: list[Any] = []
    for flag in flags or ():
        column = None
        # A first name may hold commas, as "Weight, kg" does, unless codes come before it.
        for part in re.findall(r"^(?![-+]?[\d.]+,)[^=]*=[^,]*|[^,]+", flag) or [""]:
            name, equals, code = (it.strip() for it in part.rpartition("="))
            column = name if equals else column
            declared.append(code if column is None else {column: [code]})
    return declared


def reader_options(
    *,
    text: Sequence[str] | None = None,
    codes: Sequence[str] | None = None,
    missing_codes: Sequence[str] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """The options of the reader that the flags set."""
    declared = _declared_codes(missing_codes) or None
    return given(text=names(text), codes=names(codes), missing_codes=declared, **options)


@contextlib.contextmanager
def speaking_in_flags() -> Iterator[None]:
    """Word the reader's messages as on the command line."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except TrialkitError as error:
        raise type(error)(as_flags(str(error))) from error
    finally:
        for warning in caught:
            warnings.warn(as_flags(str(warning.message)), warning.category, stacklevel=2)


def load_table(path: Path, **flags: Any) -> "Table":
    """Read a file, with rows numbered and messages worded as on the command line."""
    from trialkit.tables.options import Options
    from trialkit.tables.reader import open_table

    with speaking_in_flags():
        return open_table(Path(path), Options(**reader_options(**flags)))
