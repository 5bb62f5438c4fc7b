"""Excel workbooks: one sheet, as rows of cells."""

import contextlib
import datetime
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from trialkit._extras import require
from trialkit._labels import label_text, listing, quoted
from trialkit.errors import FileError, option, warn
from trialkit.tables.formats import xlsx
from trialkit.tables.formats.sources import Source
from trialkit.tables.options import Options
from trialkit.tables.parsing.cells import DATE, NUMBER, Grid, Row, untagged
from trialkit.tables.parsing.layout import find_table


def read_sheet(file: Source, options: Options) -> tuple[Grid, str]:
    """The table of one sheet, and how messages name that sheet."""
    calamine = require("python_calamine", extra="files", purpose="Reading an Excel workbook")
    with contextlib.ExitStack() as stack:
        opened = stack.enter_context(file.open())
        package = None
        if opened.read(2) == b"PK":
            archive = stack.enter_context(zipfile.ZipFile(opened))
            xlsx.check_unpacked_size(file, archive)
            package = xlsx.Package(archive)
        opened.seek(0)
        book = stack.enter_context(calamine.CalamineWorkbook.from_filelike(opened))

        def extent(name: str) -> tuple[int, int]:
            if package:
                return package.extent(name)
            sheet = book.get_sheet_by_name(name)
            return sheet.height, sheet.width

        sheets = [
            sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        if options.sheet is None:
            visible = calamine.SheetVisibleEnum.Visible
            name = _only_table([s.name for s in sheets if s.visible == visible], extent, file)
        else:
            name = options.sheet_among([sheet.name for sheet in sheets], file, noun="sheet")
        source = f"{file} (sheet {quoted(name)})" if len(sheets) > 1 else str(file)
        survey = package.survey(name, source) if package else xlsx.Survey()
        values = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    grid = find_table(
        _rows(values, survey), header_row=options.header_row, source=source, delimiter=None
    )
    if package is None and any("" in row for row in grid.rows()):
        warn(
            f"{source} has blank cells, and in the old .xls format an error such as #DIV/0! "
            "reads as a blank too. Save the workbook as .xlsx to have errors reported."
        )
    return grid, source


def _only_table(names: list[str], extent: Callable[[str], tuple[int, int]], file: Source) -> str:
    """The one sheet that holds a table, as opposed to nothing or a column of notes."""
    sizes = {name: min(extent(name)) for name in names}
    tables = [name for name in names if sizes[name] > 1] or [name for name in names if sizes[name]]
    if not tables:
        raise FileError(f"{file} is empty. Check that the export is complete.")
    if len(tables) > 1:
        raise FileError(
            f"{file} has data in the sheets {listing(tables)}. "
            f"Choose one, as in {option('sheet', tables[0])}."
        )
    return tables[0]


def _rows(values: list[list[Any]], survey: xlsx.Survey) -> Iterator[Row]:
    for (row, column), digits in survey.digits.items():
        value = values[row][column] if row < len(values) and column < len(values[row]) else ""
        if isinstance(value, float) and value.is_integer() and value >= 0:
            values[row][column] = f"{int(value):0{digits}}"
    for (row, column), error in survey.errors.items():
        values.extend([] for _ in range(len(values), row + 1))
        values[row].extend([""] * (column + 1 - len(values[row])))
        values[row][column] = error
    for number, row_values in enumerate(values, start=1):
        yield number, list(map(_cell, row_values))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return NUMBER + (str(int(value)) if value.is_integer() else repr(value))
    if isinstance(value, str):
        return value if value.isascii() and "\0" not in value else untagged(value)
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.date):
        return DATE + str(value)
    return NUMBER + label_text(value) if isinstance(value, int) else str(value)
