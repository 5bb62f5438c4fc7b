"""What programs write in a cell in place of a number."""

import string

from trialkit.errors import option

#: Missing even among labels: #N/A in Excel's languages, and the #NULL! that SPSS writes for it.
NOT_AVAILABLE = frozenset({"#N/A", "#NV", "#N/D", "#N/B", "#NULL!"})
#: How files spell a missing number, in lower case. The last are those of Stata and SAS.
MISSING_NUMBERS = frozenset(
    {"", "na", "n/a", "nan", "null"}
    | {word.casefold() for word in NOT_AVAILABLE}
    | {f".{letter}" for letter in ("", "_", *string.ascii_lowercase)}
)
#: Follows a number such as 1.234 that the file leaves open, so that it is never used.
UNDECIDED = " (decimal mark unclear)"
#: These follow text in an unknown encoding, a date beyond any calendar, and a list or a matrix.
GARBLED = " (encoding unclear)"
NO_DATE = " (impossible date)"
NOT_ONE_VALUE = " (not a single value)"
#: For each such mark, why its column cannot be used, and what to do.
UNUSABLE = {
    UNDECIDED: "whose mark may set off decimals or thousands. Read the file with the option "
    f"{option('decimal', None)} set to '.' or ',', or, if these are codes, with the column in the "
    f"option {option('text', None)}.",
    GARBLED: "which is neither UTF-8 nor Western European text. Read the file with the option "
    f"{option('encoding', None)} set to its code page, such as cp1251, or save it as UTF-8.",
    NO_DATE: "which is stored as a date but lies outside the years 1 to 9999. Correct it.",
    NOT_ONE_VALUE: "which is a list or a matrix. Save one number or label in each row.",
}

# Excel writes these in capitals. Otherwise "Faux" may be the name of a sham arm.
_TRUTH = dict.fromkeys(("WAHR", "VRAI", "VERDADERO", "VERDADEIRO", "VERO", "WAAR"), True)
_TRUTH |= dict.fromkeys(("FALSCH", "FAUX", "FALSO", "ONWAAR"), False)
_ENGLISH_TRUTH = {"true": True, "false": False}


def truth_value(text: str) -> bool | None:
    """The truth value that text stands for, if any."""
    return _TRUTH.get(text, _ENGLISH_TRUTH.get(text.casefold()))
