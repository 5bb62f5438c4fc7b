"""Checks a new trial, and describes it for its first event."""

import hashlib
from collections.abc import Mapping
from typing import Any

from trialkit import _fields
from trialkit._labels import plain
from trialkit._registry import options_of, to_plain
from trialkit.designs.conformance import check_design
from trialkit.designs.engine import check_is_design
from trialkit.designs.protocol import Design
from trialkit.designs.registry import design_to_dict
from trialkit.enrollment.entries import read_name
from trialkit.enrollment.exports.patients import check_column_names
from trialkit.enrollment.refusals import EntryError
from trialkit.enrollment.storage.settings import check_max_patients
from trialkit.errors import SpecificationError
from trialkit.spec.variables import variables_for


def check_settings(
    *, name: str | None = None, blinded: bool = False, max_patients: int | None = None
) -> dict[str, Any]:
    """The settings of `[trial]` as they are recorded."""
    if not isinstance(plain(blinded), bool):
        raise _fields.refuse("blinded", "true or false", blinded, wants=bool)
    try:
        name = None if name is None else read_name(name, noun="trial's name")
    except EntryError as error:
        raise SpecificationError(error.message) from None
    return {
        "name": name,
        "blinded": bool(blinded),
        "max_patients": check_max_patients(max_patients),
    }


def first_details(
    design: Design, levels: Mapping[str, Any], settings: Mapping[str, Any], secret: bytes
) -> dict[str, Any]:
    """What the event that creates a trial holds."""
    check_is_design(design)
    description = design_to_dict(design)
    if not type(design).__module__.startswith("trialkit."):
        check_design(design)
    variables = variables_for(design, levels)
    check_column_names(variables)
    return {
        **settings,
        "design": description,
        "arms": to_plain(design.arms),
        "variables": [options_of(variable) for variable in variables],
        "secret_hash": hashlib.sha256(secret).hexdigest(),
    }
