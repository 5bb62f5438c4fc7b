"""A private, versioned SQLite file whose commits survive a crash."""

import contextlib
import os
import sqlite3
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Self
from urllib.parse import quote

import attrs

from trialkit.enrollment.refusals import StorageError
from trialkit.errors import FileError
from trialkit.tables.writer import check_writable, write_atomically

#: Seconds to wait while another program holds the file.
PATIENCE = 60.0
# The default rollback journal keeps every commit in the one file. EXTRA also syncs the journal's
# removal, without which a power cut could undo the last commit.
_DURABILITY = ("synchronous = EXTRA", "fullfsync = ON")


@attrs.frozen(kw_only=True)
class FileFormat:
    """One kind of file. SQLite's header holds the application ID and the version."""

    noun: str
    application_id: int
    version: int
    schema: str


class Database:
    """One connection, which threads take turns to use."""

    def __init__(self, connection: sqlite3.Connection, path: Path, form: FileFormat) -> None:
        self.path = path
        self._connection = connection
        self._form = form
        self._turn = threading.Lock()
        self._closed = False
        # Damaged text should fail its hash, which names the event, and not fail to decode.
        connection.text_factory = lambda stored: stored.decode(errors="replace")

    @classmethod
    def blank(cls, path: Path, form: FileFormat) -> Self:
        """An empty database in memory, to be filled and then saved."""
        connection = sqlite3.connect(":memory:", isolation_level=None)
        connection.executescript(
            f"PRAGMA application_id = {form.application_id};"
            f"PRAGMA user_version = {form.version};{form.schema}"
        )
        return cls(connection, path, form)

    @classmethod
    def open(cls, path: Path, form: FileFormat) -> Self:
        """Open a file that exists. Any other kind of file is refused, and left untouched."""
        if not path.is_file():
            raise StorageError(f"There is no {form.noun} at {path}. Check the path.")
        # An ordinary connection would replay another program's journal. An immutable one writes
        # nothing, but may meet a commit in progress, so its errors are left for the next to judge.
        with (
            contextlib.suppress(sqlite3.Error),
            contextlib.closing(_connect(path, "mode=ro&immutable=1")) as glance,
        ):
            _check_header(glance, path, form)
        with _explained(path, form), contextlib.ExitStack() as on_failure:
            connection = _connect(path, "mode=rw")
            on_failure.callback(connection.close)
            for setting in (*_DURABILITY, "cell_size_check = ON"):
                connection.execute(f"PRAGMA {setting}")
            _check_header(connection, path, form)
            on_failure.pop_all()
        return cls(connection, path, form)

    @contextlib.contextmanager
    def transaction(self, *, write: bool) -> Iterator[sqlite3.Connection]:
        """A consistent view. What is written is on disk when the block ends, or else undone."""
        with self._turn, _explained(self.path, self._form):
            if self._closed:
                raise StorageError(f"{self.path} has been closed. Open it again.")
            try:
                self._connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                # A later release may have upgraded the file since it was opened.
                _check_header(self._connection, self.path, self._form)
                yield self._connection
                self._connection.commit()
            finally:
                self._connection.rollback()

    def snapshot(self) -> "Database":
        """A consistent copy in memory, so that long work does not keep writers waiting."""
        copy = sqlite3.connect(":memory:", isolation_level=None)
        with self.transaction(write=False) as connection:
            connection.backup(copy)
        return Database(copy, self.path, self._form)

    def check_pages(self) -> None:
        """Refuse a file whose tables and indexes disagree."""
        with self.transaction(write=False) as connection:
            (finding,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
        if finding != "ok":
            raise _damaged(self.path, self._form, " ".join(finding.split()))

    def _content(self, beside: Path) -> bytes:
        # Connection.serialize would do, but the SQLite of some supported systems lacks it.
        with tempfile.TemporaryDirectory(prefix=".trialkit-", dir=beside.parent) as folder:
            draft = Path(folder, "draft")
            with _explained(beside, self._form), contextlib.closing(sqlite3.connect(draft)) as copy:
                copy.execute("PRAGMA synchronous = OFF")
                self._connection.backup(copy)
            return draft.read_bytes()

    def save(self, path: Path) -> None:
        """Write a database in memory as a new file, whole or not at all."""
        check_unused(path, self._form)
        try:
            check_writable(path, overwrite=False)
            write_atomically(path, self._content(path), overwrite=False, private=True)
        except (FileError, OSError) as error:
            # Another program may have taken the name meanwhile.
            check_unused(path, self._form)
            raise StorageError(str(error)) from error
        # The new name must outlast a power cut too. Windows cannot sync a folder.
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            folder = os.open(path.parent, os.O_RDONLY)
            stack.callback(os.close, folder)
            os.fsync(folder)

    def close(self) -> None:
        with self._turn:
            self._closed = True
            self._connection.close()


def check_unused(path: Path, form: FileFormat) -> None:
    """Refuse a name that is taken, even by a journal, which SQLite would apply to the new file."""
    for taken in (path, Path(f"{path}-journal"), Path(f"{path}-wal")):
        if os.path.lexists(taken):
            raise StorageError(
                f"{taken} already exists, and a new {form.noun} never replaces a file. "
                "Choose another name."
            )


def _connect(path: Path, options: str) -> sqlite3.Connection:
    return sqlite3.connect(
        f"file:{quote(os.fsencode(path.resolve()), safe='')}?{options}",
        uri=True,
        timeout=PATIENCE,
        isolation_level=None,
        check_same_thread=False,
    )


def _check_header(connection: sqlite3.Connection, path: Path, form: FileFormat) -> None:
    if connection.execute("PRAGMA application_id").fetchone()[0] != form.application_id:
        raise StorageError(
            f"{path} is not a trialkit {form.noun}: it is empty, or a database of another kind. "
            "Check the path."
        )
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > form.version:
        raise StorageError(
            f"{path} has a newer format, {version}, and this trialkit reads format "
            f"{form.version}. Upgrade trialkit."
        )
    if version < 1:
        raise _damaged(path, form, f"its format is given as {version}")


def _damaged(path: Path, form: FileFormat, finding: object) -> StorageError:
    return StorageError(
        f"The {form.noun} {path} is damaged ({finding}). Keep it as it is, and restore a backup."
    )


@contextlib.contextmanager
def _explained(path: Path, form: FileFormat) -> Iterator[None]:
    """Turn SQLite's errors into ones that say what to do."""
    try:
        yield
    except UnicodeDecodeError as error:
        # SQLite's complaint about a damaged schema quotes the damage.
        raise _damaged(path, form, "its schema cannot be read") from error
    except sqlite3.DatabaseError as error:
        # The low byte of an extended code is its family.
        family = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if family in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT):
            raise _damaged(path, form, error) from error
        if family == sqlite3.SQLITE_NOTADB:
            raise StorageError(
                f"{path} is not a trialkit {form.noun}, or is damaged ({error}). "
                "Check the path, or restore a backup."
            ) from error
        if family == sqlite3.SQLITE_BUSY:
            remedy = f"Another program has held it for {PATIENCE:g} seconds. Close that program"
        elif family in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            remedy = "Check that the disk is connected and has free space"
        else:
            remedy = "Check that the file is still there, and that you may write it and its folder"
        raise StorageError(
            f"The {form.noun} {path} could not be read or written ({error}). {remedy}, "
            "then repeat the request, which is safe."
        ) from error
