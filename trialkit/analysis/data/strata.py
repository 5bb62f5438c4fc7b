"""What to do about strata that lack an arm, and advice on strata."""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from trialkit._labels import counted, label_key, listing, quoted
from trialkit.analysis.trial import Encoded, Flags, Integers, Notes
from trialkit.errors import DataError, option

_POOL = (
    f"Set {option('sparse_strata', 'pool')} to pool such strata, or move some factors from the "
    "strata to the covariates."
)
_DROP = (
    "The strata look like matched sets, which must not be merged. "
    f"Set {option('sparse_strata', 'drop')} to leave out the incomplete ones."
)


class EmptyCellError(DataError):
    """A stratum has no patient in some arm."""


def _to_pool(sizes: Integers) -> Flags:
    """The strata that lack an arm, joined by the smallest others if together they still do.

    Strata that tie for smallest all join, so that neither names nor row order decide.
    """
    pooled: Flags = (sizes == 0).any(axis=1)
    if not sizes[pooled].sum(axis=0).all():
        totals = sizes.sum(axis=1)
        pooled |= totals == totals[~pooled].min()
    return pooled


def _are_matched_sets(sizes: Integers) -> bool:
    """Whether most strata are whole, and most of those have an arm of one or two patients.

    Small strata that arose by chance would also vary in size, and many would lack an arm.
    """
    whole = sizes[sizes.all(axis=1)]
    if len(whole) < max(3, len(sizes) / 2):
        return False
    totals = whole.sum(axis=1)
    alike = totals == np.bincount(totals).argmax()
    return bool((alike & (whole.min(axis=1) <= 2)).mean() >= 0.7)


def _bracketed(labels: Iterable[str]) -> str:
    return listing((f"[{label}]" for label in labels), most=20, quote=False)


def complete_strata(encoded: Encoded, rule: str, notes: Notes) -> Encoded:
    """The trial with every arm in every stratum, by the `sparse_strata` rule; or "keep" it."""
    sizes = encoded.sizes()
    for label, size in zip(encoded.arm_labels, sizes.sum(axis=0).tolist(), strict=True):
        if size < 2:
            raise DataError(
                f"Arm {quoted(label)} has {counted(size, 'patient')}, and a standard error needs "
                "at least two. If the label is a mistake, correct it."
            )
    if sizes.all() or rule == "keep":
        return encoded
    labels = np.array(encoded.stratum_labels, dtype=object)
    whole = sizes.min(axis=1) > 0
    if rule == "drop" and sizes[whole].sum(axis=0).min() >= 2:
        lost = zip(sizes[~whole].sum(axis=0), encoded.arm_labels, strict=True)
        notes.remarks.append(
            f"Dropped {counted(int((~whole).sum()), 'stratum', 'strata')} that lacked an arm, with "
            f"{counted(int(sizes[~whole].sum()), 'patient')} "
            f"({', '.join(f'{count} in arm {quoted(arm)}' for count, arm in lost)}): "
            f"{_bracketed(labels[~whole])}."
        )
        return encoded.take(whole[encoded.stratum])
    if rule != "pool":
        lacking = [
            f"[{labels[stratum]}] has no patient in arm {quoted(encoded.arm_labels[arm])}"
            for stratum, arm in np.argwhere(sizes == 0)
        ]
        remedy = _DROP if _are_matched_sets(sizes) else _POOL
        too_few = "Dropping such strata would leave too few patients. " * (rule == "drop")
        raise EmptyCellError(
            f"Every stratum needs every arm, but {listing(lacking, most=5, quote=False)}. "
            f"{too_few}{remedy}"
        )
    pooled = _to_pool(sizes)
    if (pooled & whole).sum() > 1 and _are_matched_sets(sizes):
        notes.warnings.append(f"Pooling merged {(pooled & whole).sum()} whole strata. {_DROP}")
    notes.remarks.append(
        f"Pooled {counted(int(pooled.sum()), 'stratum', 'strata')} ({sizes[pooled].sum()} "
        "patients) into one, so that every stratum has every arm: "
        f"{_bracketed(labels[pooled])}."
    )
    recode = np.where(pooled, (~pooled).sum(), np.cumsum(~pooled) - 1)
    return attrs.evolve(
        encoded, stratum=recode[encoded.stratum], stratum_labels=(*labels[~pooled], "pooled")
    )


def advise_on_design(
    design: Any, strata: tuple[Any, ...], covariates: tuple[Any, ...], notes: Notes
) -> None:
    """Point out what the design balanced on and the analysis leaves out."""
    if design is None:
        return
    if not hasattr(design, "factors"):
        raise DataError(f"design must be the trial's design, but is {quoted(design)}.")
    in_strata, in_covariates = ({label_key(name) for name in part} for part in (strata, covariates))
    outside = [name for name in design.factors if label_key(name) not in in_strata]
    adjusted = [name for name in outside if label_key(name) in in_covariates]
    omitted = [name for name in outside if name not in adjusted]
    omitted += [name for name in design.covariates if label_key(name) not in in_covariates]
    if omitted:
        notes.warnings.append(
            f"The design balanced on {listing(omitted)}, which the analysis leaves out, so its "
            "intervals may be wider than they need be. Add factors to the strata or, if that "
            "makes the strata too small, to the covariates."
        )
    if adjusted:
        notes.remarks.append(
            f"The design's factors {listing(adjusted)} enter as covariates, not as strata."
        )
