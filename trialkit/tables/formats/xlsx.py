"""A look inside an .xlsx before calamine reads it.

Calamine takes memory for the whole rectangle that a sheet spans, and ends the process if there
is not enough. It also gives an error cell as a blank, and does not tell number formats.
"""

import functools
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

import attrs

from trialkit.tables import limits
from trialkit.tables.formats.sources import Source

_ZERO_PADDED = re.compile(r"00+")

#: A cell's row and column, from 0.
Place = tuple[int, int]


@attrs.define
class Survey:
    """What calamine does not tell about a sheet."""

    errors: dict[Place, str] = attrs.Factory(dict)
    digits: dict[Place, int] = attrs.Factory(dict)  #: of numbers shown with leading zeros


def check_unpacked_size(source: Source, archive: zipfile.ZipFile) -> None:
    """Refuse a small file that unpacks to a huge one."""
    size = sum(member.file_size for member in archive.infolist())
    most = limits.most_unpacked(source.path.stat().st_size)
    limits.check_bytes(source, size, most, verb="unpacks to")
    # This also finds a part that is larger than the archive declares.
    if damaged := archive.testzip():
        raise zipfile.BadZipFile(f"the part {damaged} is damaged")


class Package:
    """The parts of an .xlsx."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._parts = {name.replace("\\", "/").casefold(): name for name in archive.namelist()}
        targets = {
            link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.get("Target", "")))[1:]
            for link in self._elements("xl/_rels/workbook.xml.rels", "Relationship")
        }
        self._sheets = {
            sheet.get("name"): targets[identifier]
            for sheet in self._elements("xl/workbook.xml", "sheet")
            for key, identifier in sheet.items()
            if key.endswith("}id")
        }

    def _elements(self, part: str, tag: str) -> Iterator[ElementTree.Element]:
        """A part's elements of one kind, each forgotten after its turn."""
        if part.casefold() in self._parts:
            with self._archive.open(self._parts[part.casefold()]) as file:
                for _, element in ElementTree.iterparse(file):
                    if element.tag.endswith(tag) and element.tag.rpartition("}")[2] == tag:
                        yield element
                        element.clear()

    @functools.cached_property
    def _padded_styles(self) -> dict[str | None, int]:
        """The styles that show 7 as 007, with their number of digits."""
        formats = {
            entry.get("numFmtId"): entry.get("formatCode", "")
            for group in self._elements("xl/styles.xml", "numFmts")
            for entry in group
        }
        return {
            str(position): len(code)
            for group in self._elements("xl/styles.xml", "cellXfs")
            for position, style in enumerate(group)
            if _ZERO_PADDED.fullmatch(code := formats.get(style.get("numFmtId"), ""))
        }

    @functools.cached_property
    def _string_lengths(self) -> list[int]:
        strings = self._elements("xl/sharedStrings.xml", "si")
        return [sum(map(len, string.itertext())) for string in strings]

    def _cells(self, sheet: str) -> Iterator[tuple[Place, ElementTree.Element]]:
        """The cells that hold more than a style. One that has no address follows the last."""
        row = -1
        for element in self._elements(self._sheets[sheet], "row"):
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element:
                if address := cell.get("r"):
                    letters = address.rstrip("0123456789")
                    row, column = int(address[len(letters) :]) - 1, _column_position(letters)
                else:
                    column += 1
                if len(cell):
                    yield (row, column), cell

    def extent(self, sheet: str) -> tuple[int, int]:
        """How many rows and columns hold something, counting only up to two of each."""
        rows, columns = set(), set()
        for (row, column), _ in self._cells(sheet):
            rows.add(row)
            columns.add(column)
            if len(rows) > 1 and len(columns) > 1:
                break
        return min(len(rows), 2), min(len(columns), 2)

    def survey(self, sheet: str, source: object) -> Survey:
        """Check a sheet against the limits, and note its errors and zero-padded numbers."""
        survey = Survey()
        rows = columns = characters = 0
        padded = self._padded_styles
        for place, cell in self._cells(sheet):
            if place[0] >= rows or place[1] >= columns:
                rows, columns = max(rows, place[0] + 1), max(columns, place[1] + 1)
                limits.check_shape(source, rows, columns)
            kind, last = cell.get("t"), cell[-1]
            if kind == "s" and last.text:
                characters += self._string_lengths[int(last.text)]
            elif kind == "e":
                survey.errors[place] = cell.findtext("{*}v") or "#ERROR"
            elif kind != "str" and cell[0].tag.endswith("}f") and not cell.findtext("{*}v"):
                survey.errors[place] = "#FORMULA NOT CALCULATED"
            elif padded and cell.get("s") in padded:
                survey.digits[place] = padded[cell.get("s")]
        # A long text is stored once, however many cells show it.
        limits.check_bytes(source, characters, limits.MOST_UNPACKED_BYTES, verb="unpacks to")
        return survey


@functools.cache
def _column_position(letters: str) -> int:
    if not (letters.isascii() and letters.isalpha()):
        raise ValueError(f"{letters!r} is not the address of a column")
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1
