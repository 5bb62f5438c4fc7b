"""Signing in to the service: throttled, and for a limited time."""

import secrets
from time import time

from trialkit.enrollment.access.accounts import Accounts, name_key, note, select_users
from trialkit.enrollment.access.credentials import fingerprint, password_matches
from trialkit.enrollment.access.roles import User
from trialkit.enrollment.refusals import EntryError, ThrottledError

IDLE_SECONDS = 30 * 60
LIFE_SECONDS = 12 * 60 * 60
THROTTLE_SECONDS = 15 * 60
# The tight limit is per name and address, so that a stranger elsewhere cannot lock a user out
# with five guesses. The others bound guessing from many addresses, and at many names.
MOST_FAILURES = 5
MOST_FAILURES_OF_A_NAME = 25
MOST_FAILURES_OF_AN_ADDRESS = 100


class Sessions:
    """The browsers that are signed in."""

    def __init__(self, accounts: Accounts) -> None:
        self._accounts = accounts
        self._database = accounts.database
        self._pepper = secrets.token_hex(32)

    def _check_password(self, name: str, password: str, address: str) -> str | None:
        """The user's stored hash, if the password is theirs and they are enabled."""
        with self._database.transaction(write=True) as sql:
            # An unknown name may be a password in the wrong field. A plain hash of it could be
            # cracked from the file, so its hash has a key that is never stored.
            known = select_users(sql, "WHERE name = ?", name)
            key = name if known else fingerprint(self._pepper + name)
            attempt = {"name": key, "address": address, "now": time()}
            sql.execute("DELETE FROM attempts WHERE time <= ?", (time() - THROTTLE_SECONDS,))
            of_both, of_name, of_address = sql.execute(
                "SELECT total(name = :name AND address = :address), total(name = :name), "
                "total(address = :address) FROM attempts",
                attempt,
            ).fetchone()
            if (
                of_both >= MOST_FAILURES
                or of_name >= MOST_FAILURES_OF_A_NAME
                or of_address >= MOST_FAILURES_OF_AN_ADDRESS
            ):
                raise ThrottledError(
                    f"Too many failed attempts. Wait {THROTTLE_SECONDS // 60} minutes, or ask the "
                    "trial office to reset your password."
                )
            # It counts as a failure until it succeeds, so that parallel guesses gain nothing.
            sql.execute("INSERT INTO attempts VALUES (:name, :address, :now)", attempt)
            query = "SELECT password_hash FROM users WHERE name = ? AND enabled"
            row = sql.execute(query, (name,)).fetchone()
        matches = password_matches(row[0] if row else None, password)
        with self._database.transaction(write=True) as sql:
            if matches:
                sql.execute(
                    "DELETE FROM attempts WHERE name = :name AND address = :address", attempt
                )
            elif row:
                note(sql, name, f"gave a wrong password from {address}")
        return str(row[0]) if matches else None

    def sign_in(self, name: str, password: str, *, address: str) -> str:
        """Start a session, and return its secret."""
        name, secret = name_key(name), secrets.token_urlsafe(32)
        password_hash = self._check_password(name, password, address)
        with self._database.transaction(write=True) as sql:
            # The user may have been disabled, or the password reset, while it was being checked.
            clauses = "WHERE name = ? AND enabled AND password_hash = ?"
            if not select_users(sql, clauses, name, password_hash):
                raise EntryError({"password": "The user name or the password is wrong."})
            now = time()
            sql.execute("DELETE FROM sessions WHERE started <= ?", (now - LIFE_SECONDS,))
            row = (fingerprint(secret), name, now, now)
            sql.execute("INSERT INTO sessions VALUES (?, ?, ?, ?)", row)
            note(sql, name, f"signed in from {address}")
        return secret

    def user_of(self, secret: str) -> User | None:
        """Whose session this is, while it lasts."""
        now, key = time(), fingerprint(secret)
        with self._database.transaction(write=False) as sql:
            query = "SELECT name, seen FROM sessions WHERE hash = ? AND started > ? AND seen > ?"
            row = sql.execute(query, (key, now - LIFE_SECONDS, now - IDLE_SECONDS)).fetchone()
            users = select_users(sql, "WHERE name = ? AND enabled", row[0]) if row else []
        # Once a minute is precise enough, and spares most pages a write.
        if users and now - row[1] > 60:
            with self._database.transaction(write=True) as sql:
                sql.execute("UPDATE sessions SET seen = ? WHERE hash = ?", (now, key))
        return users[0] if users else None

    def sign_out(self, user: User, secret: str) -> None:
        with self._database.transaction(write=True) as sql:
            sql.execute("DELETE FROM sessions WHERE hash = ?", (fingerprint(secret),))
            note(sql, user.name, "signed out")

    def change_password(self, user: User, old: str, new: str, *, address: str) -> None:
        """Let a user replace their own password, which signs them out everywhere."""
        if self._check_password(user.name, old, address) is None:
            raise EntryError({"password": "That is not your current password."})
        self._accounts.set_password(user.name, new, actor=user.name)
