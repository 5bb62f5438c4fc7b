"""One reader for every kind of table."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import attrs
import pandas as pd

from trialkit._labels import quoted
from trialkit.errors import FileError, TrialkitError, TrialkitWarning
from trialkit.tables import limits, typed
from trialkit.tables.annotations import annotate
from trialkit.tables.cells import Grid
from trialkit.tables.columns import typed_frame
from trialkit.tables.decoding import check_file, read_bytes
from trialkit.tables.delimited import Delimited, open_delimited
from trialkit.tables.layout import find_table
from trialkit.tables.missing import Blanker
from trialkit.tables.options import MissingCodes, Options
from trialkit.tables.workbooks import read_sheet


@attrs.frozen
class Format:
    """A kind of file: how it is recognized, and which options apply to it."""

    name: str
    description: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    options: tuple[str, ...]


_MARKUP = (b"<!doctype", b"<html", b"<table", b"<?xml")
_LABELLED = ("encoding", "text", "codes")
_TEXT = Format(
    "delimited",
    "delimited text",
    (),
    (),
    ("encoding", "delimiter", "decimal", "header_row", "text"),
)
BINARY_FORMATS = (
    Format(
        "excel",
        "an Excel workbook",
        (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"),
        (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
        ("sheet", "decimal", "header_row", "text"),
    ),
    Format("parquet", "a Parquet file", (".parquet", ".pq"), (b"PAR1\x15",), ("text",)),
    Format("xport", "a SAS transport file", (".xpt",), (b"HEADER RECORD*******LIB",), _LABELLED),
    Format(
        "sas7bdat", "a SAS data set", (".sas7bdat",), (bytes(12) + b"\xc2\xea\x81`",), _LABELLED
    ),
    Format("dta", "a Stata file", (".dta",), (b"<stata_dta>",), _LABELLED),
    Format("sav", "an SPSS file", (".sav", ".zsav"), (b"$FL2@(#)", b"$FL3@(#)"), _LABELLED),
)


@attrs.frozen
class Table:
    """A file's table, with what it takes to write its cells back."""

    frame: pd.DataFrame  #: indexed by row number
    grid: Grid | None = None  #: of delimited text or a workbook
    delimited: Delimited | None = None


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    text: str | Sequence[str] | None = None,
    codes: str | Sequence[str] | None = None,
    missing_codes: MissingCodes | None = None,
) -> pd.DataFrame:
    """Read a table from CSV, TSV, Excel, Parquet, SAS, Stata or SPSS, as it was saved.

    The format, the encoding, the delimiter, the decimal mark and the header are found from the
    file. Where it leaves one of them open, an error or a warning names the option that settles
    it. An option that does not apply to the file's format is refused.

    Parameters
    ----------
    path
        The file. Formats other than delimited text need the extra `[files]`.
    sheet
        The name of a workbook's sheet. Needed where several hold a table.
    encoding
        Such as "cp1251", for delimited text, SAS, Stata or SPSS.
    delimiter
        One character, or "tab".
    decimal
        "." or ",": the decimal mark of numbers that are stored as text.
    header_row
        The row that names the columns, counting from 1 as a spreadsheet does.
    text
        Columns to keep as text, in which "NA" and "1.10" stay as they are.
    codes
        Columns of a SAS, Stata or SPSS file that keep their codes in place of their value labels.
    missing_codes
        Numbers or words that mean a missing value: `[-99, "UNK"]` for the whole file,
        `{"age": [999]}` by column, or both, as in `[-99, {"age": [999]}]`. A number such as 999
        for the whole file spares the columns that number patients or sites, and those in `text`.

    Returns
    -------
    pandas.DataFrame
        One row per row of data, with a default index. Columns of numbers are numeric, unless that
        would lose a leading zero or a digit. A column with a stray value such as "<5" is text, in
        which the numbers are spelled as Python does; using it as numbers reports the stray.
        So is a column whose decimal mark the file leaves open, which cannot be used at all.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "export.csv")
    ...     _ = path.write_text("Baseline\\n\\nid;region;weight\\n007;NA;61,5\\n008;EU;NA\\n")
    ...     read_table(path)
        id region  weight
    0  007     NA    61.5
    1  008     EU     NaN
    """
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"Expected the name of a file, but got a {type(path).__name__}.")
    options = Options(
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header_row=header_row,
        text=text,
        codes=codes,
        missing_codes=missing_codes,
    )
    return open_table(Path(path), options).frame.reset_index(drop=True)


def open_table(path: Path, options: Options) -> Table:
    """Read a file as `read_table` does, and keep its row numbers and its cells."""
    check_file(path, limits.MOST_FILE_BYTES)
    kind = _recognize(path)
    options.allow_only(kind.options, source=path, kind=kind.description)
    if kind is _TEXT:
        file = open_delimited(path, options)
        grid = find_table(
            file.rows(), header_row=options.header_row, source=path, delimiter=file.delimiter
        )
        return Table(_frame_of(grid, options, path, file.delimiter), grid, file)
    with _explaining_damage(path, kind):
        if kind.name == "parquet":
            return Table(typed.read_parquet(path, options))
        if kind.name != "excel":
            return Table(typed.read_statistical(path, options, reader=kind.name))
        grid, source = read_sheet(path, options)
    return Table(_frame_of(grid, options, source, None), grid)


def _frame_of(grid: Grid, options: Options, source: object, delimiter: str | None) -> pd.DataFrame:
    blanker = Blanker(options, grid.names, source)
    frame = typed_frame(blanker.without_words(grid), options, source=source, delimiter=delimiter)
    return annotate(blanker.without_codes(frame, {}), blanks=blanker.counts)


def _recognize(path: Path) -> Format:
    """Contents count before the name, since exports are often misnamed."""
    start = read_bytes(path, 1024)
    if not start:
        raise FileError(f"{path} is empty. Check that the export is complete.")
    if start.removeprefix(b"\xef\xbb\xbf").lstrip().lower().startswith(_MARKUP):
        raise FileError(
            f"{path} is a web page or XML, not a table. If Excel opens it, save it as .xlsx or CSV."
        )
    by_contents = (kind for kind in BINARY_FORMATS if start.startswith(kind.signatures))
    # Many systems export tab-separated text under the name .xls.
    suffix = path.suffix.lower()
    by_name = (kind for kind in BINARY_FORMATS if suffix in kind.suffixes and suffix != ".xls")
    return next(by_contents, None) or next(by_name, _TEXT)


@contextlib.contextmanager
def _explaining_damage(path: Path, kind: Format) -> Iterator[None]:
    """The libraries raise errors of every kind for a damaged file."""
    try:
        yield
    except (TrialkitError, TrialkitWarning, MemoryError):
        raise
    except Exception as error:
        remedy = "If it is damaged or has a password, export it again without one."
        if "encoding" in kind.options:
            remedy += ' If its text is the cause, name the encoding, as in encoding="cp1252".'
        raise FileError(
            f"Cannot read {path} as {kind.description}: {quoted(str(error))}. {remedy}"
        ) from error
