"""What the rules that keep patients without an outcome share."""

from typing import ClassVar

import attrs
import numpy as np

from trialkit._labels import counted, quoted
from trialkit.analysis.data.encoding import counts_by_arm
from trialkit.analysis.endpoints.mean import Mean
from trialkit.analysis.trial import Encoded, Floats, Integers, Measured, Notes, is_binary


@attrs.frozen(kw_only=True)
class KeepsEveryone(Mean):
    """A mean whose outcome may have gaps."""

    scores_ignore_arms: ClassVar[bool] = False
    imitated_as: ClassVar[str | None] = None

    def is_risk(self, measured: Measured) -> bool:
        return is_binary(np.nan_to_num(measured["outcome"]))

    def events(self, measured: Measured) -> Floats | None:
        return np.nan_to_num(measured["outcome"]) if self.is_risk(measured) else None


def note_missing(trial: Encoded, name: str, what_was_done: str, notes: Notes) -> Integers:
    """Each arm's count of missing outcomes, which the notes also give."""
    sizes = np.bincount(trial.arm)
    missing = np.bincount(trial.arm[np.isnan(trial.measured["outcome"])], minlength=len(sizes))
    if missing.any():
        counts = counts_by_arm(missing, sizes, trial.arm_labels)
        notes.remarks.append(
            f"{counted(int(missing.sum()), 'patient')} had no value for {quoted(name)} ({counts}). "
            + what_was_done
        )
    return missing
