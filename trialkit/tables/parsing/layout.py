"""The table within a sheet or a text file: below its title, above its footer, without gaps."""

import itertools
import re
from array import array
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from trialkit._labels import counted, listing, quoted
from trialkit.errors import FileError, option, warn
from trialkit.tables import limits
from trialkit.tables.parsing import headers
from trialkit.tables.parsing.cells import SEPARATOR, TAGS, Grid, Row, is_blank, shown
from trialkit.tables.parsing.footers import is_footer
from trialkit.tables.parsing.numerals import parse_numeral
from trialkit.tables.writer import unguard

_CELLS_AT_ONCE = 50_000
_FEWEST_ROWS_AT_ONCE = 20
_MOST_FOOTER_ROWS = 50
_FILLED = re.compile(rf"[^\s\0{TAGS}]")


class _Body:
    """The rows below the header, packed into columns as they arrive."""

    def __init__(self, rows: Iterable[Row], width: int, source: object) -> None:
        self.numbers = array("q")
        self.lengths = array("q")
        self.tail: deque[Row] = deque(maxlen=_MOST_FOOTER_ROWS)
        pieces: list[list[str]] = [[] for _ in range(width)]
        for batch in self._batches(rows, width, source):
            earlier = len(self.numbers) - len(batch)
            for _ in range(len(pieces), max(map(len, batch))):
                pieces.append([SEPARATOR * (earlier - 1)] if earlier else [])
            cells: list[str] = []
            for row in batch:
                cells += row
                if len(row) < len(pieces):
                    cells += [""] * (len(pieces) - len(row))
            for at, parts in enumerate(pieces):
                parts.append(SEPARATOR.join(cells[at :: len(pieces)]))
        self.columns = [SEPARATOR.join(parts) for parts in pieces]

    def _batches(
        self, rows: Iterable[Row], width: int, source: object
    ) -> Iterator[list[list[str]]]:
        batch: list[list[str]] = []
        for row in rows:
            number, cells = row
            self.numbers.append(number)
            self.lengths.append(len(cells))
            self.tail.append(row)
            batch.append(cells)
            width = max(width, len(cells))
            if len(batch) * width >= _CELLS_AT_ONCE:
                limits.check_shape(source, len(self.numbers), width)
                if len(batch) >= _FEWEST_ROWS_AT_ONCE:
                    yield batch
                    batch = []
        limits.check_shape(source, len(self.numbers), width)
        if batch:
            yield batch

    def first_cells(self, position: int, count: int) -> list[str]:
        return list(map(shown, self.columns[position].split(SEPARATOR, count)[:count]))

    def drop_last(self, count: int) -> None:
        del self.numbers[-count:], self.lengths[-count:]
        self.columns = [column.rsplit(SEPARATOR, count)[0] for column in self.columns]


def find_table(
    rows: Iterable[Row], *, header_row: int | None, source: object, delimiter: str | None
) -> Grid:
    """The header and the data among a file's rows. `delimiter` is None for a workbook."""
    filled: Iterator[Row] = (row for row in rows if not is_blank(row[1]))
    first = list(itertools.islice(filled, headers.ROWS_SEARCHED))
    extra = headers.survey_rows(first, header_row)
    filled = itertools.chain([row for row in first if row not in extra], filled)
    (header_number, header), below = _split_at_header(filled, header_row, source)
    limits.check_shape(source, 1, len(header))
    body = _Body(_refusing_repeats(below, header, source), len(header), source)
    if not body.numbers:
        raise FileError(
            f"{source} has no rows of data below its header, in row {header_number}. "
            "Check that the export is complete."
        )
    titles = [shown(cell) for cell in header]
    _drop_footer(body, titles, source)
    if delimiter:
        _check_lengths(body, titles, delimiter, source)
        titles = list(map(unguard, titles))
    titles += [""] * (len(body.columns) - len(titles))
    kept = [at for at, title in enumerate(titles) if title or _FILLED.search(body.columns[at])]
    given = [headers.column_name(titles[at], at) for at in kept]
    names = headers.distinct_names(given, kept)
    questions = dict(
        enumerate(extra[0][1] if extra and not headers.is_import_row(extra[0]) else ())
    )
    return Grid(
        names,
        given,
        [body.columns[at] for at in kept],
        header_number,
        np.array(body.numbers),
        tuple(number for number, _ in extra),
        {name: shown(questions.get(at, "")) for name, at in zip(names, kept, strict=True)},
    )


def _split_at_header(
    rows: Iterator[Row], header_row: int | None, source: object
) -> tuple[Row, Iterator[Row]]:
    if header_row is not None:
        header = next((row for row in rows if row[0] >= header_row), None)
        if header is None or header[0] != header_row:
            raise FileError(
                f"Row {header_row} of {source} is empty, so {option('header_row', header_row)} "
                "cannot be right. Rows count from 1, and empty ones count too."
            )
        return header, rows
    first = list(itertools.islice(rows, headers.ROWS_SEARCHED))
    if not first:
        raise FileError(f"{source} is empty. Check that the export is complete.")
    at = headers.find_header(first, source)
    return first[at], itertools.chain(first[at + 1 :], rows)


def _refusing_repeats(rows: Iterable[Row], header: list[str], source: object) -> Iterator[Row]:
    """Files that were joined end to end repeat their header, which would pass for a patient."""
    for row in rows:
        if row[1] == header and not all(parse_numeral(shown(cell)) for cell in header):
            raise FileError(f"Row {row[0]} of {source} repeats the header. Delete that row.")
        yield row


def _drop_footer(body: _Body, titles: list[str], source: object) -> None:
    named = list(map(bool, titles)) + [False] * (len(body.columns) - len(titles))
    footer: list[Row] = []
    for row in reversed(body.tail):
        above = len(body.numbers) - len(footer) - 1
        set_apart = body.numbers[above] > body.numbers[above - 1] + 1
        if not (
            above
            and is_footer(row[1], body.first_cells, above=above, named=named, set_apart=set_apart)
        ):
            break
        footer.insert(0, row)
    if footer:
        body.drop_last(len(footer))
        beginning = next(filter(None, map(shown, footer[0][1])))
        numbers = listing([number for number, _ in footer], most=5)
        warn(
            f"Left out {'row' if len(footer) == 1 else 'rows'} {numbers} of {source} (beginning "
            f"{quoted(beginning)}) as totals or notes below the table. If that is a patient, "
            "change how the row begins."
        )


def _check_lengths(body: _Body, titles: list[str], delimiter: str, source: object) -> None:
    """A row with a cell too many or too few would put its values in the wrong columns."""
    lengths = np.array(body.lengths)
    named = max(at for at, title in enumerate(titles) if title) + 1
    usual = int(np.bincount(lengths).argmax())
    overflows = any(map(_FILLED.search, body.columns[len(titles) :]))
    # All rows may lack the header's trailing delimiters, or have some of their own.
    alike = (lengths == usual).all() or not (lengths == len(titles)).any()
    expected = usual if alike and usual >= named and not overflows else len(titles)
    odd = np.flatnonzero(lengths != expected)
    if odd.size == len(lengths) and (lengths == len(titles) + 1).all():
        raise FileError(
            f"Row {body.numbers[0]} of {source}, like every other, has {len(titles) + 1:,} cells "
            f"where {len(titles):,} are named. Add the missing name to the header. From R, "
            "write the file with row.names = FALSE."
        )
    if odd.size:
        others = f" (and {counted(odd.size - 1, 'other row')})" if odd.size > 1 else ""
        raise FileError(
            f"Row {body.numbers[odd[0]]} of {source}{others} has "
            f"{counted(int(lengths[odd[0]]), 'cell')} where {expected:,} are expected, so its "
            "values could land in the wrong columns. Give each row one cell per column, and put "
            f"quotes around a cell that holds {quoted(delimiter)}. If the delimiter or the header "
            f"was mistaken, set the option {option('delimiter', None)} or the option "
            f"{option('header_row', None)}."
        )
