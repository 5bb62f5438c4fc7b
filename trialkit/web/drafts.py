"""Entries that await review.

Keeping them here lets the review be an ordinary page, which Back and Reload can return to,
without a patient's details in its address.
"""

import secrets
import threading

_MOST = 1000


class Drafts:
    """The latest drafts, in memory. Each can be read only by the user who typed it."""

    def __init__(self) -> None:
        self._fields: dict[tuple[str, str], dict[str, str]] = {}
        self._turn = threading.Lock()

    def keep(self, user: str, fields: dict[str, str]) -> str:
        key = secrets.token_urlsafe(12)
        with self._turn:
            self._fields[user, key] = fields
            if len(self._fields) > _MOST:
                del self._fields[next(iter(self._fields))]
        return key

    def find(self, user: str, key: str) -> dict[str, str] | None:
        return self._fields.get((user, key))
