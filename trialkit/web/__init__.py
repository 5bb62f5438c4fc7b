"""The web pages and the JSON API over a ledger. Needs the extra `[web]`."""
