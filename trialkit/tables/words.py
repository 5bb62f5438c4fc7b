"""What programs write in a cell in place of a number."""

import string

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

# Excel writes these in capitals. Otherwise "Faux" may be the name of a sham arm.
_TRUTH = dict.fromkeys(("WAHR", "VRAI", "VERDADERO", "VERDADEIRO", "VERO", "WAAR"), True)
_TRUTH |= dict.fromkeys(("FALSCH", "FAUX", "FALSO", "ONWAAR"), False)
_ENGLISH_TRUTH = {"true": True, "false": False}


def truth_value(text: str) -> bool | None:
    """The truth value that text stands for, if any."""
    return _TRUTH.get(text, _ENGLISH_TRUTH.get(text.casefold()))
