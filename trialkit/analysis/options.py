"""The options that every kind of analysis shares."""

from typing import Any

import attrs

from trialkit import _fields
from trialkit._labels import Label, plain
from trialkit.analysis.data.conditions import Condition, as_conditions, conditions_to_plain
from trialkit.errors import SpecificationError

_optional = attrs.validators.optional


def _as_id(value: Any) -> Any:
    """One column stays a name, and several become a tuple."""
    names = _fields.as_tuple(value)
    return names[0] if len(names) == 1 else names or None


@attrs.frozen(kw_only=True)
class BaseAnalysis:
    """Base of `Analysis`, which documents these fields, and of `SurvivalAnalysis`."""

    treatment: str = attrs.field(validator=_fields.column_name)
    control: Label | None = attrs.field(
        default=None, converter=plain, validator=_optional(_fields.label)
    )
    strata: tuple[str, ...] = attrs.field(
        default=(), converter=_fields.as_tuple, validator=_fields.column_names
    )
    covariates: tuple[str, ...] = attrs.field(
        default=(), converter=_fields.as_tuple, validator=_fields.column_names
    )
    categorical: tuple[str, ...] = attrs.field(
        default=(), converter=_fields.as_tuple, validator=_fields.column_names
    )
    event_value: Label | None = attrs.field(
        default=None, converter=plain, validator=_optional(_fields.label)
    )
    comparisons: str = attrs.field(
        default="control", validator=_fields.one_of("control", "all-pairs")
    )
    confidence: float = attrs.field(default=0.95, validator=_fields.fraction)
    alternative: str = attrs.field(
        default="two-sided", validator=_fields.one_of("two-sided", "greater", "less")
    )
    null: float | None = attrs.field(default=None, validator=_optional(_fields.finite))
    missing_outcome: str = attrs.field(default="error", validator=_fields.one_of("error", "drop"))
    sparse_strata: str = attrs.field(
        default="error", validator=_fields.one_of("error", "pool", "drop")
    )
    where: tuple[Condition, ...] | None = attrs.field(
        default=None, converter=as_conditions, metadata={"to_plain": conditions_to_plain}
    )
    patient: str | tuple[str, ...] | None = attrs.field(default=None, converter=_as_id)
    per_patient: str | None = attrs.field(
        default=None, validator=_optional(_fields.one_of("sum", "mean"))
    )
    blank_means_no: bool = attrs.field(default=False, validator=_fields.boolean)
    contrast: str

    def __attrs_post_init__(self) -> None:
        if self.null is not None and is_ratio(self.contrast) and self.null <= 0:
            raise _fields.refuse("null", f"positive for a {self.contrast}", self.null)
        _fields.column_names(self, attrs.fields(BaseAnalysis).patient, self._id_columns())
        if self.per_patient and self.patient is None:
            raise SpecificationError(
                "per_patient combines the rows of each patient. Name their ID with patient=..."
            )
        role_of: dict[Any, str] = {}
        for role, column in self._named_columns():
            earlier = role_of.setdefault(column, role)
            if earlier != role and (earlier, role) != ("stratum", "covariate"):
                raise SpecificationError(clash(column, earlier, role))

    def _outcome_columns(self) -> tuple[tuple[str, str], ...]:
        """The role and name of the outcome's column, and then of the time's if there is one."""
        raise NotImplementedError

    def _counts_events(self) -> bool:
        """Whether an outcome of 0s and 1s would be a count, and not a yes or no."""
        return False

    def _id_columns(self) -> tuple[str, ...]:
        return _fields.as_tuple(self.patient)

    def _named_columns(self) -> list[tuple[str, str]]:
        return [
            *self._outcome_columns(),
            ("treatment", self.treatment),
            *(("stratum", name) for name in self.strata),
            *(("covariate", name) for name in self.covariates),
        ]


def is_ratio(contrast: str) -> bool:
    """Whether the contrast is reported as a ratio, and so tested on the log scale."""
    return contrast.endswith("-ratio") and not contrast.startswith("log-")


def clash(column: object, first_role: str, second_role: str) -> str:
    """The message for a column that has been given two roles."""
    remedy = "Give each its own column."
    if second_role in ("stratum", "covariate"):
        remedy = "Strata and covariates must be known before randomization: remove it from them."
    return f"{column!r} is the {first_role} and cannot also be a {second_role}. {remedy}"
