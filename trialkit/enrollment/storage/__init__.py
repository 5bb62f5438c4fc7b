"""The ledger's file, its events, and what they say."""
