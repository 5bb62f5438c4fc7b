"""Numbers as people write them: with either decimal mark, and with thousands set off."""

import re

import attrs

_SPACERS = " \u00a0\u2009\u202f'\u2019"
OTHER_MARK = {".": ",", ",": "."}
_INFINITY = re.compile(r"[-+]?inf(?:inity)?", re.IGNORECASE)
# The typographic minus, and the full-width forms of an East Asian keyboard.
_TO_ASCII = {0x2212: "-"} | {0xFEE0 + ord(sign): sign for sign in "0123456789+-.,"}
# A float holds every whole number of up to 15 digits.
_CODE = re.compile(r"[-+]?(?:0[0-9]|[0-9]{16,}$)")


def _grammar(decimal: str) -> re.Pattern[str]:
    point, other = re.escape(decimal), OTHER_MARK[decimal]
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other}{_SPACERS}])\d{{3}}(?:(?P=gap)\d{{3}})*"
    if decimal == ".":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    plain = rf"(?:\d+(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|(?:{grouped})(?:{point}\d*)?)", re.ASCII)


_GRAMMARS = {decimal: _grammar(decimal) for decimal in OTHER_MARK}
_TO_PYTHON = {
    decimal: str.maketrans(decimal, ".", other + _SPACERS) for decimal, other in OTHER_MARK.items()
}


@attrs.frozen
class Numeral:
    """A number's spelling for Python under each decimal mark; None where it does not fit."""

    with_point: str | None
    with_comma: str | None

    def under(self, decimal: str) -> str | None:
        """The spelling if `decimal` is the decimal mark."""
        return self.with_point if decimal == "." else self.with_comma

    @property
    def proves(self) -> str | None:
        """The decimal mark, where only one fits."""
        if self.with_point and self.with_comma:
            return None
        return "." if self.with_point else ","

    @property
    def ambiguous(self) -> bool:
        """Whether the marks give different numbers, as for 1.234."""
        return self.proves is None and self.with_point != self.with_comma


def parse_numeral(text: str) -> Numeral | None:
    """How `text` reads as a number, or None if it is not one."""
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    elif text.isdigit():
        return Numeral(text, text)
    point, comma = (
        text.translate(_TO_PYTHON[mark]) if _GRAMMARS[mark].fullmatch(text) else None
        for mark in ".,"
    )
    if point or comma:
        return Numeral(point, comma)
    return Numeral(text, text) if _INFINITY.fullmatch(text) else None


def is_code(spelling: str) -> bool:
    """Whether storing this as a number would lose a leading zero or a digit."""
    return bool(_CODE.match(spelling))
