"""What is asked about each patient: a choice of levels, or a number that may be cut into bands."""

import bisect
import itertools
import numbers
import re
from collections.abc import Mapping
from typing import Any

import attrs

from trialkit import _fields
from trialkit._labels import Label, is_legible, label_key, label_text, listing, plain, quoted
from trialkit.designs.protocol import Design
from trialkit.errors import SpecificationError

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# A number beyond this is a slip, and its square could overflow a design's state for good.
_LARGEST = 1e15


@attrs.frozen(kw_only=True)
class Variable:
    """A factor or a covariate.

    Attributes
    ----------
    levels
        The allowed levels, or the bands that `cuts` make. A covariate has none.
    numeric
        Whether a number is entered, and not a level.
    cuts
        The lowest number of each band but the first.
    """

    name: str
    levels: tuple[Label, ...] = attrs.field(default=(), converter=_fields.as_tuple)
    numeric: bool = False
    cuts: tuple[float, ...] = attrs.field(default=(), converter=_fields.as_tuple)
    minimum: float | None = None
    maximum: float | None = None
    _by_key: dict[str, Label] = attrs.field(init=False, repr=False, eq=False)

    @_by_key.default
    def _index_levels(self) -> dict[str, Label]:
        return {label_key(level): level for level in self.levels}

    @property
    def expected(self) -> str:
        """The allowed values, in words."""
        if not self.numeric:
            return f"one of {listing(self.levels, most=50)}"
        if self.minimum is None:
            return "a number" + ("" if self.maximum is None else f" up to {quoted(self.maximum)}")
        upper = "up" if self.maximum is None else f"to {quoted(self.maximum)}"
        return f"a number from {quoted(self.minimum)} {upper}"

    def find_level(self, value: object) -> Label | None:
        """The level that `value` spells, if any."""
        return self._by_key.get(label_key(value))

    def new_level(self, value: Label) -> Label:
        """A level to add, as a number or as text if the others all are, however it was typed."""
        value, text = plain(value), label_text(value)
        if isinstance(value, str):
            if all(map(_fields.is_number, self.levels)) and _NUMBER.fullmatch(text):
                number = int(float(text)) if float(text).is_integer() else float(text)
                # A code such as 03 is not the number 3.
                return number if label_key(number) == label_key(text) else text
            return text
        others_are_text = all(isinstance(level, str) for level in self.levels)
        return text if others_are_text and _fields.is_number(value) else value

    def read(self, value: object) -> Label | None:
        """An entry as it is recorded: the level in its listed spelling, or the number.

        It is None if the entry is not allowed, and `problem` then says why.
        """
        if _is_gap(value := plain(value)):
            return None
        return self._number(value) if self.numeric else self.find_level(value)

    def problem(self, value: object) -> str:
        """What is wrong with an entry that cannot be read."""
        if _is_gap(plain(value)):
            return f"{self.name} is missing. It must be {self.expected}."
        problem = f"{self.name} must be {self.expected}, but is {quoted(value)}."
        if self.numeric and "," in str(value):
            problem += " Write it without a comma, and with a point before any decimals."
        return problem

    def _number(self, value: Any) -> float | None:
        if not _NUMBER.fullmatch(text := str(value).strip()):
            return None
        number = float(text)
        lowest = -_LARGEST if self.minimum is None else self.minimum
        highest = _LARGEST if self.maximum is None else self.maximum
        if not lowest <= number <= highest:
            return None
        return int(number) if number.is_integer() else number

    def level_of(self, entry: Label) -> Label:
        """What the design sees of a recorded entry: its band, if there are cut points."""
        return self.levels[bisect.bisect_right(self.cuts, float(entry))] if self.cuts else entry


def value_column(name: object) -> str:
    """The column that keeps the numbers of a factor with cut points."""
    return f"{name}_value"


def _is_gap(value: object) -> bool:
    """None and NaN are gaps, even where a level is named "None" or "nan"."""
    is_nan = isinstance(value, numbers.Real) and value != value
    return value is None or is_nan or label_key(value) == ""


def check_labels(name: str, labels: tuple[Any, ...]) -> None:
    """Refuse labels that could not be typed, or told apart."""
    if not labels:
        raise _fields.refuse(name, "a list of one or more levels", [], is_option=False)
    for label in labels:
        is_text = isinstance(label, str) and label.strip() and is_legible(label)
        if not (is_text or isinstance(label, bool) or _fields.is_number(label)):
            raise _fields.refuse(f"Each level of {name}", "a line of text or a number", label)
    _fields.check_distinct(name, labels)
    if len(set(labels)) < len(labels):
        raise _fields.refuse(
            name, "free of true beside 1, and of false beside 0", list(labels), is_option=False
        )


def _band_names(cuts: tuple[float, ...]) -> tuple[str, ...]:
    shown = [label_text(cut) for cut in cuts]
    between = [f"{low} to <{high}" for low, high in itertools.pairwise(shown)]
    return (f"<{shown[0]}", *between, f"{shown[-1]}+")


def _numeric_variable(name: str, table: Mapping[str, Any]) -> Variable:
    _fields.check_keys(table, ("cuts", "labels", "min", "max"), where=f"the entry for {name}")
    cuts = _fields.as_tuple(table.get("cuts"))
    minimum, maximum = plain(table.get("min")), plain(table.get("max"))
    points = [point for point in (minimum, *cuts, maximum) if point is not None]
    if None in cuts or not all(map(_fields.is_number, points)):
        raise _fields.refuse(
            f"min, cuts and max of {name}", "finite numbers", dict(table), wants=float
        )
    if any(low >= high for low, high in itertools.pairwise(points)):
        raise _fields.refuse(f"min, cuts and max of {name}", "in increasing order", points)
    labels: tuple[Label, ...] = _band_names(cuts) if cuts else ()
    if "labels" in table:
        labels = _fields.as_tuple(table["labels"])
        if not cuts or len(labels) != len(cuts) + 1:
            raise _fields.refuse(f"labels of {name}", "one longer than its cuts", list(labels))
        check_labels(name, labels)
        # In a table, such a label could not be told from a value that is yet to be cut.
        if any(_NUMBER.fullmatch(label_text(label)) for label in labels):
            raise _fields.refuse(f"labels of {name}", "words, not numbers", list(labels))
    return Variable(
        name=name, levels=labels, numeric=True, cuts=cuts, minimum=minimum, maximum=maximum
    )


def read_variables(levels: Mapping[str, Any]) -> tuple[Variable, ...]:
    """The variables of a `[levels]` table."""
    if not isinstance(levels, Mapping):
        raise _fields.refuse("levels", 'a mapping such as {"site": ["A", "B"]}', levels)
    _fields.check_distinct("levels", levels)
    variables = []
    for key, entry in levels.items():
        name = label_text(key)
        if not name or "=" in name or not is_legible(name):
            raise _fields.refuse("A factor's name", "a line of text without '='", key)
        if isinstance(entry, Mapping):
            variables.append(_numeric_variable(name, entry))
        else:
            variables.append(Variable(name=name, levels=entry))
            check_labels(name, variables[-1].levels)
    return tuple(variables)


def variables_for(design: Design, levels: Mapping[str, Any]) -> tuple[Variable, ...]:
    """All that a trial asks: what `levels` lists, and the design's covariates."""
    variables = {label_key(variable.name): variable for variable in read_variables(levels)}
    for name in design.factors:
        variable = variables.get(label_key(name))
        if variable is None or not variable.levels:
            raise SpecificationError(
                f"The design's factor {quoted(name)} has no levels. List them, as in "
                f'{name} = ["A", "B"], or give cut points, as in {name} = {{ cuts = [65] }}.'
            )
    for name in design.covariates:
        unbounded = Variable(name=label_text(name), numeric=True)
        if variables.setdefault(label_key(name), unbounded).levels:
            raise SpecificationError(
                f"The design takes {quoted(name)} as a continuous covariate, so it can have a "
                "min and a max, but no levels or cuts."
            )
    return tuple(variables.values())
