"""Users' files and data frames."""
