"""From a file's bytes to text, in whichever encoding it was saved."""

import codecs
import contextlib
import os
import re
import stat
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import attrs

from trialkit._labels import quoted
from trialkit.errors import FileError, SpecificationError, option, warn
from trialkit.tables import limits
from trialkit.tables.parsing.words import GARBLED

NAME_THE_ENCODING = f"name its encoding, as in {option('encoding', 'cp1250')}, or save it as UTF-8"
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_WESTERN = "cp1252"
#: Stands for a byte that could not be decoded.
UNDECODED = re.compile("[\ud800-\udfff]")
_LINE_END = re.compile(r"\r\n|\r|\n")
_BEYOND_ASCII = re.compile(r"[^\x00-\x7f]+")
# Where Windows-1252 has these signs, other code pages have letters or parts of them.
_SIGN_IN_WORD = re.compile(r"[A-Za-z][\xa1-\xac\xaf\xb3\xb6\xb8\xb9\xbc-\xbf]+[a-z]|ƒ")
# Latin and Greek letters, punctuation and symbols.
_USUAL_ALONE = re.compile("[\x80-\u024f\u0370-\u03ff\u1e00-\u2bff\ufe00-\U0001faff]")
_ASCII_WORD_BREAK = re.compile(r"[\x00-\x2f\x3a-\x40]")


@attrs.frozen
class Decoded:
    """A file's text, and what it takes to write the same bytes again."""

    text: str = attrs.field(repr=False)
    encoding: str
    mark: bytes = b""
    garbled: bool = False  #: whether some bytes could not be decoded


def check_file(path: Path, most_bytes: int) -> None:
    """Refuse a path that is not an ordinary file of at most `most_bytes`."""
    try:
        status = path.stat()
    except (OSError, ValueError) as error:
        if re.search(r"[\a-\r]", str(path)):  # as "data\new.csv" gives in TOML or Python
            raise FileError(
                f"The name {quoted(str(path))} holds a control character. "
                "Write paths with / in place of \\."
            ) from None
        if isinstance(error, FileNotFoundError):
            raise FileError(f"There is no file {path}. Check the name and the folder.") from None
        raise _unreadable(path, error) from error
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "not an ordinary file"
        raise FileError(f"{path} is {kind}. Give the name of a saved file.")
    limits.check_bytes(path, status.st_size, most_bytes)


def read_bytes(path: Path, count: int = -1) -> bytes:
    """A file's first `count` bytes, or all of them."""
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise _unreadable(path, error) from error


def _unreadable(path: Path, error: Exception) -> FileError:
    return FileError(
        f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. "
        "Check the name and its permissions, and close it if it is open in another program."
    )


def read_text(path: str | os.PathLike[str]) -> str:
    """A file of settings as Notepad saves it: UTF-8, UTF-16 or ANSI, with any line ends.

    Returns
    -------
    str
        The text, without a byte-order mark and with line feeds for line ends.
    """
    path = Path(path)
    check_file(path, limits.MOST_SETTINGS_BYTES)
    decoded = decode(read_bytes(path), source=path, remedy="save the file as UTF-8")
    return _LINE_END.sub("\n", decoded.text)


def codec_name(encoding: object) -> str:
    """Python's own name for an encoding."""
    try:
        name = codecs.lookup(str(encoding)).name
        "a".encode(name)
    except (LookupError, ValueError):
        raise SpecificationError(
            f"Unknown encoding {quoted(encoding)}. Give a name such as utf-8, cp1252 or cp1251."
        ) from None
    return name.removesuffix("-sig")


def decode(
    data: bytes, *, source: object, remedy: str, encoding: str | None = None, in_part: bool = False
) -> Decoded:
    """Decode a file. `remedy` tells how to settle an encoding that is in doubt.

    With `in_part`, bytes of an unknown code page draw a warning, and are left `UNDECODED`.
    """
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    evident = _MARKS.get(mark) or _unmarked_utf16(data)
    chosen = None if encoding is None else codec_name(encoding)
    if chosen and evident and evident.startswith(chosen):
        chosen = evident
    if chosen and mark and chosen != evident:
        raise FileError(
            f"{source} is marked as {evident}, not {chosen}. Leave out the option "
            f"{option('encoding', None)}."
        )
    if chosen in ("utf-16", "utf-32"):
        chosen += "-le"
    known = chosen or evident
    data = data[len(mark) :]
    try:
        decoded = Decoded(data.decode(known or "utf-8"), known or "utf-8", mark)
    except UnicodeDecodeError as error:
        line = len(_LINE_END.findall(data[: error.start].decode(known or "utf-8", "replace"))) + 1
        if known and not (in_part and known == "utf-8" and not chosen):
            raise FileError(
                f"Line {line:,} of {source} is not valid {known}. To read it, {remedy}."
            ) from error
        text = data.decode(_WESTERN, errors="replace")
        _check_is_text(text, source)
        if not known and _is_western(text):
            _warn_of_western(text, source, remedy)
            return Decoded(text, _WESTERN)
        problem = (
            f"Line {line:,} of {source} is not UTF-8, and the file does not read as Western "
            "European text either."
        )
        if not in_part:
            raise FileError(f"{problem} To read it, {remedy}.") from error
        warn(f"{problem} To use the columns that hold such text, {remedy}.")
        decoded = Decoded(data.decode("utf-8", "surrogateescape"), "utf-8", mark, garbled=True)
    _check_is_text(decoded.text, source)
    return decoded


def _check_is_text(text: str, source: object) -> None:
    if (at := text.find("\0")) >= 0:
        raise FileError(
            f"Line {len(_LINE_END.findall(text, 0, at)) + 1:,} of {source} holds a NUL character, "
            "so the file is damaged or is not text. Save or export it again."
        )


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and punctuation in UTF-16 leave a zero in every other byte."""
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if 4 * max(even, odd) <= len(data[:4096]) // 2 or 4 * min(even, odd) > max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def decode_each(raws: Iterable[bytes], encoding: str | None, source: object) -> dict[bytes, str]:
    """Decode the texts of a file that stores each apart. Those left in doubt are marked."""
    texts, strays = {}, []
    for raw in raws:
        for attempt in (encoding or "utf-8", "utf-8"):
            with contextlib.suppress(UnicodeError, LookupError):
                texts[raw] = raw.decode(attempt)
                break
        else:
            strays.append(raw)
    if not strays:
        return texts
    strays.sort()
    western = b"\n".join(strays).decode(_WESTERN, errors="replace")
    if _is_western(western):
        _warn_of_western(western, source, NAME_THE_ENCODING)
        return texts | {raw: raw.decode(_WESTERN) for raw in strays}
    warn(
        f"{source} has text that is neither UTF-8 nor Western European. "
        f"To use the columns that hold it, {NAME_THE_ENCODING}."
    )
    return texts | {raw: raw.decode("utf-8", "backslashreplace") + GARBLED for raw in strays}


def marked_if_garbled(text: str) -> str:
    """Text in which undecoded bytes are visible, and which `frames` then refuses to use."""
    if text.isascii() or not UNDECODED.search(text):
        return text
    return UNDECODED.sub("\ufffd", text) + GARBLED


def _is_western(text: str) -> bool:
    """No file says which code page it is in: the commonest is taken if it fits."""
    runs = set(_BEYOND_ASCII.findall(text))
    western = all(map(_looks_western, runs)) and not _SIGN_IN_WORD.search(text)
    return western and not any(map(_is_utf8, runs))


def _warn_of_western(text: str, source: object, remedy: str) -> None:
    words = dict.fromkeys(word for word in _ASCII_WORD_BREAK.split(text) if not word.isascii())
    warn(
        f"{source} is not UTF-8, so it was read as Windows-1252 (Western European), which gives "
        f"{', '.join(map(quoted, list(words)[:3]))}. If that is misspelled, {remedy}."
    )


def _is_utf8(run: str) -> bool:
    """Whether part of the file is UTF-8 after all, which would spell one label in two ways."""
    try:
        text = run.encode(_WESTERN).decode("utf-8")
    except UnicodeError:
        return False
    # A last letter and its quotation mark, as in „groß“, spell some rare character by chance.
    return len(text) > 1 or bool(_USUAL_ALONE.match(text))


def _looks_western(run: str) -> bool:
    """Other alphabets turn into whole words of accented letters."""
    letters = sum(unicodedata.category(character)[0] not in "PZ" for character in run)
    return "\ufffd" not in run and letters <= 3
