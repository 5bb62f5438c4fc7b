"""From the flags of `analyze` to the options of an analysis."""

import csv
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

from trialkit._labels import quoted
from trialkit.cli.options import given
from trialkit.errors import SpecificationError

_CONDITION = re.compile(r"(.+?)(?:\s*(==|!=|<=|>=|=|<|>)\s*(.+)| is (present|missing))")


def settings(flag: str, pairs: Sequence[str] | None) -> dict[str, Any]:
    """KEY=VALUE pairs, with each value read as in TOML, or else as text."""
    found = {}
    for pair in pairs or ():
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals or key in found:
            raise SpecificationError(f"{flag} takes KEY=VALUE, each key once, not {quoted(pair)}.")
        try:
            found[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            found[key] = text
    return found


def with_settings(flag: str, pairs: Sequence[str] | None, /, **flags: Any) -> dict[str, Any]:
    """The flags that were given, and the KEY=VALUE pairs of one more."""
    found, own = settings(flag, pairs), given(**flags)
    for key in (key for key in found if key in own and found[key] != own[key]):
        raise SpecificationError(f"{flag} and its own flag both set {quoted(key)}. Give it once.")
    return found | own


def conditions(texts: Sequence[str] | None) -> dict[str, Any] | None:
    """The option `where`, from flags such as visit=3, arm=A,B, age>=65 and "y is present".

    Examples
    --------
    >>> conditions(["age>=65", "age<80", 'group=>80,"a, b"', "y is present"])
    {'age': {'>=': 65, '<': 80}, 'group': {'=': ['>80', 'a, b']}, 'y': {'present': True}}
    """
    where: dict[str, dict[str, Any]] = {}
    for text in texts or ():
        found = _CONDITION.fullmatch(text.strip())
        if not found:
            raise SpecificationError(
                "--where takes COLUMN=VALUES, COLUMN!=VALUES, a comparison such as 'age>=65', "
                f"'COLUMN is present' or 'COLUMN is missing', not {quoted(text)}."
            )
        column, test, value, state = found.groups()
        test, tests = test or "present", where.setdefault(column, {})
        if test.replace("==", "=") in tests:
            raise SpecificationError(
                f"--where tests {quoted(column)} twice in the same way. For any of several values, "
                "separate them by commas."
            )
        if state:
            tests[test] = state == "present"
        elif test[0] in "<>":
            tests[test] = settings("--where", [f"limit={value}"])["limit"]
        else:
            tests[test.replace("==", "=")] = next(csv.reader([value], skipinitialspace=True))
    return where or None


def adjuster_options(
    in_spec: Any, name: str | None, changes: Mapping[str, Any], seed: int | None
) -> tuple[dict[str, Any] | None, bool]:
    """The adjuster that the flags ask for, if they touch it; and whether it took the seed."""
    from trialkit._registry import argument_names
    from trialkit.analysis.adjusters.protocol import ADJUSTERS

    implied = "glm" if "family" in changes else "cross-fit" if "model" in changes else "ols"
    for key in ("unpenalized", "repeats"):
        if key in changes and not (name or in_spec):
            raise SpecificationError(f"--{key} needs a penalized method, such as --adjust lasso.")
    base = name or in_spec or implied
    options = {**(base if isinstance(base, Mapping) else {"name": base}), **changes}
    seeded = seed is not None and "seed" in argument_names(ADJUSTERS.get(options.get("name", "")))
    if seeded:
        options["seed"] = seed
    return (options if name or changes or seeded else None), seeded
