"""Converters and validators for the fields of frozen specifications."""

import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any

import attrs

from trialkit._labels import label_key, plain, quoted, suggestion
from trialkit.errors import SpecificationError, option

Validator = Callable[[Any, "attrs.Attribute[Any]", Any], None]

_NUMERAL = re.compile(r"[-+]?(?:\d[\d_]*(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?")


def as_tuple(value: Any) -> tuple[Any, ...]:
    """A sequence as a tuple. One name stands for a list of one, not for its letters."""
    value = plain(value)
    if value is None:
        return ()
    if isinstance(value, Set):
        raise SpecificationError(f"Give a list, not the set {quoted(value)}: order matters here.")
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        return (value,)
    return tuple(plain(item) for item in value)


def refuse(
    name: str, expected: str, value: object, *, wants: type | None = None, is_option: bool = True
) -> SpecificationError:
    """The error that names a field, what was expected and what came.

    Where the field `wants` a `float` or a `bool` and no text, it points out one in quotation marks.
    """
    subject = option(name, None) if is_option and name.isidentifier() else name
    message = f"{subject} must be {expected}, but is {quoted(value)}."
    for text in _texts_in(value):
        if wants is bool and text.strip().lower() in ("true", "false"):
            kind = "a truth value"
        elif wants is float and _NUMERAL.fullmatch(text.strip()):
            kind = "a number"
        else:
            continue
        point = ", and write a decimal point for the comma" if "," in text else ""
        message += (
            f" In quotation marks, {quoted(text)} is text and not {kind}. Remove them{point}."
        )
        break
    return SpecificationError(message)


def _texts_in(value: object) -> list[str]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [text for item in value for text in _texts_in(item)]
    return [value] if isinstance(value, str) else []


def is_number(value: object) -> bool:
    """Whether `value` is a finite number and not a boolean."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def is_label(value: object) -> bool:
    """Whether `value` is text that is not blank, a truth value or a finite number."""
    if isinstance(value, str):
        return bool(value.strip())
    return isinstance(value, bool) or is_number(value)


def check_whole(name: str, value: Any, *, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise refuse(name, f"a whole number of at least {least}", value, wants=float)


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of `choices`, and offer the nearest."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise SpecificationError(
            f"Unknown {name} {quoted(value)}. {suggestion(value, choices)}",
            option=name if name.isidentifier() else None,
        )


def check_keys(given: Iterable[object], known: Iterable[str], *, where: str) -> None:
    """Refuse a key that `where` does not have, and offer the nearest."""
    known = list(known)
    for key in given:
        if key not in known:
            raise SpecificationError(
                f"Unknown key {quoted(key)} in {where}. {suggestion(key, known)}"
            )


def check_distinct(name: str, values: Iterable[object]) -> None:
    """Refuse values that repeat, or that differ only by case or spaces."""
    seen: dict[str, object] = {}
    for value in values:
        key = label_key(value)
        if key in seen:
            raise SpecificationError(
                f"{name} holds both {quoted(seen[key])} and {quoted(value)}, "
                "which count as the same. Remove or rename one."
            )
        seen[key] = value


def satisfies(
    expected: str, test: Callable[[Any], bool], *, wants: type | None = None
) -> Validator:
    """A validator from a test and the words that describe it."""

    def validate(_: object, field: "attrs.Attribute[Any]", value: Any) -> None:
        if not test(value):
            raise refuse(field.name, expected, value, wants=wants)

    return validate


def whole(least: int) -> Validator:
    """Accept a whole number of at least `least`."""
    return lambda _, field, value: check_whole(field.name, value, least=least)


def one_of(*choices: str) -> Validator:
    """Accept one of the given words."""
    return lambda _, field, value: check_choice(field.name, value, choices)


def each(validator: Validator) -> Validator:
    """Apply a validator to every item of a sequence."""

    def validate(instance: object, field: "attrs.Attribute[Any]", values: Any) -> None:
        for value in values:
            validator(instance, field, value)

    return validate


def column_names(instance: object, field: "attrs.Attribute[Any]", values: Any) -> None:
    """Accept distinct column names."""
    each(column_name)(instance, field, values)
    if len(set(values)) < len(values):
        check_distinct(field.name, values)


optional = attrs.validators.optional
boolean = satisfies("true or false", lambda value: isinstance(plain(value), bool), wants=bool)
finite = satisfies("a finite number", is_number, wants=float)
positive = satisfies("a positive number", lambda value: is_number(value) and value > 0, wants=float)
non_negative = satisfies(
    "a number of at least 0", lambda value: is_number(value) and value >= 0, wants=float
)
fraction = satisfies(
    "between 0 and 1", lambda value: is_number(value) and 0 < value < 1, wants=float
)
column_name = satisfies(
    "a column name",
    lambda value: bool(value.strip()) if isinstance(value, str) else is_number(value),
)
label = satisfies("text or a number", is_label)
