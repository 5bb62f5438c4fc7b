"""The bytes of a table: a file, or what a compressed file holds."""

import bz2
import contextlib
import functools
import gzip
import io
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

import attrs

from trialkit._labels import listing, printable, quoted
from trialkit.errors import FileError
from trialkit.tables import limits
from trialkit.tables.parsing.decoding import read_bytes

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip", ".dsjc")
ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_CHUNK = 2**20
# What comes along with a table: folders, the system's own files, and things to read.
_NO_TABLE = re.compile(
    r".*/|(?:.*/)?(?:\.|__MACOSX/|thumbs\.db|desktop\.ini|read_?me|licen[cs]e).*"
    r"|.*\.(?:pdf|docx?|md|html?)",
    re.IGNORECASE,
)


@attrs.frozen
class Source:
    """A table's bytes. As text, it is how messages name them."""

    path: Path  #: the user's file
    name: str  #: of the table's own file, once unpacked
    unpacked: bytes | None = attrs.field(default=None, repr=False)
    member: str | None = None  #: of a zip archive

    def __str__(self) -> str:
        return f"{self.path} ({printable(self.member)})" if self.member else str(self.path)

    @property
    def suffix(self) -> str:
        """The end of the name, in lower case."""
        return PurePosixPath(self.name).suffix.lower()

    def read(self, count: int | None = None) -> bytes:
        """The first `count` bytes, or all of them."""
        if self.unpacked is None:
            return read_bytes(self.path, count or -1)
        return self.unpacked[:count]

    def open(self) -> IO[bytes]:
        """The bytes as an open file."""
        return self.path.open("rb") if self.unpacked is None else io.BytesIO(self.unpacked)

    @contextlib.contextmanager
    def on_disk(self) -> Iterator[Path]:
        """A path, for a library that takes nothing else. Only its owner can read a copy."""
        if self.unpacked is None:
            yield self.path
            return
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "table")
            copy.write_bytes(self.unpacked)
            yield copy

    def members(self) -> list[str]:
        """The names within a zip archive. One that is cut short has none."""
        with self.open() as file, contextlib.suppress(zipfile.BadZipFile):
            return zipfile.ZipFile(file).namelist()
        return []


def unpack(source: Source) -> Source | None:
    """What a compressed file holds, or None if it is not compressed."""
    start = source.read(16)
    name, member = source.name, source.member
    if source.suffix in COMPRESSED_SUFFIXES:
        name = name[: -len(source.suffix)]
    opener = next((it for mark, it in _STREAMS.items() if re.match(mark, start)), None)
    if start.startswith((ZIP, b"PK\x05\x06")):
        name = member = _only_table(source)
        opener = functools.partial(_open_member, name)
    if not (opener or (source.suffix == ".dsjc" and start.startswith(b"x"))):
        return None

    def chunks() -> Iterator[bytes]:
        with source.open() as file:
            if opener is None:
                yield from _inflated(file)
            else:
                with opener(file) as stream:
                    yield from iter(lambda: stream.read(_CHUNK), b"")

    most = min(limits.MOST_FILE_BYTES, limits.most_unpacked(source.path.stat().st_size))
    size = 0
    try:
        # It is measured before any of it is kept.
        for chunk in chunks():
            size += len(chunk)
            if size > most:
                raise FileError(
                    f"{source} unpacks to more than {most / 2**20:,.0f} MiB, the limit for a file "
                    "of its size. Check that it is the right file, and save it uncompressed."
                )
        return Source(source.path, name, b"".join(chunks()), member)
    except RuntimeError as error:  # zipfile's, for a password or a method that it lacks
        cause = "has a password" if "password" in str(error) else "is packed by an unusual method"
        raise FileError(f"{source} {cause}. Unpack it first.") from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise FileError(
            f"{source} is cut short or damaged: {quoted(str(error))}. Export or copy it again."
        ) from error


def _open_member(name: str, file: IO[bytes]) -> IO[bytes]:
    return zipfile.ZipFile(file).open(name)


def _inflated(file: IO[bytes]) -> Iterator[bytes]:
    """A bare zlib stream, as compressed Dataset-JSON may be."""
    stream = zlib.decompressobj()
    while not stream.eof:
        packed = stream.unconsumed_tail or file.read(_CHUNK)
        chunk = stream.decompress(packed, _CHUNK)
        if not (packed or chunk or stream.eof):
            raise EOFError("the data end too soon")
        yield chunk


def _only_table(source: Source) -> str:
    members = source.members()
    tables = [name for name in members if not _NO_TABLE.fullmatch(name)]
    if len(tables) == 1:
        return tables[0]
    if not members:
        raise FileError(f"{source} is a zip archive that is empty or cut short. Copy it again.")
    raise FileError(
        f"{source} is a zip archive of {listing(tables or members, most=5)}, and not of one table. "
        "Unpack it, and name the file to read."
    )
