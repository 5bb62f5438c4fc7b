"""Recognizing a file, and a reader for each kind."""
