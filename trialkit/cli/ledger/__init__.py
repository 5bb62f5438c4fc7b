"""The commands that write to a ledger or read from it."""
