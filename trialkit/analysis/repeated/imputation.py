"""Conditional mean imputation: each gap becomes its expected value, given the patient's others."""

import attrs
import numpy as np

from trialkit.analysis.repeated.model import Model
from trialkit.analysis.repeated.patterns import group_rows, inverse_where_seen, transposed
from trialkit.analysis.trial import Flags, Floats, Integers

STRATEGIES = ("at-random", "jump-to-reference", "copy-reference", "copy-increments")
AT_RANDOM, JUMP, COPY, INCREMENTS = range(4)


def _mean_maps(strategy: int, onset: int, visits: int) -> tuple[Floats, Floats]:
    """Maps from the means in the patient's own arm, and in the reference, to those assumed."""
    if strategy in (AT_RANDOM, COPY):
        onset = visits if strategy == AT_RANDOM else 0
    own = np.diag(np.where(np.arange(visits) < onset, 1.0, 0.0))
    reference = np.eye(visits) - own
    if strategy == INCREMENTS and onset:
        own[onset - 1, onset:], reference[onset - 1, onset:] = 1, -1
    return own, reference


@attrs.frozen(eq=False)
class Imputer:
    """Patients who share an arm, a pattern of visits and an assumption share one linear map."""

    rows: Floats  #: each patient's terms and outcomes, with 0 for a gap
    group: Integers
    arm: Integers  #: this and the rest are by group
    seen: Flags
    before: Flags  #: the visits at which the own arm's covariance holds
    own: Floats
    reference: Floats
    to_reference: Floats  #: puts the reference arm's coefficients in place of every arm's
    blocks: tuple[Integers, int]  #: of each group's covariance, and of the reference's

    @classmethod
    def of(
        cls, model: Model, outcomes: Floats, strategy: Integers, onset: Integers, reference: int
    ) -> "Imputer":
        """`onset` is each patient's first visit after their intercurrent event."""
        seen, arm, visits = ~np.isnan(outcomes), model.trial.arm, outcomes.shape[1]
        strategy = np.where(arm == reference, AT_RANDOM, strategy)
        onset = np.select([strategy == AT_RANDOM, strategy == COPY], [visits, 0], onset)
        first, group = group_rows(np.column_stack([arm, strategy, onset, seen]))
        maps = np.array([_mean_maps(strategy[at], onset[at], visits) for at in first])
        swap, arms = np.eye(model.terms.shape[1]), len(model.trial.arm_labels)
        swap[:arms] = swap[reference]
        return cls(
            np.hstack([model.terms, np.where(seen, outcomes, 0)]),
            group,
            arm[first],
            seen[first],
            np.arange(visits) < onset[first, None],
            maps[:, 0],
            maps[:, 1],
            swap,
            (arm[first] * model.by_arm, reference * model.by_arm),
        )

    def _covariances(self, covariance: Floats) -> Floats:
        """The own arm's until the event, and then the reference's regression on those visits."""
        own = covariance[..., self.blocks[0], :, :]
        if covariance.shape[-3] == 1:
            return own
        reference = covariance[..., [self.blocks[1]], :, :]
        onward = reference @ inverse_where_seen(reference, self.before)[0]
        mixed: Floats = reference + onward @ (own - reference) @ transposed(onward)
        return mixed

    def maps(self, coefficients: Floats, covariance: Floats) -> Floats:
        """For each group, the map from a patient's row to their completed outcomes."""
        table = coefficients[..., None, :, :]
        means = table @ self.own + self.to_reference @ table @ self.reference
        covariances = self._covariances(covariance)
        from_seen = inverse_where_seen(covariances, self.seen)[0] @ covariances
        return np.concatenate([means - means @ from_seen, from_seen], axis=-2)

    def complete(self, coefficients: Floats, covariance: Floats) -> Floats:
        maps = self.maps(coefficients, covariance)
        completed: Floats = np.einsum("nu,nut->nt", self.rows, maps[self.group])
        return np.where(self.seen[self.group], self.rows[:, -completed.shape[1] :], completed)
