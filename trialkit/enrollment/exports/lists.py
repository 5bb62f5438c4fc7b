"""Allocation lists made in advance, for units that upload one."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterator, Sequence

import numpy as np

from trialkit import _fields
from trialkit._labels import label_key
from trialkit.designs.draws import seeded_draws
from trialkit.designs.engine import Cohort, allocate
from trialkit.designs.protocol import Design
from trialkit.enrollment.exports.redcap import Row, redcap_text
from trialkit.enrollment.from_spec import TRIAL_KEYS, spec_variables
from trialkit.errors import SpecificationError
from trialkit.spec.sections import Spec
from trialkit.spec.variables import Variable
from trialkit.tables.writer import csv_text

FORMATS = ("csv", "redcap")
MOST_ROWS = 1_000_000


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
            return redcap_text(table.get("redcap", {}), design, factors, rows, arm_column)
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
