"""How large a file or a model may be. Each limit lies well above any real trial."""

from trialkit.errors import FileError

MOST_FILE_BYTES = 2**30
#: What the parts of a workbook may unpack to.
MOST_UNPACKED_BYTES = 2**30 + 2**29
#: For `trial.toml` and other files of settings.
MOST_SETTINGS_BYTES = 2**22
MOST_ROWS = 5_000_000
MOST_COLUMNS = 100_000
MOST_CELLS = 50_000_000
#: Each text in an R file takes about 400 bytes of memory to read.
MOST_R_TEXTS = 10_000_000
#: Joint strata that occur in one analysis.
MOST_STRATA = 10_000
#: Levels of one categorical covariate.
MOST_LEVELS = 1_000
# Real tables pack about tenfold.
_MOST_PACKING = 200
_HARMLESS_BYTES = 2**26


def most_unpacked(packed_bytes: int) -> int:
    """What a compressed file of this size may unpack to."""
    return min(MOST_UNPACKED_BYTES, max(_HARMLESS_BYTES, _MOST_PACKING * packed_bytes))


def check_bytes(source: object, size: int, most: int, *, verb: str = "holds") -> None:
    """Refuse a file of more than `most` bytes."""
    if size > most:
        raise FileError(
            f"{source} {verb} {size / 2**20:,.0f} MiB, and the limit is {most / 2**20:,.0f} MiB. "
            "Check that it is the right file, and save only the part that is needed."
        )


def check_shape(source: object, rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells. The counts may be those seen so far."""
    for noun, count, most in (
        ("columns", columns, MOST_COLUMNS),
        ("rows", rows, MOST_ROWS),
        ("cells", rows * columns, MOST_CELLS),
    ):
        if count > most:
            raise FileError(
                f"{source} spans at least {rows:,} rows by {columns:,} columns, and the limit is "
                f"{most:,} {noun}. Delete any stray cell far from the table, or save only the "
                "rows and columns that are needed."
            )
