"""CDISC Dataset-JSON: versions 1.0 and 1.1, whole or a row to a line (NDJSON)."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from trialkit._labels import counted, label_text, quoted
from trialkit.errors import FileError
from trialkit.tables import limits
from trialkit.tables.formats.sources import Source
from trialkit.tables.formats.typed import Column, chosen_table
from trialkit.tables.options import Options
from trialkit.tables.parsing.cells import means_missing
from trialkit.tables.parsing.columns import text_array
from trialkit.tables.parsing.decoding import NAME_THE_ENCODING, decode, marked_if_garbled
from trialkit.tables.parsing.numerals import parse_numeral
from trialkit.tables.parsing.words import NOT_ONE_VALUE

_SPACE = re.compile(r"\s*")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:T\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_ROW_COUNTER = "ITEMGROUPDATASEQ"  # version 1.0 puts this before the data's own columns


def read_dataset_json(source: Source, options: Options) -> list[Column]:
    """The columns of the file's data set."""
    first, *lines = _documents(source, options)
    sets = _data_sets(first)
    if not sets:
        raise FileError(
            f"{source} is JSON, but not CDISC Dataset-JSON, the only kind that trialkit reads. "
            "Export the table as CSV."
        )
    data = sets[chosen_table(list(sets), options, source)]
    about = data.get("columns") or data["items"]
    rows = (data.get("rows") or data.get("itemData") or []) + lines
    limits.check_shape(source, len(rows), len(about))
    if label_text(data.get("records", len(rows))) != str(len(rows)):
        raise FileError(
            f"{source} declares {quoted(data['records'])} records, but holds {len(rows):,}. "
            "It may be cut short or edited: export it again."
        )
    for number, row in enumerate(rows, start=1):
        if not isinstance(row, list) or len(row) != len(about):
            raise FileError(
                f"Row {number} of {source} is not a list of {counted(len(about), 'value')}, one "
                "for each column. Export it again."
            )
    return [
        Column(_text(it["name"]), _values(list(values), it), label=_text(it.get("label") or ""))
        for it, values in zip(about, zip(*rows, strict=True), strict=False)
        if it["name"] != _ROW_COUNTER
    ]


def _documents(source: Source, options: Options) -> list[Any]:
    """The JSON values of a file, one after the other."""
    text = decode(
        source.read(),
        source=source,
        remedy=NAME_THE_ENCODING,
        encoding=options.encoding,
        in_part=True,
    ).text.rstrip()
    documents, decoder, at = [], json.JSONDecoder(), 0
    while at < len(text):
        space = _SPACE.match(text, at)
        try:
            document, at = decoder.raw_decode(text, space.end() if space else at)
        except json.JSONDecodeError as error:
            raise FileError(
                f"{source} is cut short or is not valid JSON: {error.msg}, at line "
                f"{error.lineno:,}, column {error.colno:,}. Export it again."
            ) from error
        documents.append(document)
    return documents


def _data_sets(document: Any) -> dict[str, dict[str, Any]]:
    """By name. Version 1.1 has one at the top, and 1.0 any number further down."""
    if not isinstance(document, dict):
        return {}
    if "columns" in document and document.keys() & {"datasetJSONVersion", "itemGroupOID"}:
        return {str(document.get("name", "")): document}
    return {
        str(group.get("name", identifier)): group
        for part in ("clinicalData", "referenceData")
        for identifier, group in document.get(part, {}).get("itemGroupData", {}).items()
    }


def _values(values: list[Any], about: dict[str, Any]) -> "pd.Series[Any]":
    kind = about.get("dataType", about.get("type"))
    if kind in ("decimal", "integer", "float", "double"):
        values = [_number(value) if isinstance(value, str) else value for value in values]
    found = set(map(type, values)) - {type(None)}
    if found == {bool}:
        return pd.Series(values, dtype="boolean" if None in values else bool)
    # As floats, the longest IDs would lose their last digits.
    if found <= {int, float} and not any(type(it) is int and abs(it) >= 2**53 for it in values):
        return pd.Series(values, dtype=float)
    texts = [None if value is None else _text(value) or None for value in values]
    if kind in ("date", "datetime") and about.get("targetDataType") == "integer":
        try:
            if all(_ISO_DATE.fullmatch(text) for text in texts if text):
                return pd.Series(np.array([text or "NaT" for text in texts], "datetime64[us]"))
        except ValueError:
            pass  # a day that no calendar has stays as it is written
    column: pd.Series[Any] = text_array(texts)
    return column


def _number(text: str) -> int | float | str | None:
    """Decimals travel as text, with a point and perhaps commas between thousands."""
    if means_missing(text.strip()):
        return None
    numeral = parse_numeral(text.strip())
    if not (numeral and numeral.with_point):
        return text
    return (int if numeral.with_point.isdigit() else float)(numeral.with_point)


def _text(value: Any) -> str:
    if isinstance(value, list | dict):
        return json.dumps(value) + NOT_ONE_VALUE
    return marked_if_garbled(label_text(value))
