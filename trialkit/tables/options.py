"""The options that settle what a file leaves open."""

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import attrs

from trialkit import _fields
from trialkit._labels import label_key, label_text, quoted, suggestion
from trialkit.errors import FileError, SpecificationError, option
from trialkit.tables.parsing.decoding import codec_name

Code = int | float | str
#: Codes for every column, codes by column, or a list that holds both kinds.
MissingCodes = (
    Code | Mapping[str, Code | Sequence[Code]] | Sequence[Code | Mapping[str, Sequence[Code]]]
)


class NoSuchColumnError(SpecificationError):
    """An option names a `column` that the file does not have."""

    def __init__(self, message: str, *, column: str | None = None) -> None:
        super().__init__(message)
        self.column = column


def _delimiter(value: Any) -> Any:
    """A tab is hard to type, so it may be spelled out."""
    return "\t" if isinstance(value, str) and value.casefold() in ("tab", "\\t") else value


def _optional(expected: str, test: Any) -> _fields.Validator:
    return _fields.satisfies(
        expected, lambda value: value is None or (isinstance(value, str) and test(value))
    )


def _missing_codes(given: Any) -> tuple[Code | dict[str, tuple[Code, ...]], ...]:
    def listed(value: Any) -> tuple[Any, ...]:
        return _fields.as_tuple(list(value) if isinstance(value, Set) else value)

    def checked(code: Any) -> Any:
        if not (code.strip() if isinstance(code, str) else _fields.is_number(code)):
            raise _fields.refuse("missing_codes", "numbers or words, such as -99 or UNK", code)
        return code

    return tuple(
        {name: tuple(map(checked, listed(codes))) for name, codes in item.items()}
        if isinstance(item, Mapping)
        else checked(item)
        for item in listed(given)
    )


@attrs.frozen(kw_only=True)
class Options:
    """The options of `read_table`, checked."""

    sheet: str | None = attrs.field(default=None, validator=_optional("the name of a sheet", bool))
    encoding: str | None = attrs.field(
        default=None, converter=attrs.converters.optional(codec_name)
    )
    delimiter: str | None = attrs.field(
        default=None,
        converter=_delimiter,
        validator=_optional(
            "one punctuation mark, a space or 'tab'",
            lambda mark: len(mark) == 1 and not mark.isalnum() and mark not in '"\r\n\0',
        ),
    )
    decimal: str | None = attrs.field(
        default=None, validator=_optional("'.' or ','", lambda mark: mark in (".", ","))
    )
    header_row: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(_fields.whole(1))
    )
    text: tuple[str, ...] = attrs.field(
        default=(), converter=_fields.as_tuple, validator=_fields.each(_fields.column_name)
    )
    codes: tuple[str, ...] = attrs.field(
        default=(), converter=_fields.as_tuple, validator=_fields.each(_fields.column_name)
    )
    missing_codes: tuple[Code | dict[str, tuple[Code, ...]], ...] = attrs.field(
        default=(), converter=_missing_codes
    )

    def allow_only(self, allowed: Iterable[str], *, source: object, kind: str) -> None:
        """Refuse any other option, which would have no effect on this kind of file."""
        for name, value in attrs.asdict(self, recurse=False).items():
            if name not in (*allowed, "missing_codes") and value not in (None, ()):
                raise SpecificationError(
                    f"The option {option(name, None)} does not apply to {source}, which is {kind}. "
                    "Leave it out."
                )

    def sheet_among(self, names: list[str], source: object, *, noun: str) -> str:
        """The one of `names` that the option sheet means."""
        wanted = self.sheet or ""
        matches = [name for name in names if label_key(name) == label_key(wanted)]
        if wanted not in names and len(matches) != 1:
            raise FileError(f"{source} has no {noun} {quoted(wanted)}. {suggestion(wanted, names)}")
        return wanted if wanted in names else matches[0]

    def columns_in(self, name: str, names: Sequence[str]) -> set[str]:
        """Those of `names` that an option lists."""
        return set().union(*columns_named(name, getattr(self, name), names))


def columns_named(key: str, wanted: Sequence[str], names: Sequence[str]) -> list[list[str]]:
    """For each wanted name, those of `names` that it means. Case and spaces only break a tie."""
    by_key: dict[str, list[str]] = {}
    for name in names if wanted else ():
        by_key.setdefault(label_key(name), []).append(name)
    found = []
    for one in wanted:
        matches = by_key.get(label_key(one))
        if not matches:
            raise NoSuchColumnError(
                f"The option {option(key, None)} names {quoted(one)}, which is not a column. "
                + suggestion(one, names),
                column=one,
            )
        found.append([name for name in matches if name == label_text(one)] or matches)
    return found
