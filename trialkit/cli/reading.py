"""The flags that say how to read a table, declared once for every command that reads one."""

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Annotated, Any

from trialkit.cli.options import flag, given, names


def _declared_codes(flags: Sequence[str] | None) -> list[Any]:
    """Each flag is CODES or COLUMN=CODES. A column's codes run on until the next is named."""
    declared: list[Any] = []
    for text in flags or ():
        column = None
        # A first name may hold commas, as "Weight, kg" does, unless codes come before it.
        for part in re.findall(r"^(?![-+]?[\d.]+,)[^=]*=[^,]*|[^,]+", text) or [""]:
            name, equals, code = (it.strip() for it in part.rpartition("="))
            column = name if equals else column
            declared.append(code if column is None else {column: [code]})
    return declared


#: For each option of `read_table`: the flag's type, what converts its value, its metavar and help.
_FLAGS: dict[str, tuple[Any, Callable[[Any], Any], str, str]] = {
    "sheet": (str, str, "NAME", "Which sheet of a workbook, or data frame of an R file, to read."),
    "encoding": (str, str, "NAME", "The file's encoding, such as cp1251. Detected if unset."),
    "delimiter": (
        str,
        str,
        "MARK",
        "What separates the cells: one character, or 'tab'. Detected if unset.",
    ),
    "decimal": (str, str, "MARK", "The decimal mark: '.' or ','. Detected if unset."),
    "header_row": (
        int,
        int,
        "ROW",
        "The row that names the columns, counting from 1. Detected if unset.",
    ),
    "text": (list[str], names, "COLUMNS", "Columns to keep as text, separated by commas."),
    "codes": (
        list[str],
        names,
        "COLUMNS",
        "SAS, Stata, SPSS or R columns that keep their codes in place of value labels.",
    ),
    "missing_codes": (
        list[str],
        _declared_codes,
        "[COLUMN=]CODES",
        "Values that mean missing: -99,UNK in any column, or age=999 in one. May be repeated.",
    ),
}


def reader_options(**flags: Any) -> dict[str, Any]:
    """The options of the reader that the flags set."""
    return {name: _FLAGS[name][1](value) for name, value in given(**flags).items() if value != []}


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these flags in place of its argument `reading`, which gets what they set."""

    @functools.wraps(command)
    def run(**flags: Any) -> None:
        reading = reader_options(**{name: flags.pop(name) for name in _FLAGS})
        command(**flags, reading=reading)

    parameters = dict(inspect.signature(command).parameters)
    last = parameters.pop("reading")
    for name, (kind, _, metavar, text) in _FLAGS.items():
        annotation = Annotated[kind | None, flag(metavar, text)]  # type: ignore[valid-type]
        parameters[name] = last.replace(name=name, default=None, annotation=annotation)
    run.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
    run.__annotations__ = {name: it.annotation for name, it in parameters.items()}
    return run
