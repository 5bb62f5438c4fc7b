"""Parquet files."""

from typing import Any

import numpy as np
import pandas as pd

from trialkit._extras import require
from trialkit.tables import limits
from trialkit.tables.formats.sources import Source
from trialkit.tables.formats.typed import Column, text_of
from trialkit.tables.options import Options
from trialkit.tables.parsing.headers import distinct_names


def read_parquet(source: Source, _: Options) -> list[Column]:
    """The file's columns."""
    arrow = require("pyarrow", extra="files", purpose="Reading a Parquet file")
    parquet = require("pyarrow.parquet", extra="files", purpose="Reading a Parquet file")
    with source.open() as file:
        contents = parquet.ParquetFile(file)
        about = contents.metadata
        limits.check_shape(source, about.num_rows, about.num_columns)
        size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        limits.check_bytes(source, size, limits.MOST_UNPACKED_BYTES, verb="unpacks to")
        strings = (arrow.string(), arrow.large_string())
        words = [field.name for field in contents.schema_arrow if field.type in strings]
        # In nanoseconds, Spark's timestamps for the year 9999 would wrap round to 1816.
        table = parquet.ParquetFile(
            file, read_dictionary=words, coerce_int96_timestamp_unit="us"
        ).read()
    limits.check_bytes(source, _text_bytes(table), limits.MOST_UNPACKED_BYTES, verb="unpacks to")
    if len(set(table.column_names)) < table.num_columns:
        table = table.rename_columns(distinct_names(table.column_names, range(table.num_columns)))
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
                text_of(frame[field.name]) if whole else frame[field.name].astype(float)
            )
    return [Column(str(name), _uncategorized(values)) for name, values in frame.items()]


def _uncategorized(values: "pd.Series[Any]") -> "pd.Series[Any]":
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    return values.astype(object).infer_objects() if is_categorical else values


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
