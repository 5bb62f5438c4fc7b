"""From columns that already have types, as in Parquet, SAS, Stata, SPSS and R, to a frame."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import pandas as pd

from trialkit._labels import label_key, label_text, listing, quoted
from trialkit.errors import FileError, SpecificationError, option, warn
from trialkit.tables.annotations import annotate, title
from trialkit.tables.options import Options
from trialkit.tables.parsing import headers
from trialkit.tables.parsing.columns import number_array, text_array
from trialkit.tables.parsing.missing import Blanker
from trialkit.tables.parsing.words import GARBLED


@attrs.frozen
class Column:
    """A column as its file stores and describes it."""

    name: str
    values: "pd.Series[Any]"
    label: str | None = None
    unit: str | None = None
    value_labels: Mapping[Any, str] = attrs.Factory(dict)


def chosen_table(names: list[str], options: Options, source: object) -> str:
    """Which of a file's tables to read. As in a workbook, the option sheet chooses."""
    if options.sheet is not None and names == [""]:
        raise SpecificationError(
            f"The option {option('sheet', None)} does not apply to {source}, which holds one "
            "table. Leave it out."
        )
    if options.sheet is not None:
        return options.sheet_among(names, source, noun="table")
    if len(names) > 1:
        raise FileError(
            f"{source} holds the tables {listing(names)}. "
            f"Choose one, as in {option('sheet', names[0])}."
        )
    return names[0]


def frame_of(columns: Sequence[Column], options: Options, source: object) -> pd.DataFrame:
    """The columns with value labels in place of codes, indexed by row number."""
    if not columns or columns[0].values.empty:
        raise FileError(f"{source} has no rows of data. Check that the export is complete.")
    given = [headers.column_name(column.name, at) for at, column in enumerate(columns)]
    names = headers.distinct_names(given, range(len(given)))
    by_name = dict(zip(names, columns, strict=True))
    labels = {name: column.value_labels for name, column in by_name.items()}
    as_text, as_codes = options.columns_in("text", names), options.columns_in("codes", names)
    if unlabelled := [name for name in names if name in as_codes and not labels[name]]:
        raise SpecificationError(
            f"The option {option('codes', None)} names {listing(unlabelled)}, which has no value "
            f"labels in {source}. Leave it out."
        )
    blanker = Blanker(options, names, source)
    stored = {name: _tidy(it.values.reset_index(drop=True)) for name, it in by_name.items()}
    frame = blanker.without_codes(pd.DataFrame(stored), labels)
    values, partly_labelled = {}, []
    for name in names:
        column, known = frame[name], {} if name in as_codes else labels[name]
        present = column.dropna().unique().tolist() if known else []
        used = {code: known[code].strip() for code in present if known.get(code, "").strip()}
        is_number = column.dtype.kind in "iuf"
        if used and (len(used) == len(present) or name in as_text or not is_number):
            values[name] = text_of(column.map(_distinct_labels(present, used)))
            continue
        if used:
            code, label = max(used.items())
            partly_labelled.append(f"{quoted(name)} ({quoted(code)} is {quoted(label)})")
        values[name] = text_of(column) if name in as_text else column
    if partly_labelled:
        warn(
            f"In {source}, only some values have labels in "
            f"{listing(partly_labelled, quote=False)}, "
            "so all were kept as numbers. If such a code means a missing value, declare it with "
            f"the option {option('missing_codes', None)}. Otherwise list the column in the option "
            f"{option('codes', None)} to keep the numbers, or in the option {option('text', None)} "
            "to use the labels."
        )
    titles = {name: title(name, column.label, column.unit) for name, column in by_name.items()}
    return annotate(
        pd.DataFrame(values).set_axis(pd.RangeIndex(1, len(frame) + 1)),
        titles=titles,
        blanks=blanker.counts,
    )


def _distinct_labels(codes: list[Any], labels: Mapping[Any, str]) -> dict[Any, str]:
    """A label for every code. Codes that share a label stay apart."""
    texts = {code: labels.get(code, label_text(code)) for code in codes}
    uses = Counter(map(label_key, texts.values()))
    return {
        code: text
        if uses[label_key(text)] == 1 or text.endswith(GARBLED)
        else f"{text} ({label_text(code)})"
        for code, text in texts.items()
    }


def text_of(column: "pd.Series[Any]") -> Any:
    """A column as trimmed text, in which blanks are missing."""
    pairs = zip(column.astype(object), column.isna(), strict=True)
    return text_array([None if gap else label_text(value) or None for value, gap in pairs])


def _tidy(column: "pd.Series[Any]") -> Any:
    """A column in the type that it would have in a CSV file."""
    if column.dtype.kind in "iuf":
        numbers = column.to_numpy(dtype=float, na_value=float("nan"))
        too_long = column.dtype.kind != "f" and (abs(numbers) >= 2**53).any()
        return text_of(column) if too_long else number_array(numbers)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column  # a factor of R, whose levels are categories even if they are numbers
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "boolean" and column.dtype == object:
        return column.astype("boolean")
    if kind in ("integer", "floating", "mixed-integer-float"):
        return _tidy(pd.to_numeric(column))
    return text_of(column) if kind == "string" else column
