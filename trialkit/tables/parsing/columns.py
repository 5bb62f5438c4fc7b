"""From columns of cells to a frame of numbers, text, truth values and dates."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trialkit._labels import listing, quoted
from trialkit.errors import option, warn
from trialkit.tables.options import Options
from trialkit.tables.parsing.cells import (
    DATE,
    NUMBER,
    QUOTED,
    SEPARATOR,
    Grid,
    means_missing,
    shown,
)
from trialkit.tables.parsing.numerals import OTHER_MARK, is_code, parse_numeral
from trialkit.tables.parsing.words import NOT_AVAILABLE, UNDECIDED, truth_value
from trialkit.tables.writer import is_respelled, unguard

_BARE_CELL = re.compile(rf"(?:^|\0)[^\0{QUOTED}]")
_NEEDLESS_QUOTES = re.compile(rf'{QUOTED}[^",;|\t\r\n\0]++(?![^\0])')
_PLAIN = {
    mark: re.compile(
        rf"(?:(?:-?+(?:0|[1-9][0-9]{{0,14}}+)(?:[{mark}][0-9]++)?+(?:[eE][-+]?[0-9]++)?+|NA|)\0)*+"
    )
    for mark in ".,"
}
# In plain numbers: a mark that cannot be setting off thousands.
_PROOF = re.compile(r"[.,](?:(?![0-9]{3}\0)|(?<=[0-9]{4}.)|(?<=[\0-]0.))")
_NATIVE = re.compile(rf"(?:(?:{NUMBER}[^\0]++)?+\0)*+")
_SPREADSHEET_ERROR = re.compile(
    r"(#(?!NULL!)(?:DIV/0!|[A-ZÀ-Ý¡¿]{3,10}[!?]|FORMULA NOT CALCULATED))\0"  # in any language
)
_QUOTED_CELL = re.compile(rf"{QUOTED}([^\0]*+)")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')  # how exports keep Excel from dropping zeros
_DIGITS = re.compile(r"(?:[0-9]++\0)++")
_LEADING_ZERO = re.compile(r"\x000[0-9]")
_TENTH = re.compile(r"\0([0-9]++\.[1-9])0(?=\0)")
_NOT_NUMBERED = re.compile(r"\.(?:0|[0-9]{3})")
_WHOLE_HUNDREDS = re.compile(r"(?:^|\0)[1-9][0-9]{2}(?![^\0])")
_MARKED_HUNDREDS = re.compile(r"[0-9]{3}[.,]")
# Below this length, starting pandas' parser costs more than it saves.
_LONG_COLUMN = 20_000
_FEW_ROWS = 10


@attrs.frozen
class _Style:
    """What holds for all of a file's cells."""

    delimiter: str | None  # None in a workbook
    quotes_mark_text: bool  # False where every cell is in quotes, or none can be
    quotes_all_text: bool  # as R does, needed or not
    decimal: str | None  # as the user gave it


class _UndecidedError(Exception):
    """A column's numbers depend on the decimal mark, and none of its cells shows which it is."""

    def __init__(self, cell: str) -> None:
        self.cell = cell


def typed_frame(
    grid: Grid, options: Options, *, source: object, delimiter: str | None
) -> pd.DataFrame:
    """The grid's values, indexed by row number. `delimiter` is None for a workbook."""
    some_bare = delimiter is not None and any(map(_BARE_CELL.search, grid.columns))
    needless_quotes = any(map(_NEEDLESS_QUOTES.search, grid.columns))
    style = _Style(delimiter, some_bare, needless_quotes, options.decimal)
    as_text = options.columns_in("text", grid.names)
    values: dict[str, Any] = {}
    proofs: dict[str, list[str]] = {}
    marks_in_use = set()
    undecided = []
    for name, column in zip(grid.names, grid.columns, strict=True):
        try:
            values[name], mark = _convert(column, style, options.decimal, as_text=name in as_text)
        except _UndecidedError as doubt:
            values[name], mark = None, None
            undecided.append((name, column, doubt.cell))
        if mark:
            proofs.setdefault(mark, []).append(name)
            # A lone mark in a long column may be a slip, which should not settle other columns.
            if column.count(mark) > 1 or len(grid.row_numbers) < _FEW_ROWS:
                marks_in_use.add(mark)
    left_open = []
    for name, column, cell in undecided:
        mark = _mark_from_elsewhere(cell, marks_in_use, delimiter)
        if mark and not _thousands_fit_better(column, cell, mark, delimiter):
            values[name], _ = _convert(column, style, mark, as_text=False)
        else:
            values[name] = _marked_undecided(column, style)
            left_open.append((name, cell, grid.row_numbers[column.split(SEPARATOR).index(cell)]))
    _warn_of_undecided(left_open, source)
    _warn_of_errors(grid, source)
    _warn_of_merged_codes(grid, values, source)
    if len(proofs) > 1:
        warn(
            f"In {source}, {listing(proofs[','], most=3)} was read with decimal commas and "
            f"{listing(proofs['.'], most=3)} with decimal points. If only one kind holds "
            f"numbers, pass {option('decimal', '.')} or {option('decimal', ',')}."
        )
    return pd.DataFrame(values).set_axis(pd.Index(grid.row_numbers))


def _marked_undecided(column: str, style: _Style) -> Any:
    """Text that `frames` refuses to use. The column may be one that nobody needs."""
    cells = column.split(SEPARATOR)
    texts = _texts(list(set(cells)), style)
    for cell, text in texts.items():
        numeral = parse_numeral(shown(cell))
        if numeral and numeral.ambiguous and not cell.startswith(NUMBER):
            texts[cell] = f"{text}{UNDECIDED}"
    return text_array([texts[cell] for cell in cells])


def _warn_of_undecided(left_open: list[tuple[str, str, int]], source: object) -> None:
    if left_open:
        names = [name for name, _, _ in left_open]
        name, cell, row = left_open[0]
        warn(
            f"In column {quoted(name)} of {source}, {quoted(shown(cell))} (row {row}) could be "
            f"{_both_readings(shown(cell))}, and the file does not show which. To use "
            f"{listing(names, most=5)}, give the decimal mark with {option('decimal', '.')} or "
            f"{option('decimal', ',')}, or pass {option('text', [name])}."
        )


def _warn_of_merged_codes(grid: Grid, values: dict[str, Any], source: object) -> None:
    """Sites or patients numbered 1.1 to 1.10 look like measurements, but two would become one."""
    for name, column in zip(grid.names, grid.columns, strict=True):
        if values[name].dtype.kind != "f" or _NOT_NUMBERED.search(column):
            continue
        padded = SEPARATOR + column.replace(QUOTED, "") + SEPARATOR
        tenths = _TENTH.findall(padded)
        if twins := set(tenths).intersection(padded.split(SEPARATOR) if tenths else ()):
            warn(
                f"In column {quoted(name)} of {source}, {min(twins)} and {min(twins)}0 were read "
                f"as one number. If they are different codes, pass {option('text', [name])}."
            )


def _warn_of_errors(grid: Grid, source: object) -> None:
    """Among numbers #REF! is reported as a stray, but among labels it would pass for one."""
    places = []
    for name, column in zip(grid.names, grid.columns, strict=True):
        if "#" in column and (error := _SPREADSHEET_ERROR.search(column + SEPARATOR)):
            row = grid.row_numbers[column.count(SEPARATOR, 0, error.start())]
            places.append(f"{error[1]} in column {quoted(name)}, row {row}")
    if places:
        warn(
            f"{source} holds spreadsheet errors: {listing(places, most=3, quote=False)}. "
            "Correct them before using those columns."
        )


def _mark_from_elsewhere(cell: str, proven: set[str], delimiter: str | None) -> str | None:
    """The decimal mark of the file's other columns, unless the delimiter speaks against it."""
    if delimiter == "," and "." in cell:
        proven = proven | {"."}
    elif delimiter == ";" and "," in cell and proven:
        proven = proven | {","}
    return next(iter(proven)) if len(proven) == 1 else None


def _thousands_fit_better(column: str, cell: str, mark: str, delimiter: str | None) -> bool:
    """1.234 beside 950 is no decimal just because some other column holds a version 2.1."""
    return (
        delimiter != ","
        and mark in cell
        and not _MARKED_HUNDREDS.search(column)
        and bool(_WHOLE_HUNDREDS.search(column.replace(QUOTED, "")))
    )


def _both_readings(text: str) -> str:
    return f"{re.sub('[.,]', '', text)} or {text.replace(',', '.')}"


def number_array(values: Any) -> Any:
    """Floats, or integers if every one is whole and none is missing."""
    whole = (np.abs(values) < 2**53).all() and (values == np.trunc(values)).all()
    return values.astype(np.int64) if whole else values


def text_array(values: Sequence[str | None]) -> Any:
    """Text in the type that pandas gives it by default, with None as missing."""
    filled = np.array([np.nan if value is None else value for value in values], dtype=object)
    return pd.Series(filled) if any(values) else pd.Series(filled, dtype=object)


def _convert(
    column: str, style: _Style, decimal: str | None, *, as_text: bool
) -> tuple[Any, str | None]:
    """A column's values, and the decimal mark that its own cells prove."""
    as_text = as_text or _are_quoted_codes(column, style)
    if not as_text and (plain := _plain_numbers(column, style, decimal)):
        return plain
    cells = column.split(SEPARATOR)
    if _are_padded_digits(column):
        return text_array(cells), None
    counts = Counter(cells)
    texts = _texts(list(counts), style)
    proven = None
    values: dict[str, Any] = texts
    if not as_text:
        present = [cell for cell, text in texts.items() if not _is_gap(cell, text, style)]
        if present and all(cell.startswith(DATE) for cell in present):
            dates = {cell: shown(cell) for cell in present}
            return np.array([dates.get(cell, "NaT") for cell in cells], "datetime64[us]"), None
        if present and all(truth_value(shown(cell)) is not None for cell in present):
            truths = [truth_value(shown(cell)) for cell in cells]
            return pd.array(truths, dtype="boolean") if None in truths else np.array(truths), None
        spellings, proven = _spell_numbers({cell: counts[cell] for cell in present}, style, decimal)
        if not any(texts.values()) or _all_numbers(present, spellings):
            numbers = {cell: float(spellings.get(cell, "nan")) for cell in counts}
            return number_array(np.array([numbers[cell] for cell in cells])), proven
        values = texts | spellings
    return text_array([values[cell] for cell in cells]), proven


def _are_quoted_codes(column: str, style: _Style) -> bool:
    """Whether quotes single out codes such as "1.10", as `csv_cell` writes them.

    Some programs quote all the numbers of a column, and those are still numbers.
    """
    if not (style.quotes_mark_text and style.delimiter == "," and QUOTED in column):
        return False
    return all(is_respelled(found[1]) for found in _QUOTED_CELL.finditer(column))


def _are_padded_digits(column: str) -> bool:
    """A short cut for IDs such as 007, of which a long file has many different ones."""
    return bool(_DIGITS.fullmatch(column + SEPARATOR) and _LEADING_ZERO.search(SEPARATOR + column))


def _plain_numbers(
    column: str, style: _Style, decimal: str | None
) -> tuple[Any, str | None] | None:
    """A short cut for the commonest column, which has only simple numbers, blanks and NA."""
    if not (style.quotes_mark_text and QUOTED + "NA" in column):
        column = column.replace(QUOTED, "")
    padded = SEPARATOR + column + SEPARATOR
    mark = decimal or ("," if "," in column else ".")
    proven = None
    if _NATIVE.fullmatch(padded):
        column = column.replace(NUMBER, "")
    elif not _PLAIN[mark].fullmatch(padded) or not column.strip("NA\0"):
        return None
    elif mark in column and not decimal:
        if not _PROOF.search(padded):
            return None
        proven = mark
    return number_array(_floats(column.replace(",", ".").replace("NA", ""))), proven


def _floats(column: str) -> Any:
    """The values of cells that are blank or spelled as Python spells numbers."""
    if len(column) >= _LONG_COLUMN and "e" not in column and "E" not in column:
        lines = f"x\n{column}\n".replace(SEPARATOR, "\n").encode()
        # Up to 15 digits, pandas' quick parser rounds exactly as Python does.
        if np.diff(np.flatnonzero(np.frombuffer(lines, np.uint8) == ord("\n"))).max() <= 16:
            frame = pd.read_csv(io.BytesIO(lines), dtype=float, skip_blank_lines=False)
            return frame["x"].to_numpy()
    cells = column.split(SEPARATOR)
    return np.fromiter(map(float, [cell or "nan" for cell in cells]), float, len(cells))


def _texts(cells: list[str], style: _Style) -> dict[str, str | None]:
    """Each distinct cell as text, or None where it is missing even as text."""
    texts = {cell: None if cell in NOT_AVAILABLE else shown(cell) or None for cell in cells}
    if style.delimiter is None:
        return texts
    # Where all text is in quotes, a bare NA is a gap.
    if style.quotes_all_text and all(
        cell.startswith(QUOTED) for cell, text in texts.items() if text and cell != "NA"
    ):
        texts["NA"] = None
    return {cell: _unwrapped(text) if text else None for cell, text in texts.items()}


def _unwrapped(text: str) -> str | None:
    """Text without what was put around it for a spreadsheet's sake."""
    if text[0] == "=" and (formula := _TEXT_FORMULA.fullmatch(text)):
        return formula[1].strip() or None
    return unguard(text)


def _is_gap(cell: str, text: str | None, style: _Style) -> bool:
    """Whether a cell is missing if its column holds numbers."""
    if text is None:
        return True
    return means_missing(text) and not (style.quotes_mark_text and cell.startswith(QUOTED))


def _all_numbers(present: list[str], spellings: dict[str, str]) -> bool:
    return bool(present) and all(
        cell.startswith(NUMBER)
        or (cell in spellings and "(" not in spellings[cell] and not is_code(spellings[cell]))
        for cell in present
    )


def _spell_numbers(
    counts: dict[str, int], style: _Style, decimal: str | None
) -> tuple[dict[str, str], str | None]:
    """Python's spelling of each cell that is a number, and the decimal mark that they prove.

    A number in doubt gets a remark in brackets, so that it is reported and not used.
    """
    spellings = {cell: shown(cell) for cell in counts if cell.startswith(NUMBER)}
    numerals = {
        cell: numeral
        for cell in counts
        if cell not in spellings and (numeral := parse_numeral(shown(cell)))
    }
    numbers = [*spellings, *numerals]
    by_kind = 2 * len(numbers) < len(counts)
    by_count = 2 * sum(counts[cell] for cell in numbers) < sum(counts.values())
    if by_kind and by_count:
        return {}, None  # a column of words, whose few numbers are words too

    votes: Counter[str] = Counter()
    for cell, numeral in numerals.items():
        if numeral.proves:
            votes[numeral.proves] += counts[cell]
    proven = max(".,", key=votes.__getitem__) if votes and not decimal else None
    ambiguous = [cell for cell, numeral in numerals.items() if numeral.ambiguous]
    mark = decimal or proven or "."
    grouped = {cell for cell in ambiguous if mark not in shown(cell)}
    # One slip of 2,5 must not turn a column of 1.234 into thousands, as one 1.234,5 may.
    outvoted = sum(counts[cell] for cell in grouped) > votes[mark] and not any(
        numeral.proves == mark and OTHER_MARK[mark] in cell for cell, numeral in numerals.items()
    )
    if ambiguous and not decimal and (outvoted or not proven):
        raise _UndecidedError(ambiguous[0])
    for cell, numeral in numerals.items():
        if spelling := numeral.under(mark):
            spellings[cell] = spelling
        elif mark == ",":
            spellings[cell] = f"{shown(cell)} (among decimal commas)"
    if grouped and not style.decimal and (len(votes) > 1 or _far_above(grouped, spellings)):
        for cell in grouped:
            spellings[cell] = (
                f"{shown(cell)} ({_both_readings(shown(cell))}? Set the option decimal)"
            )
    return spellings, proven


def _far_above(grouped: set[str], spellings: dict[str, str]) -> bool:
    """Whether thousands would be out of scale: 1,234 among 1.5 and 2.25 is likelier a slip."""
    others = [spelling for cell, spelling in spellings.items() if cell not in grouped]
    return len(others) > len(grouped) and all(
        abs(float(other)) < 100 for other in others if "(" not in other
    )
