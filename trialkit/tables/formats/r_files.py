"""R's .rds and .RData files.

The library rdata parses them. Its own conversion to pandas loses labels and dates, and fails
on the whole file for one object that it does not know, so the one frame is converted here.
"""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from trialkit._extras import require
from trialkit._labels import label_text
from trialkit.errors import FileError
from trialkit.tables import limits
from trialkit.tables.formats.dates import DAY, as_dates
from trialkit.tables.formats.sources import Source
from trialkit.tables.formats.typed import Column, chosen_table
from trialkit.tables.options import Options
from trialkit.tables.parsing.columns import text_array
from trialkit.tables.parsing.decoding import decode_each
from trialkit.tables.parsing.words import NOT_ONE_VALUE

# The flags with which R marks the encoding of a string.
_LATIN1, _UTF8 = 1 << 2, 1 << 3
# How a string begins in R's usual, binary form: ASCII, UTF-8, Latin-1 and NA.
_STRING_STARTS = (b"\0\4\0\t", b"\0\0\x80\t", b"\0\0\x40\t", b"\0\0\0\t\xff\xff\xff\xff")
_ATOMIC = ("LGL", "INT", "REAL", "STR")
_ALONE = "In R, save the table alone, as in saveRDS(as.data.frame(x), 'x.rds')."


class _Object:
    """An R object, with its attributes by name."""

    def __init__(self, node: Any) -> None:
        node = node.referenced_object or node
        self.kind: str = node.info.type.name
        self.value: Any = node.value
        self._compact: str | None = None
        attributes = node.attributes
        if self.kind == "ALTREP":
            about, state, attributes = node.value
            self._compact, self.value = _symbol(about.value[0]), state.value
            if self._compact.startswith("wrap_"):
                inner = _Object(self.value[0])
                self.kind, self.value, self._compact = inner.kind, inner.value, inner._compact
            else:
                kinds = {"compact_intseq": "INT", "compact_realseq": "REAL"}
                self.kind = (kinds | {"deferred_string": "STR"}).get(self._compact, self.kind)
        self._attributes = dict(_pairs(attributes))

    def __bool__(self) -> bool:
        return self.kind in (*_ATOMIC, "VEC") and len(self) > 0

    def __len__(self) -> int:
        if self._compact == "deferred_string":
            return len(_Object(self.value[0]))
        return int(self.value[0]) if self._compact else len(self.value)

    def get(self, name: str) -> "_Object | None":
        return _Object(self._attributes[name]) if name in self._attributes else None

    def has_class(self, name: str) -> bool:
        classes = self.get("class")
        return classes is not None and (name.encode(), 0) in classes.strings(flags=0)

    def numbers(self) -> Any:
        """As floats, with NaN for NA."""
        if self._compact:
            count, start, step = self.value
            return start + step * np.arange(int(count), dtype=float)
        return np.ma.filled(self.value.astype(float), np.nan)

    def strings(self, flags: int = _LATIN1 | _UTF8) -> list[tuple[bytes | None, int]]:
        """The bytes of each string, or None for NA, with the flag of their encoding."""
        if self.kind != "STR":
            return []
        if self._compact:
            numbers = _Object(self.value[0]).numbers().tolist()
            return [(f"{it:.15g}".encode() if it == it else None, 0) for it in numbers]
        return [(it.value, it.info.gp & flags) for it in self.value]


def _symbol(node: Any) -> str:
    return str((node.referenced_object or node).value.value.decode(errors="replace"))


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The names and values of a pairlist."""
    while node is not None and node.info.type.name == "LIST":
        yield _symbol(node.tag), node.value[0]
        node = node.value[1]


def read_r(source: Source, options: Options) -> list[Column]:
    """The columns of the file's data frame."""
    parser = require("rdata.parser", extra="files", purpose="Reading an R file")
    data = source.read()
    if sum(map(data.count, _STRING_STARTS)) > limits.MOST_R_TEXTS:
        raise FileError(
            f"{source} has over {limits.MOST_R_TEXTS:,} cells of text, the limit for an R file. "
            "Save only the rows and columns that are needed, or save it as Parquet."
        )
    is_workspace = data.startswith(b"RD")
    try:
        # Unexpanded, a sequence such as 1:1e9 takes no memory.
        parsed = parser.parse_file(
            io.BytesIO(data), expand_altrep=False, extension=".rda" if is_workspace else ".rds"
        )
    except (NotImplementedError, RecursionError) as error:
        raise FileError(
            f"{source} holds R objects that trialkit cannot read ({error}). {_ALONE}"
        ) from error
    objects = dict(_pairs(parsed.object)) if is_workspace else {"": parsed.object}
    frames = dict(pair for name, it in objects.items() for pair in _frames(name, _Object(it)))
    if not frames:
        raise FileError(f"{source} holds no data frame. {_ALONE}")
    frame = frames[chosen_table(list(frames), options, source)]
    return _Frame(frame, options.encoding or parsed.extra.encoding, source).columns()


def _frames(name: str, found: _Object) -> Iterator[tuple[str, _Object]]:
    """An object if it is a data frame, or the data frames of a plain list."""
    if found.has_class("data.frame"):
        yield name, found
    elif found.kind == "VEC" and found.get("class") is None:
        names = found.get("names")
        keys = [key or b"" for key, _ in names.strings()] if names else [b""] * len(found)
        for at, (key, item) in enumerate(zip(keys, map(_Object, found.value), strict=True)):
            if item.has_class("data.frame"):
                yield f"{name}.{key.decode(errors='replace') or at + 1}".removeprefix("."), item


class _Frame:
    """A data frame, a tibble or a data.table."""

    def __init__(self, frame: _Object, encoding: str | None, source: Source) -> None:
        self._frame = frame
        self._vectors = [_Object(node) for node in frame.value]
        self._row_names = frame.get("row.names")
        self._rows = len(self._row_names or ())
        if self._row_names and self._row_names.kind != "STR" and self._rows == 2:
            first, second = self._row_names.numbers()
            self._rows = int(abs(second)) if np.isnan(first) else 2  # R's short form of 1:n
        limits.check_shape(source, self._rows, len(self._vectors))
        strings = {it for part in self._parts() for it in part.strings() if it[0] is not None}
        self._decoded: dict[tuple[bytes | None, int], str] = {}
        for flag, known in ((0, encoding), (_LATIN1, "cp1252"), (_UTF8, "utf-8")):
            texts = decode_each([it for it, mark in strings if it and mark == flag], known, source)
            self._decoded |= {(raw, flag): text.strip() for raw, text in texts.items()}

    def _parts(self) -> Iterator[_Object]:
        """Every vector whose text may be needed."""
        parts = [self._frame.get(name) for name in ("names", "row.names", "variable.labels")]
        parts.append(self._frame.get("var.labels"))
        for vector in filter(self._is_plain, self._vectors):
            parts += [vector, *map(vector.get, ("levels", "label", "tzone", "na_values"))]
            if labels := vector.get("labels"):
                parts += [labels, labels.get("names")]
            parts += _units(vector)
        return filter(None, parts)

    def _is_plain(self, vector: _Object) -> bool:
        return vector.kind in _ATOMIC and len(vector) == self._rows

    def _texts(self, vector: _Object | None) -> list[str | None]:
        return [self._decoded.get(it) or None for it in vector.strings()] if vector else []

    def _plain(self, vector: _Object | None) -> list[Any]:
        if vector is None or vector.kind not in _ATOMIC:
            return []
        return self._texts(vector) if vector.kind == "STR" else list(vector.numbers().tolist())

    def columns(self) -> list[Column]:
        names = self._texts(self._frame.get("names"))
        # The package foreign keeps the labels with the frame.
        labels = self._texts(self._frame.get("variable.labels") or self._frame.get("var.labels"))
        labels = labels if len(labels) == len(names) else [None] * len(names)
        columns = [self._column(*it) for it in zip(names, self._vectors, labels, strict=True)]
        # Row names that are text are often the patients' IDs, unless they only count the rows.
        row_names = self._texts(self._row_names)
        if row_names and row_names != [str(row + 1) for row in range(self._rows)]:
            columns.insert(0, Column("", text_array(row_names)))
        return columns

    def _column(self, name: str | None, vector: _Object, label: str | None) -> Column:
        if not self._is_plain(vector):
            return Column(name or "", text_array(["R object" + NOT_ONE_VALUE] * self._rows))
        coded = vector.get("labels")
        meanings = self._texts(coded.get("names")) if coded else []
        above, *below = [" ".join(filter(None, self._texts(it))) for it in _units(vector)]
        return Column(
            name or "",
            self._values(vector),
            label=next(iter(self._texts(vector.get("label"))), label),
            unit="/".join([above or "1", *below]) if any(below) else above,
            value_labels={
                code: text for code, text in zip(self._plain(coded), meanings, strict=False) if text
            },
        )

    def _values(self, vector: _Object) -> "pd.Series[Any]":
        if vector.has_class("integer64"):
            whole = vector.value.view(np.int64)
            return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
        values: pd.Series[Any] = (
            text_array(self._texts(vector)) if vector.kind == "STR" else pd.Series(vector.numbers())
        )
        if vector.has_class("factor"):
            levels = [it and label_text(it) for it in self._plain(vector.get("levels"))]
            kind = pd.CategoricalDtype(
                list(dict.fromkeys(filter(None, levels))), ordered=vector.has_class("ordered")
            )
            return values.map(dict(enumerate(levels, start=1))).astype(kind)
        if vector.has_class("Date"):
            return as_dates(values, since="1970-01-01", unit=DAY)
        if vector.has_class("POSIXct"):
            values = as_dates(values, since="1970-01-01", unit=1)
            zone = next(iter(self._texts(vector.get("tzone"))), None)
            # Where the zone is not stated or not known here, the time stays in UTC.
            with contextlib.suppress(AttributeError, KeyError, OverflowError, ValueError):
                values = values.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
            return values
        if vector.kind == "LGL":
            return values.astype("boolean" if values.hasnans else bool)
        # The package haven may keep the codes that SPSS declares missing.
        missing = values.isin(self._plain(vector.get("na_values")))
        if bounds := self._plain(vector.get("na_range")):
            missing |= values.between(*bounds)
        return values.mask(missing)


def _units(vector: _Object) -> list[_Object | None]:
    """A unit as text, or as the numerator and denominator that the package units keeps."""
    units = vector.get("units")
    return list(map(_Object, units.value[:2])) if units and units.kind == "VEC" else [units]
