"""The options that settle what a file leaves open."""

from collections.abc import Iterable, Sequence
from typing import Any

import attrs

from trialkit import _fields
from trialkit._labels import label_key, label_text, quoted, suggestion
from trialkit.errors import SpecificationError
from trialkit.tables.decoding import codec_name


def _delimiter(value: Any) -> Any:
    """A tab is hard to type, so it may be spelled out."""
    return "\t" if isinstance(value, str) and value.casefold() in ("tab", "\\t") else value


def _optional(expected: str, test: Any) -> _fields.Validator:
    return _fields.satisfies(
        expected, lambda value: value is None or (isinstance(value, str) and test(value))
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

    def allow_only(self, allowed: Iterable[str], *, source: object, kind: str) -> None:
        """Refuse any other option, which would have no effect on this kind of file."""
        for name, value in attrs.asdict(self, recurse=False).items():
            if name not in allowed and value not in (None, ()):
                raise SpecificationError(
                    f"The option {name} does not apply to {source}, which is {kind}. Leave it out."
                )

    def columns_in(self, option: str, names: Sequence[str]) -> set[str]:
        """Those of `names` that an option lists. Case and spaces count only to break a tie."""
        by_key: dict[str, list[str]] = {}
        for name in names:
            by_key.setdefault(label_key(name), []).append(name)
        found = set()
        for wanted in getattr(self, option):
            matches = by_key.get(label_key(wanted))
            if not matches:
                raise SpecificationError(
                    f"The option {option} names {quoted(wanted)}, which is not a column. "
                    + suggestion(wanted, names)
                )
            found.update([name for name in matches if name == label_text(wanted)] or matches)
        return found
