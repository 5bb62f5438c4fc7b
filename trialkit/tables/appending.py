"""A user's table written back with one more column."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from trialkit._labels import label_key, label_text, listing, quoted
from trialkit.errors import DataError, FileError, SpecificationError, warn
from trialkit.tables.formats.recognition import OTHER_FORMATS
from trialkit.tables.formats.sources import COMPRESSED_SUFFIXES
from trialkit.tables.parsing.cells import TAGS
from trialkit.tables.parsing.headers import as_in_file
from trialkit.tables.parsing.words import GARBLED, NOT_ONE_VALUE
from trialkit.tables.reader import Table
from trialkit.tables.writer import csv_text, for_spreadsheets


def check_text_output(path: Path) -> None:
    """Refuse a name that promises a format other than delimited text."""
    others = {*COMPRESSED_SUFFIXES, *(it for kind in OTHER_FORMATS for it in kind.suffixes)}
    if path.suffix.lower() in others:
        name = path.with_suffix("")
        name = name if name.suffix.lower() in (".csv", ".tsv") else path.with_suffix(".csv")
        raise FileError(
            f"The output is uncompressed delimited text, so it cannot be named {path}. "
            f"Name it {name}."
        )


def check_new_column(table: Table, name: str, *, source: Path) -> None:
    """Refuse a name that the table already has, in any case or padding."""
    if not name.strip():
        raise SpecificationError("The name of the new column is blank. Give one with --column.")
    for existing in _titles(table):
        if label_key(existing) == label_key(name):
            raise DataError(
                f"{source} already has a column {quoted(existing)}, which may be an earlier "
                "allocation. To allocate anyway, name the new column with --column."
            )


def with_column(table: Table, name: str, values: Iterable[object], *, output: Path) -> bytes:
    """The contents of `output`: the table, and a last column with one value for each row.

    Delimited text keeps every byte. Other formats become CSV, or TSV if `output` is so named.
    """
    if table.delimited and table.grid:
        added = dict(zip(table.grid.row_numbers.tolist(), values, strict=True))
        added |= dict.fromkeys(table.grid.more_header_rows, "")
        return table.delimited.with_column(added | {table.grid.header_row: name})
    if lost := [name for name, column in table.frame.items() if _is_unread(column)]:
        warn(f"{output} has placeholders where {listing(lost)} could not be read.")
    text = csv_text(
        [*_titles(table), name],
        ([*row, value] for row, value in zip(_rows(table), values, strict=True)),
        delimiter="\t" if output.suffix.lower() == ".tsv" else ",",
    )
    return for_spreadsheets(text)


def _is_unread(column: "pd.Series[Any]") -> bool:
    marks = (GARBLED, NOT_ONE_VALUE)
    return column.dtype.kind == "O" and any(str(it).endswith(marks) for it in column.tolist())


def _titles(table: Table) -> Iterable[str]:
    return table.grid.titles if table.grid else map(as_in_file, table.frame.columns)


def _rows(table: Table) -> Iterator[Iterable[object]]:
    if table.grid:
        return ([cell.lstrip(TAGS) for cell in row] for row in table.grid.rows())
    return zip(*(_cells(column) for _, column in table.frame.items()), strict=True)


def _cells(column: "pd.Series[Any]") -> list[str | None]:
    # As text, dates that all fall at midnight lose the time of day.
    values = column.astype(str) if column.dtype.kind == "M" else column
    pairs = zip(values.tolist(), column.isna(), strict=True)
    return [None if gap else label_text(value) for value, gap in pairs]
