"""Allocation lists made in advance, for units that upload one."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from trialkit import _fields
from trialkit._labels import Label, label_key, label_text, listing, quoted, suggestion
from trialkit.designs.draws import seeded_draws
from trialkit.designs.engine import Cohort, allocate
from trialkit.designs.protocol import Design
from trialkit.enrollment.specification import TRIAL_KEYS, spec_variables
from trialkit.enrollment.variables import Variable
from trialkit.errors import SpecificationError, warn
from trialkit.spec import Spec
from trialkit.tables.writer import csv_text

FORMATS = ("csv", "redcap")
MOST_ROWS = 1_000_000
_REDCAP_ARM_COLUMN = "redcap_randomization_group"
_REDCAP_FIELD = re.compile(r"[a-z][a-z0-9_]*")
_REDCAP_CODE = re.compile(r"-?[A-Za-z0-9_.]+")

#: A stratum's levels, a position in its list (from 1), and the arm there.
Row = tuple[tuple[Label, ...], int, Label]


def list_text(
    spec: Spec,
    *,
    seed: int,
    per_stratum: int,
    start: int = 1,
    form: str = "csv",
    arm_column: str | None = None,
) -> str:
    """Positions `start` to `per_stratum` of every stratum's list, as CSV.

    A row depends only on the design, the seed, the stratum and the position, so neither a longer
    list nor a new level changes it.
    """
    _fields.check_choice("format", form, FORMATS)
    _fields.check_whole("seed", seed, least=0)
    _fields.check_whole("start", start, least=1)
    _fields.check_whole("per_stratum", per_stratum, least=start)
    if arm_column is not None and not arm_column.strip():
        raise _fields.refuse("arm_column", "a column name", arm_column)
    design = spec.design
    if not getattr(design, "independent_strata", False):
        raise SpecificationError(
            f"{type(design).__name__} looks at patients outside the stratum, so its arms cannot "
            "be listed in advance. Enroll through a ledger, or choose a design such as "
            "'stratified-block'."
        )
    variables = {label_key(variable.name): variable for variable in spec_variables(spec, design)}
    factors = [variables[label_key(name)] for name in design.factors]
    strata = math.prod(len(factor.levels) for factor in factors)
    if strata * per_stratum > MOST_ROWS:
        raise SpecificationError(
            f"{per_stratum:,} rows for each of {strata:,} strata make more than {MOST_ROWS:,}. "
            "Ask for fewer, or stratify by fewer factors."
        )
    rows = (row for row in _rows(design, factors, seed, per_stratum) if row[1] >= start)
    with spec.section("trial", required=False) as table:
        _fields.check_keys(table, TRIAL_KEYS, where="the section")
        if form == "redcap":
            return _redcap_text(table.get("redcap", {}), design, factors, rows, arm_column)
    header = [*(factor.name for factor in factors), "list_position", arm_column or "arm"]
    _fields.check_distinct("The list's header", header)
    return csv_text(header, ([*stratum, position, arm] for stratum, position, arm in rows))


def _rows(design: Design, factors: Sequence[Variable], seed: int, length: int) -> Iterator[Row]:
    """Each stratum is run as a trial of its own, on a stream named after its levels."""
    for codes in itertools.product(*(range(len(factor.levels)) for factor in factors)):
        stratum = tuple(factor.levels[code] for factor, code in zip(factors, codes, strict=True))
        name = sorted(
            (label_key(factor.name), label_key(level))
            for factor, level in zip(factors, stratum, strict=True)
        )
        words = np.frombuffer(hashlib.sha256(json.dumps(name).encode()).digest(), dtype="<u4")
        cohort = Cohort(
            levels=np.tile(np.array(codes, dtype=np.intp)[:, None], (length, 1, 1)),
            strata=np.zeros((length, 1), dtype=np.intp),
            covariates=np.zeros((length, len(design.covariates), 1)),
        )
        (arms,) = allocate(design, cohort, seeded_draws([*words.tolist(), seed], range(1)), 1)
        for position, arm in enumerate(arms.tolist(), start=1):
            yield stratum, position, design.arms[arm]


def _redcap_text(
    settings: Any,
    design: Design,
    factors: Sequence[Variable],
    rows: Iterator[Row],
    arm_column: str | None,
) -> str:
    names = [factor.name for factor in factors]
    settings = _table(settings, "redcap", ("arms", "codes", "fields"))
    codes = _table(settings.get("codes", {}), "redcap.codes", names)
    fields = _table(settings.get("fields", {}), "redcap.fields", names)
    header = [arm_column or _REDCAP_ARM_COLUMN, *(fields.get(name, name) for name in names)]
    for field in header:
        if not isinstance(field, str) or not _REDCAP_FIELD.fullmatch(field):
            raise SpecificationError(
                f"{quoted(field)} cannot be a REDCap field, whose name has lower-case letters, "
                "digits and underscores. Give a factor's field in redcap.fields."
            )
    _fields.check_distinct("The list's header", header)
    coders = [_raw_codes(design.arms, settings.get("arms"), "redcap.arms")]
    coders += [
        _raw_codes(factor.levels, codes.get(factor.name), f"redcap.codes.{factor.name}")
        for factor in factors
    ]
    coded = (
        [coder[label] for coder, label in zip(coders, (arm, *stratum), strict=True)]
        for stratum, _, arm in rows
    )
    # REDCap must get the codes as they are, and no code has room for a formula.
    return csv_text(header, coded, guard_formulas=False)


def _table(value: Any, name: str, keys: Sequence[str]) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise _fields.refuse(name, "a table", value)
    _fields.check_keys(value, keys, where=name)
    return value


def _raw_codes(labels: Sequence[Label], given: Any, where: str) -> dict[Label, str]:
    """Each label's code in REDCap. A code is never guessed: without one, the label stands."""
    by_key = {label_key(label): label for label in labels}
    if given is None:
        codes = {label: label_text(label) for label in labels}
    elif not isinstance(given, Mapping):
        raise _fields.refuse(where, "a table such as { A = 1, B = 2 }", given)
    else:
        _fields.check_distinct(where, given)
        for key in given:
            if label_key(key) not in by_key:
                raise SpecificationError(
                    f"Unknown label {quoted(key)} in {where}. {suggestion(key, labels)}"
                )
        codes = {by_key[label_key(key)]: label_text(code) for key, code in given.items()}
    uncoded = [label for label in labels if not _REDCAP_CODE.fullmatch(codes.get(label, ""))]
    if uncoded:
        raise SpecificationError(
            f"In {where}, give the raw code of {listing(uncoded)}, from REDCap's codebook."
        )
    _fields.check_distinct(where, codes.values())
    if given is None and not all(code.lstrip("-").isdigit() for code in codes.values()):
        warn(
            f"{listing(labels)} are written as REDCap's raw codes. If the project's codes differ, "
            f"give them in {where}, under [trial]."
        )
    return codes
