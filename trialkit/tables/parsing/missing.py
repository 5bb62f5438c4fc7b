"""Blanks in place of the codes, such as -99 or UNK, that the user declares missing."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from trialkit._labels import label_key, label_text, listing, quoted
from trialkit.errors import option, warn
from trialkit.tables.options import Code, Options, columns_named
from trialkit.tables.parsing.cells import SEPARATOR, Grid, means_missing, shown
from trialkit.tables.parsing.columns import number_array
from trialkit.tables.parsing.numerals import is_code, parse_numeral

_WHO = (
    "patient|pat|pt|subject|subj|participant|record|study|case|screening|rand|randomi[sz]ation|"
    "row|site|cent(?:er|re)|clinic|hospital|cluster|school|practice|village|pair"
)
_NAMES_THINGS = re.compile(
    r"(?:.*[\W_])?(?:id|pid|pidnum|ptid|patid|u?subjid|siteid|invid|mrn|seqn)"
    rf"|(?:study[\W_]?)?(?:{_WHO})[\W_]?(?:id|no\.?|nr\.?|num|number|code|#)?"
    r"|sitegr\d+n?|unnamed_1"
)
_FEWEST_SERIAL_NUMBERS = 20


class Blanker:
    """Blanks the declared codes of one table, and counts them by column."""

    def __init__(self, options: Options, names: Sequence[str], source: object) -> None:
        self.counts: Counter[str] = Counter()
        self._source = source
        self._as_text = options.columns_in("text", names)
        self._everywhere = [it for it in options.missing_codes if not isinstance(it, Mapping)]
        self._own: dict[str, list[Code]] = {}
        declared = [it for it in options.missing_codes if isinstance(it, Mapping)]
        pairs = [pair for by_column in declared for pair in by_column.items()]
        found = columns_named("missing_codes", [name for name, _ in pairs], names)
        for matches, (_, codes) in zip(found, pairs, strict=True):
            for name in matches:
                self._own.setdefault(name, []).extend(codes)

    def _codes(self, name: str) -> list[Code]:
        return [*self._everywhere, *self._own.get(name, ())]

    def without_words(self, grid: Grid) -> Grid:
        """Cells rid of the codes that are words, which would sway how their column is typed."""
        columns = []
        for name, column in zip(grid.names, grid.columns, strict=True):
            if words := {label_key(it) for it in self._codes(name) if _number(it) is None}:
                cells = column.split(SEPARATOR)
                if coded := {cell for cell in set(cells) if label_key(shown(cell)) in words}:
                    self.counts[name] += sum(cell in coded for cell in cells)
                    column = SEPARATOR.join("" if cell in coded else cell for cell in cells)
            columns.append(column)
        return attrs.evolve(grid, columns=columns)

    def without_codes(
        self, frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]
    ) -> pd.DataFrame:
        """Columns rid of their codes. A code with a value label may be declared by either."""
        if not (self._everywhere or self._own):
            return frame
        columns, spared = {}, []
        for name in frame.columns:
            column = frame[name]
            codes, kept = self._applicable(name, column)
            spared += [(name, code) for code in kept]
            keys = set(map(label_key, codes))
            codes += [it for it, text in labels.get(name, {}).items() if label_key(text) in keys]
            if (coded := _holds(column, codes)).any():
                self.counts[name] += int(coded.sum())
                column = column.mask(coded)
                if isinstance(column.dtype, pd.CategoricalDtype):
                    column = column.cat.remove_unused_categories()
                elif column.dtype.kind == "O" and not (name in self._as_text or labels.get(name)):
                    column = _as_numbers_if_all_are(column)
            columns[name] = column
        if spared:
            places = [f"{label_text(code)} in {quoted(name)}" for name, code in spared]
            name, code = spared[0]
            shown = int(float(code)) if float(code).is_integer() else float(code)
            warn(
                f"In {self._source}, {listing(places, quote=False)} was kept, since it may be the "
                "number of a patient or a site. If it means missing there, declare it for that "
                f"column, as in {option('missing_codes', {name: [shown]})}. "
                f"If not, pass {option('text', [name])}."
            )
        return pd.DataFrame(columns)

    def _applicable(self, name: str, column: "pd.Series[Any]") -> tuple[list[Code], list[Code]]:
        """The codes to blank in a column, and those that are kept in doubt.

        A code for the whole file, such as 999, may also be the number of a patient or a site.
        """
        codes, kept = list(self._own.get(name, ())), []
        for code in self._everywhere:
            number = _number(code)
            if number is None or number < 0 or number in map(_number, codes):
                codes.append(code)
            elif name not in self._as_text and _holds(column, [code]).any():
                named = _NAMES_THINGS.fullmatch(label_key(name))
                if not (named or _are_serial_numbers(column)):
                    codes.append(code)
                elif not (named and _holds(column, [number - 1, number + 1]).any()):
                    kept.append(code)
        return codes, kept


def _number(value: object) -> float | None:
    """A value as a number, unless it is a word, has a leading zero or could be read in two ways."""
    if not isinstance(value, str):
        return float(value) if isinstance(value, int | float) else None
    numeral = parse_numeral(value.strip())
    spelling = numeral and (numeral.with_point or numeral.with_comma)
    if not spelling or is_code(spelling) or ("," in value and numeral and numeral.ambiguous):
        return None
    return float(spelling)


def _holds(column: "pd.Series[Any]", codes: Sequence[Code]) -> NDArray[np.bool_]:
    numbers = [number for code in codes if (number := _number(code)) is not None]
    if column.dtype.kind in "iuf":
        # Stata and Parquet may hold -99.9 in single precision.
        numbers += [float(np.float32(number)) for number in numbers if number % 1]
        return np.isin(column.to_numpy(dtype=float, na_value=np.nan), numbers)
    if column.dtype.kind != "O" or not codes:
        return np.zeros(len(column), dtype=bool)
    words = set(map(label_key, codes))
    texts = [value if isinstance(value, str) else "" for value in column.tolist()]
    coded = {text for text in set(texts) if label_key(text) in words or _number(text) in numbers}
    return np.array([text in coded for text in texts])


def _are_serial_numbers(column: "pd.Series[Any]") -> bool:
    """Whether each row has its own whole number, and few are skipped."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return bool(
        len(np.unique(values)) == len(values) >= _FEWEST_SERIAL_NUMBERS
        and (values == np.trunc(values)).all()
        and values.max() < values.min() + 1.25 * len(values)
    )


def _as_numbers_if_all_are(column: "pd.Series[Any]") -> "pd.Series[Any]":
    texts = column.dropna().unique().tolist()
    numbers = {text: _number(text) for text in texts if not means_missing(str(text))}
    if None in numbers.values():
        return column
    values = np.array([numbers.get(text, np.nan) for text in column.tolist()], dtype=float)
    return pd.Series(number_array(values), index=column.index)
