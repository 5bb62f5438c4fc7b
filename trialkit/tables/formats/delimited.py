"""CSV, TSV and their kin: split into rows of cells, and written back with one more column."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping

import attrs

from trialkit._labels import quoted
from trialkit.errors import FileError, option, warn
from trialkit.tables import limits
from trialkit.tables.formats.sources import Source
from trialkit.tables.options import Options
from trialkit.tables.parsing.cells import QUOTED, Row, untagged
from trialkit.tables.parsing.decoding import NAME_THE_ENCODING, Decoded, decode, marked_if_garbled
from trialkit.tables.writer import csv_cell

# In order of preference: commas also occur within numbers and names.
_DELIMITERS = "\t;|,"
# Whole lines, a stretch at a time, since a StringIO takes four bytes for each character.
_LINES = re.compile(r"(?s:.{1,65536})[^\r\n]*+(?:\r\n?|\n)?")
_DECLARATION = re.compile(r'"?sep=([^\w\r\n"])"?[,;\t]*(?:\r\n?|\n)', re.IGNORECASE)
_END_OF_FILE = "\x1a"  # as DOS marked it
_ROWS_SAMPLED = 100
_CHARACTERS_SAMPLED = 10_000_000


def _lines(text: str) -> Iterator[str]:
    """Unlike `str.splitlines`, this breaks only where a spreadsheet does."""
    stretches = (io.StringIO(found[0], newline="") for found in _LINES.finditer(text))
    return itertools.chain.from_iterable(stretches)


@attrs.frozen
class Delimited:
    """A file of delimited text."""

    source: Source
    decoded: Decoded
    delimiter: str

    def rows(self) -> Iterator[Row]:
        """Each row's cells, with those that stood in quotes tagged."""
        declared = _DECLARATION.match(self.decoded.text)
        for number, cells, lines in self._records():
            if self.decoded.garbled:
                cells = list(map(marked_if_garbled, cells))
            if lines > 1:
                self._check_line_breaks(number, cells)
            if number > 1 or not declared:
                yield number, cells

    def _records(self) -> Iterator[tuple[int, list[str], int]]:
        """Each row's number, its cells and how many lines it takes."""
        text = untagged(self.decoded.text).rstrip(_END_OF_FILE)
        text = text.replace("\ufeff", " ")  # left within files that were joined
        if '"' in text:
            # The csv module does not tell which cells were in quotes.
            start = rf"(?<![^{re.escape(self.delimiter)}\r\n])"
            padding = "" if self.delimiter == " " else " *+"
            text = re.sub(
                rf'{start}{padding}"((?:[^"]++|"")*+)"{padding}',
                lambda found: f'"{QUOTED}{found[1]}"',
                text,
            )
        reader = csv.reader(
            _lines(text), delimiter=self.delimiter, skipinitialspace=True, strict=True
        )
        number = lines_read = 0
        try:
            for number, cells in enumerate(reader, start=1):
                yield number, cells, reader.line_num - lines_read
                lines_read = reader.line_num
        except csv.Error as error:
            raise FileError(
                f"Row {number + 1} of {self.source} has a quotation mark that is not closed at the "
                f"end of its cell, or a cell of over {csv.field_size_limit():,} characters. "
                'Close the quotes, and write a quotation mark within them as "". If spaces '
                f"separate the cells, pass {option('delimiter', ' ')}."
            ) from error

    def _check_line_breaks(self, number: int, cells: list[str]) -> None:
        """Two stray quotation marks in one column make one cell of all the rows between them."""
        for cell in cells:
            breaks = len(list(_lines(cell + "."))) - 1
            if breaks and cell.count(self.delimiter) == breaks * (len(cells) - 1) > 0:
                warn(
                    f"A quoted cell in row {number} of {self.source} runs over {breaks + 1} lines "
                    f"that look like rows: {quoted(cell.lstrip(QUOTED))}. They were read as one "
                    "row. If they are separate patients, delete the stray quotation marks."
                )

    def with_column(self, added: Mapping[int, object]) -> bytes:
        """The file as it was, with one more cell at the end of each row numbered in `added`."""
        shapes = [(number, len(cells), lines) for number, cells, lines in self._records()]
        width = max(length for number, length, _ in shapes if number in added)
        lines = _lines(self.decoded.text.rstrip(_END_OF_FILE))
        parts = []
        for number, length, count in shapes:
            record = "".join(itertools.islice(lines, count))
            if number in added:
                cells = record.rstrip("\r\n")
                cell = csv_cell(added[number], delimiter=self.delimiter)
                record = cells + self.delimiter * (width - length + 1) + cell + record[len(cells) :]
            parts.append(record)
        if self.decoded.garbled and not all(str(cell).isascii() for cell in added.values()):
            raise FileError(
                f"The new column cannot be written in the unknown encoding of {self.source}. "
                "Name it with --encoding, or save that file as UTF-8."
            )
        try:
            text = "".join(parts)
            return self.decoded.mark + text.encode(self.decoded.encoding, "surrogateescape")
        except UnicodeEncodeError as error:
            raise FileError(
                f"{quoted(error.object[error.start : error.end])} cannot be written in "
                f"{self.decoded.encoding}, the encoding of {self.source}. Save that file as UTF-8."
            ) from error


def open_delimited(source: Source, options: Options) -> Delimited:
    """Decode a file and find its delimiter."""
    decoded = decode(
        source.read(),
        source=source,
        encoding=options.encoding,
        remedy=NAME_THE_ENCODING,
        in_part=True,
    )
    text = decoded.text
    declared = _DECLARATION.match(text)
    delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(text))
    # Counting is far quicker than parsing, so a huge table is refused at once.
    lines = max(text.count("\n"), text.count("\r"), 1)
    limits.check_shape(source, lines - 1, text.count(delimiter) // (lines + 1))
    return Delimited(source, decoded, delimiter)


def _find_delimiter(text: str) -> str:
    """The delimiter that gives the most rows one number of cells."""
    lines = filter(str.strip, _lines(text[:_CHARACTERS_SAMPLED]))
    sample = list(itertools.islice(lines, _ROWS_SAMPLED))

    def agreement(delimiter: str) -> int:
        lengths: list[int] = []
        # The wrong delimiter may open a quote that never closes; the rows before it still count.
        with contextlib.suppress(csv.Error):
            lengths.extend(map(len, csv.reader(sample, delimiter=delimiter, skipinitialspace=True)))
        rows = max(Counter(length for length in lengths if length > 1).values(), default=0)
        return rows if rows > 1 or lengths[:1] > [1] else 0

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else ","
