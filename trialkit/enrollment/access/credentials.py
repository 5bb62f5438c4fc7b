"""How passwords and tokens are stored: never as they are."""

import hashlib
import threading
import unicodedata
from contextlib import suppress
from typing import Any

from trialkit._extras import require
from trialkit.enrollment.refusals import EntryError

SHORTEST_PASSWORD = 12
LONGEST_PASSWORD = 1000
# Each Argon2 hash takes 64 MiB, so a burst of sign-ins must queue.
_hashing = threading.Semaphore(2)


def fingerprint(secret: str) -> str:
    """What is stored of a token or a session. They are random, so a fast hash is enough."""
    return hashlib.sha256(_encoded(secret)).hexdigest()


def _encoded(secret: str) -> bytes:
    # Keyboards differ in how they compose an accented letter.
    return unicodedata.normalize("NFKC", secret).encode(errors="surrogatepass")


def _argon2() -> Any:
    return require("argon2", extra="web", purpose="Keeping passwords")


def hash_password(password: str) -> str:
    """The Argon2id hash of a password that is long enough."""
    if not SHORTEST_PASSWORD <= len(password) <= LONGEST_PASSWORD:
        problem = (
            f"A password needs {SHORTEST_PASSWORD} to {LONGEST_PASSWORD:,} characters. "
            "A few unrelated words make a good one."
        )
        raise EntryError({"new_password": problem})
    with _hashing:
        return str(_argon2().PasswordHasher().hash(_encoded(password)))


def password_matches(stored_hash: str | None, password: str) -> bool:
    """Check a password. It takes as long where there is none, so the time reveals no user."""
    hasher = _argon2().PasswordHasher()
    with _hashing, suppress(_argon2().exceptions.VerificationError):
        if stored_hash is not None:
            return bool(hasher.verify(stored_hash, _encoded(password)))
        hasher.hash(_encoded(password))
    return False
