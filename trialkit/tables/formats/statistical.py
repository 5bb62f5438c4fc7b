"""SAS, Stata and SPSS files."""

import mmap
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from trialkit._extras import require
from trialkit._labels import quoted
from trialkit.errors import FileError, muted
from trialkit.tables import limits
from trialkit.tables.formats.dates import DAY, as_dates, as_times
from trialkit.tables.formats.sources import Source
from trialkit.tables.formats.typed import Column
from trialkit.tables.options import Options
from trialkit.tables.parsing.decoding import decode_each

_XPORT_RECORD = 80
_XPORT_MEMBER = b"HEADER RECORD*******MEMB"
_RENAMED = re.compile(r"(.+)_duplicated[0-9]+")  # by pyreadstat
_WIDTH = r"[0-9]*\.?[0-9]*"
_ISO = "(?:IS|E|B)8601"
#: Display formats, the day from which they count (None for a time), and their unit in seconds.
_SAS_CLOCKS = (
    (f"(?:DATE|WEEKDAT[EX]|(?:MMDDYY|DDMMYY|YYMMDD)[BCDNPS]?|{_ISO}DA){_WIDTH}", "1960-01-01", DAY),
    (f"(?:DATETIME|DATEAMPM|MDYAMPM|DTDATE|{_ISO}D[TN]){_WIDTH}", "1960-01-01", 1),
    (f"(?:TIME|TIMEAMPM|HHMM|TOD|{_ISO}TM){_WIDTH}", None, 1),
)
_CLOCKS: dict[str, tuple[tuple[str, str | None, float], ...]] = {
    "xport": _SAS_CLOCKS,
    "sas7bdat": _SAS_CLOCKS,
    "sav": (
        (f"(?:[AEJS]?DATE|DATETIME|YMDHMS){_WIDTH}", "1582-10-14", 1),
        (f"D?TIME{_WIDTH}", None, 1),
    ),
    "dta": (
        ("%d|%td(?:D_m_Y|CCYY-NN-DD)?", "1960-01-01", DAY),
        ("%t[cC]", "1960-01-01", 0.001),
        ("%tcHH:MM(?::SS)?", None, 0.001),
    ),
}


def read_statistical(source: Source, options: Options, *, reader: str) -> list[Column]:
    """The file's columns. `reader` is pyreadstat's name for its format."""
    readstat = require("pyreadstat", extra="files", purpose="Reading a SAS, Stata or SPSS file")
    with source.on_disk() as path:
        if reader == "xport":
            _check_transport(path, source)
        try:
            encoding = options.encoding and _iconv_name(options.encoding)
            return _read(readstat, reader, path, source, encoding)
        except (UnicodeError, readstat.ReadstatError) as error:
            if options.encoding or not _is_about_text(error):
                raise
        # Latin-1 keeps every byte, so that each text can be decoded on its own.
        return _decoded(_read(readstat, reader, path, source, "ISO-8859-1"), source)


def _is_about_text(error: Exception) -> bool:
    return isinstance(error, UnicodeError) or "encoding" in str(error)


def _read(
    readstat: Any, reader: str, path: Path, source: Source, encoding: str | None
) -> list[Column]:
    read = getattr(readstat, f"read_{reader}")
    with muted(UserWarning):  # of repeated names
        _, about = read(str(path), metadataonly=True, encoding=encoding)
        limits.check_shape(source, about.number_rows or 0, about.number_columns)
        # Not every format states its number of rows.
        most_rows = min(limits.MOST_ROWS, limits.MOST_CELLS // max(about.number_columns, 1))
        # pyreadstat gives user-defined and special missing values as NaN. Its own conversion of
        # dates gives up on the whole file for one that is out of range.
        frame, about = read(
            str(path), encoding=encoding, disable_datetime_conversion=True, row_limit=most_rows + 1
        )
    limits.check_shape(source, *frame.shape)
    formats, labels = about.original_variable_types, about.variable_value_labels
    if reader in ("xport", "sas7bdat"):
        labels = _catalog_labels(readstat, source, formats, encoding)
    return [
        Column(
            found[1] if (found := _RENAMED.fullmatch(name)) and found[1] in frame else name,
            _with_dates(values, formats.get(name) or "", reader),
            label=about.column_names_to_labels.get(name),
            value_labels=labels.get(name, {}),
        )
        for name, values in frame.items()
    ]


def _with_dates(values: "pd.Series[Any]", shown_as: str, reader: str) -> "pd.Series[Any]":
    for pattern, since, unit in _CLOCKS[reader]:
        if re.fullmatch(pattern, shown_as) and not pd.api.types.is_string_dtype(values):
            return (
                as_dates(values, since=since, unit=unit) if since else as_times(values, unit=unit)
            )
    return values


def _decoded(columns: list[Column], source: Source) -> list[Column]:
    """Columns that were read as Latin-1, with their texts as they were meant."""

    def texts(column: Column) -> Iterator[Any]:
        yield from (column.name, column.label, *column.value_labels, *column.value_labels.values())
        yield from column.values.unique() if column.values.dtype.kind == "O" else ()

    raws = {it.encode("latin-1") for column in columns for it in texts(column) if type(it) is str}
    meant = {raw.decode("latin-1"): text for raw, text in decode_each(raws, None, source).items()}

    def right(value: Any) -> Any:
        return meant.get(value, value)

    return [
        Column(
            right(column.name),
            column.values.map(right) if column.values.dtype.kind == "O" else column.values,
            label=right(column.label),
            value_labels={right(code): right(text) for code, text in column.value_labels.items()},
        )
        for column in columns
    ]


def _iconv_name(encoding: str) -> str:
    return encoding.replace("iso8859", "iso-8859").replace("_", "-").upper()


def _catalog_labels(
    readstat: Any, source: Source, formats: Mapping[str, str | None], encoding: str | None
) -> dict[str, Any]:
    """SAS keeps value labels in a file of their own, under the names of the columns' formats."""
    path = source.path.with_name(Path(source.name).name)
    candidates = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    catalog = next((candidate for candidate in candidates if candidate.is_file()), None)
    if catalog is None:
        return {}
    try:
        listed = readstat.read_sas7bcat(str(catalog), encoding=encoding)[1].value_labels
    except readstat.ReadstatError as error:
        if _is_about_text(error):
            raise
        raise FileError(
            f"Cannot read the value labels of {source} from {catalog}: {quoted(str(error))}. "
            "Move that file elsewhere to read the codes without labels."
        ) from error

    def without_width(name: str | None) -> str:
        return (name or "").rstrip("0123456789.").upper()

    by_format = {without_width(name): labels for name, labels in listed.items()}
    return {column: by_format.get(without_width(name), {}) for column, name in formats.items()}


def _check_transport(path: Path, source: Source) -> None:
    """A transport file states no number of rows, so whatever follows would be read as rows."""
    if path.stat().st_size % _XPORT_RECORD:
        raise FileError(f"{source} is cut short or damaged. Export or copy it again.")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data.find(_XPORT_MEMBER) != data.rfind(_XPORT_MEMBER):
            raise FileError(
                f"{source} holds several data sets. Export the one that is needed alone."
            )
