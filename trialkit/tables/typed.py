"""Files whose columns already have types: Parquet, SAS, Stata and SPSS."""

import mmap
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from trialkit._extras import require
from trialkit._labels import label_key, label_text, listing, quoted
from trialkit.errors import FileError, SpecificationError, warn
from trialkit.tables import headers, limits
from trialkit.tables.annotations import annotate, title
from trialkit.tables.columns import number_array, text_array
from trialkit.tables.missing import Blanker
from trialkit.tables.options import Options

#: For each column, the label of each code.
ValueLabels = Mapping[str, Mapping[Any, str]]

_XPORT_RECORD = 80
_XPORT_MEMBER = b"HEADER RECORD*******MEMB"


def read_parquet(path: Path, options: Options) -> pd.DataFrame:
    """A Parquet file, indexed by row number."""
    arrow = require("pyarrow", extra="files", purpose="Reading a Parquet file")
    parquet = require("pyarrow.parquet", extra="files", purpose="Reading a Parquet file")
    with path.open("rb") as file:
        contents = parquet.ParquetFile(file)
        about = contents.metadata
        limits.check_shape(path, about.num_rows, about.num_columns)
        size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        limits.check_bytes(path, size, limits.MOST_UNPACKED_BYTES, verb="unpacks to")
        strings = (arrow.string(), arrow.large_string())
        words = [field.name for field in contents.schema_arrow if field.type in strings]
        table = parquet.ParquetFile(file, read_dictionary=words).read()
    limits.check_bytes(path, _text_bytes(table), limits.MOST_UNPACKED_BYTES, verb="unpacks to")
    headers.check_names(table.column_names, range(table.num_columns), path)
    # As floats, whole numbers with gaps would lose the last digits of a long ID.
    exact = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    frame = table.to_pandas(date_as_object=False, types_mapper=exact.get)
    # pandas stores its index apart, and that is often the patient's ID.
    is_data = any(frame.index.names) or frame.index.dtype.kind not in "iu"
    if is_data and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()
    for field in table.schema:
        if arrow.types.is_decimal(field.type) and field.name in frame:
            whole = field.type.scale == 0 and frame[field.name].dropna().abs().ge(2**53).any()
            frame[field.name] = (
                _as_text(frame[field.name]) if whole else frame[field.name].astype(float)
            )
    return _finish(frame, {}, {}, options, path)


def _text_bytes(table: Any) -> int:
    """The size of a table's text in full. Parquet stores a text once, however often it occurs."""
    return sum(
        len(text) * count
        for column in table.columns
        for chunk in column.chunks
        if hasattr(chunk, "dictionary")
        for text, count in _uses(chunk)
        if isinstance(text, str)
    )


def _uses(chunk: Any) -> "zip[tuple[Any, int]]":
    counts = np.bincount(chunk.indices.drop_null(), minlength=len(chunk.dictionary))
    return zip(chunk.dictionary.to_pylist(), counts.tolist(), strict=True)


def read_statistical(path: Path, options: Options, *, reader: str) -> pd.DataFrame:
    """A SAS, Stata or SPSS file, indexed by row number. `reader` is pyreadstat's name for it."""
    readstat = require("pyreadstat", extra="files", purpose="Reading a SAS, Stata or SPSS file")
    if reader == "xport":
        _check_transport(path)
    read = getattr(readstat, f"read_{reader}")
    encoding = options.encoding and _iconv_name(options.encoding)
    _, about = read(str(path), metadataonly=True, encoding=encoding)
    limits.check_shape(path, about.number_rows or 0, about.number_columns)
    # Not every format states its number of rows.
    most_rows = min(limits.MOST_ROWS, limits.MOST_CELLS // max(about.number_columns, 1))
    # By default pyreadstat gives user-defined and special missing values as NaN.
    frame, about = read(
        str(path), encoding=encoding, dates_as_pandas_datetime=True, row_limit=most_rows + 1
    )
    limits.check_shape(path, *frame.shape)
    labels = about.variable_value_labels
    if reader in ("xport", "sas7bdat"):
        labels = _catalog_labels(readstat, path, about.original_variable_types, encoding)
    titles = {name: title(name, text) for name, text in about.column_names_to_labels.items()}
    return _finish(frame, labels, titles, options, path)


def _iconv_name(encoding: str) -> str:
    return encoding.replace("iso8859", "iso-8859").replace("_", "-").upper()


def _catalog_labels(
    readstat: Any, path: Path, formats: Mapping[str, str | None], encoding: str | None
) -> ValueLabels:
    """SAS keeps value labels in a file of their own, under the names of the columns' formats."""
    candidates = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    catalog = next((candidate for candidate in candidates if candidate.is_file()), None)
    if catalog is None:
        return {}
    try:
        listed = readstat.read_sas7bcat(str(catalog), encoding=encoding)[1].value_labels
    except (readstat.ReadstatError, UnicodeError) as error:
        raise FileError(
            f"Cannot read the value labels of {path} from {catalog}: {quoted(str(error))}. "
            "Move that file elsewhere to read the codes without labels."
        ) from error

    def without_width(name: str | None) -> str:
        return (name or "").rstrip("0123456789.").upper()

    by_format = {without_width(name): labels for name, labels in listed.items()}
    return {column: by_format.get(without_width(name), {}) for column, name in formats.items()}


def _check_transport(path: Path) -> None:
    """A transport file states no number of rows, so whatever follows would be read as rows."""
    if path.stat().st_size % _XPORT_RECORD:
        raise FileError(f"{path} is cut short or damaged. Export or copy it again.")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data.find(_XPORT_MEMBER) != data.rfind(_XPORT_MEMBER):
            raise FileError(f"{path} holds several data sets. Export the one that is needed alone.")


def _finish(
    frame: pd.DataFrame,
    labels: ValueLabels,
    titles: Mapping[str, str | None],
    options: Options,
    path: Path,
) -> pd.DataFrame:
    if frame.empty:
        raise FileError(f"{path} has no rows of data. Check that the export is complete.")
    names = [headers.column_name(str(name), at) for at, name in enumerate(frame.columns)]
    headers.check_names(names, range(len(names)), path)
    as_text, as_codes = options.columns_in("text", names), options.columns_in("codes", names)
    if unlabelled := [name for name in names if name in as_codes and not labels.get(name)]:
        raise SpecificationError(
            f"The option codes names {listing(unlabelled)}, which has no value labels in {path}. "
            "Leave it out."
        )
    values, partly_labelled = {}, []
    blanker = Blanker(options, names, path)
    columns = (column for _, column in frame.reset_index(drop=True).items())
    frame = pd.DataFrame(dict(zip(names, map(_tidy, columns), strict=True)))
    frame = blanker.without_codes(frame, labels)
    for name in names:
        column = frame[name]
        known = {} if name in as_codes else labels.get(name, {})
        present = column.dropna().unique().tolist() if known else []
        used = {code: known[code].strip() for code in present if known.get(code, "").strip()}
        is_number = column.dtype.kind in "iuf"
        if used and (len(used) == len(present) or name in as_text or not is_number):
            values[name] = _as_text(column.map(_distinct_labels(present, used)))
            continue
        if used:
            code, label = max(used.items())
            partly_labelled.append(f"{quoted(name)} ({quoted(code)} is {quoted(label)})")
        values[name] = _as_text(column) if name in as_text else column
    if partly_labelled:
        warn(
            f"In {path}, only some values have labels in {listing(partly_labelled, quote=False)}, "
            "so all were kept as numbers. If such a code means a missing value, declare it "
            "missing in the file. Otherwise list the column in the option codes to keep the "
            "numbers, or in the option text to use the labels."
        )
    frame = pd.DataFrame(values).set_axis(pd.RangeIndex(1, len(frame) + 1))
    return annotate(frame, titles=titles, blanks=blanker.counts)


def _distinct_labels(codes: list[Any], labels: Mapping[Any, str]) -> dict[Any, str]:
    """A label for every code. Codes that share a label stay apart."""
    texts = {code: labels.get(code, label_text(code)) for code in codes}
    uses = Counter(map(label_key, texts.values()))
    return {
        code: text if uses[label_key(text)] == 1 else f"{text} ({label_text(code)})"
        for code, text in texts.items()
    }


def _as_text(column: "pd.Series[Any]") -> Any:
    pairs = zip(column.astype(object), column.isna(), strict=True)
    return text_array([None if gap else label_text(value) or None for value, gap in pairs])


def _tidy(column: "pd.Series[Any]") -> Any:
    """A column in the type that it would have in a CSV file."""
    if column.dtype.kind in "iuf":
        numbers = column.to_numpy(dtype=float, na_value=float("nan"))
        too_long = column.dtype.kind != "f" and (abs(numbers) >= 2**53).any()
        return _as_text(column) if too_long else number_array(numbers)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _tidy(column.astype(object).infer_objects())
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "boolean" and column.dtype == object:
        return column.astype("boolean")
    if kind in ("integer", "floating", "mixed-integer-float"):
        return _tidy(pd.to_numeric(column))
    return _as_text(column) if kind == "string" else column
