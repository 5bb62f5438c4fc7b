"""Which kind of file it is. Contents count before the name, since exports are often misnamed."""

import re
from pathlib import Path

import attrs

from trialkit.errors import FileError
from trialkit.tables import limits
from trialkit.tables.formats.sources import ZIP, Source, unpack
from trialkit.tables.parsing.decoding import check_file


@attrs.frozen
class Format:
    """A kind of file: how it is recognized, and which options apply to it."""

    name: str
    description: str
    suffixes: tuple[str, ...]
    signature: bytes  #: a pattern for how it begins
    options: tuple[str, ...]


_COMPOUND = b"\xd0\xcf\x11\xe0"  # Microsoft's container, before Office 2007
_SAS = rb"\0{12}\xc2\xea\x81"
_LABELLED = ("encoding", "text", "codes")
TEXT = Format(
    "delimited",
    "delimited text",
    (),
    b"",
    ("encoding", "delimiter", "decimal", "header_row", "text"),
)
_EXCEL = Format(
    "excel",
    "an Excel workbook",
    (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"),
    ZIP + b"|" + _COMPOUND,
    ("sheet", "decimal", "header_row", "text"),
)
OTHER_FORMATS = (
    _EXCEL,
    Format("parquet", "a Parquet file", (".parquet", ".pq"), rb"PAR1\x15", ("text",)),
    Format("xport", "a SAS transport file", (".xpt",), rb"HEADER RECORD\*{7}LIB", _LABELLED),
    Format("sas7bdat", "a SAS data set", (".sas7bdat",), _SAS + b"`", _LABELLED),
    Format("dta", "a Stata file", (".dta",), b"<stata_dta>", _LABELLED),
    Format("sav", "an SPSS file", (".sav", ".zsav"), rb"\$FL[23]@\(#\)", _LABELLED),
    Format(
        "r",
        "an R file",
        (".rds", ".rdata", ".rda"),
        rb"RD[XAB][23]\r?\n|X\n\0{3}[\x02\x03]|B\n[\x02\x03]\0{3}|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
        ("sheet", *_LABELLED),
    ),
    Format(
        "json",
        "Dataset-JSON",
        (".json", ".ndjson"),
        # The zeros and the first three bytes are those of UTF-16 and of byte-order marks.
        rb'[\xef\xbb\xbf\xfe\xff]{0,3}[\s\0]*(?:\{[\s\0]*["}]|\[[\s\0]*[\[\]{])',
        ("sheet", "encoding", "text"),
    ),
)

_EXPORT = "Export the table as CSV."
_SAVE = "Save it as .xlsx or CSV."
_UNPACK = "Unpack it first."
_ORIGINAL = "Use the data file that it was made from."
#: How other files begin, what they are, and what to do.
_FOREIGN = (
    (
        rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:!doctype|html|table|\?xml)",
        "a web page or XML",
        "If Excel opens it, save it as .xlsx or CSV.",
    ),
    (rb"%PDF-", "a PDF document", _ORIGINAL),
    (rb"\{\\rtf", "an RTF document", _ORIGINAL),
    (
        rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|BM.{4}\0{4}|RIFF.{4}WEBP"
        rb"|\0.{3}ftyp(?:hei|mif|avi)|.{128}DICM\x02\0",
        "an image",
        _ORIGINAL,
    ),
    (rb"ARROW1\0|FEA1|\xff{4}.{2}\0\0", "a Feather or Arrow file", "Save it as Parquet or CSV."),
    (
        rb"SQLite format 3\0",
        "an SQLite database",
        f"{_EXPORT} A ledger is given with --ledger, beside a table of outcomes.",
    ),
    (rb"\0\x01\0\0Standard (?:Jet|ACE) DB", "an Access database", _EXPORT),
    (rb".{8}DUCK.\0{7}", "a DuckDB database", _EXPORT),
    (rb"\x89HDF", "an HDF5 file", _EXPORT),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", _EXPORT),
    (rb"\x80[\x02-\x05]", "a Python pickle", "Save the frame as Parquet or CSV."),
    (
        rb"\*\*COMPRESSED\*\*|LIB CONTROL",
        "a SAS CPORT file",
        "Restore it with PROC CIMPORT, and use the .sas7bdat.",
    ),
    (_SAS + b"c", "a SAS catalog of formats", "Name the data set beside it."),
    (rb".{36}ENCRYPTEDSAV", "an SPSS file with a password", "Save it without one."),
    (rb".{40}ASCII SPSS PORT FILE", "an SPSS portable file", "Save it as .sav."),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb".{257}ustar(?:\0|  \0)", "a tar archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard (zstd) file", _UNPACK),
    (rb"\x04\x22\x4d\x18", "an LZ4 file", _UNPACK),
)
#: Office documents are containers, and are known by the name of a part.
_FOREIGN_PARTS = {
    "word/document.xml": ("a Word document", _ORIGINAL),
    "WordDocument": ("a Word document", _ORIGINAL),
    "ppt/presentation.xml": ("a PowerPoint presentation", _ORIGINAL),
    "PowerPoint Document": ("a PowerPoint presentation", _ORIGINAL),
    "xl/workbook.bin": ("a binary Excel workbook (.xlsb)", _SAVE),
    "content.xml": ("an OpenDocument file (.ods or .odt)", _SAVE),
    "Index/Document.iwa": ("an Apple Numbers or Pages file", _SAVE),
    "EncryptedPackage": ("an Office file with a password", "Save it without one."),
}
#: These have no mark of their own.
_FOREIGN_SUFFIXES = {".dbf": "a dBASE file", ".fst": "an fst file", ".jmp": "a JMP table"}
# An R file in a zip archive is compressed twice.
_MOST_LAYERS = 2


def recognize(path: Path) -> tuple[Source, Format]:
    """A file's table, unpacked if need be, and its format."""
    check_file(path, limits.MOST_FILE_BYTES)
    source = Source(path, path.name)
    for _ in range(_MOST_LAYERS + 1):
        start = source.read(1024)
        if not start:
            raise FileError(f"{source} is empty. Check that the export is complete.")
        if _is_workbook(source, start):
            return source, _EXCEL
        if (inner := unpack(source)) is None:
            return source, _format_of(source, start)
        source = inner
    raise FileError(f"{path} is an archive within an archive. {_UNPACK}")


def _unreadable(source: Source, what: str, remedy: str) -> FileError:
    verb = "is" if source.unpacked is None or source.member else "holds"
    return FileError(f"{source} {verb} {what}, which trialkit does not read. {remedy}")


def _is_workbook(source: Source, start: bytes) -> bool:
    """Whether it is Excel's kind of container. The other known kinds are refused."""
    if start.startswith(ZIP):
        parts = [name.replace("\\", "/") for name in source.members()]
        is_workbook = (
            "xl/workbook.xml" in map(str.casefold, parts)
            if parts
            else source.suffix in _EXCEL.suffixes
        )
    elif start.startswith(_COMPOUND):
        data = source.read()
        names = ("Workbook", "Book", *_FOREIGN_PARTS)
        parts = [name for name in names if f"{name}\0".encode("utf-16-le") in data]
        is_workbook = parts[:1] in ([], ["Workbook"], ["Book"])
    else:
        return False
    if not is_workbook and (known := [part for part in parts if part in _FOREIGN_PARTS]):
        raise _unreadable(source, *_FOREIGN_PARTS[known[0]])
    return is_workbook


def _format_of(source: Source, start: bytes) -> Format:
    for kind in OTHER_FORMATS:
        if re.match(kind.signature, start):
            return kind
    for signature, what, remedy in _FOREIGN:
        if re.match(signature, start, re.DOTALL):
            raise _unreadable(source, what, remedy)
    if source.suffix in _FOREIGN_SUFFIXES and b"\0" in start:
        raise _unreadable(source, _FOREIGN_SUFFIXES[source.suffix], _EXPORT)
    by_name = (kind for kind in OTHER_FORMATS if source.suffix in kind.suffixes)
    # Many systems export delimited text under the name of another format.
    is_text = source.suffix == ".xls" or (source.suffix.endswith("json") and b"{" not in start)
    return TEXT if is_text else next(by_name, TEXT)
