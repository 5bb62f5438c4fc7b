"""Cells between the file and the frame, in one form for delimited text and for workbooks.

A cell is a string, which may begin with a tag that says how the file stored it. A column is its
cells joined into one string: that takes a tenth of the memory of a list, and one regular
expression can check all of it.
"""

from collections.abc import Iterator

import attrs
import numpy as np
from numpy.typing import NDArray

from trialkit.tables.parsing.words import MISSING_NUMBERS

# The tags are Unicode noncharacters, which are set aside for a program's own use.
QUOTED = "\ufdd0"  #: stood in quotes in delimited text
NUMBER = "\ufdd1"  #: a workbook's own number, as Python spells it
DATE = "\ufdd2"  #: a workbook's own date, in ISO form
TAGS = QUOTED + NUMBER + DATE
SEPARATOR = "\0"

#: A row's number, as a spreadsheet shows it, and its cells.
Row = tuple[int, list[str]]


def shown(cell: str) -> str:
    """A cell's text without its tag and padding."""
    return cell.lstrip(TAGS).strip()


def is_blank(cells: list[str]) -> bool:
    """Whether a row is empty."""
    return not any(map(shown, cells))


def means_missing(text: str) -> bool:
    """Whether text is one of the ways to write a missing number."""
    return text.casefold() in MISSING_NUMBERS


def untagged(text: str) -> str:
    """A file's text, rid of any character that would pass for a tag or a separator."""
    for reserved in TAGS + SEPARATOR:
        text = text.replace(reserved, "\ufffd")
    return text


@attrs.frozen
class Grid:
    """The table within a file: its named columns of cells, and where they came from."""

    names: list[str]
    titles: list[str]  #: as `names`, but repeated where the file repeats them
    columns: list[str] = attrs.field(repr=False)
    header_row: int
    row_numbers: NDArray[np.int64]
    more_header_rows: tuple[int, ...] = ()
    labels: dict[str, str] = attrs.Factory(dict)  #: what those rows say of each column

    def rows(self) -> Iterator[tuple[str, ...]]:
        """The cells again, row by row."""
        return zip(*(column.split(SEPARATOR) for column in self.columns), strict=True)
