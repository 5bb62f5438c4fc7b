"""Measurements of speed, coverage and durability. A package, so that tests can import it."""
