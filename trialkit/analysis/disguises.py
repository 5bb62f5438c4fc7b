"""Refuses a covariate that is the outcome or the arm under another name or coding."""

import numpy as np

from trialkit._labels import quoted
from trialkit.analysis.trial import Encoded, Flags, Floats
from trialkit.errors import DataError

_FEWEST_ROWS = 10  # With fewer, a perfect match can be chance.


def _determined(x: Floats, target: Floats) -> Flags:
    """Which varying columns of x are a constant plus a combination of the target's columns."""
    if len(x) < _FEWEST_ROWS + target.shape[1] - 1:
        return np.zeros(x.shape[1], dtype=bool)
    x, target = x - x[0], target - target.mean(axis=0)
    spread = np.einsum("ij,ij->j", x, x) - x.sum(axis=0) ** 2 / len(x)
    products = target.T @ x
    explained = (products * (np.linalg.pinv(target.T @ target, 1e-10) @ products)).sum(axis=0)
    determined: Flags = (spread > 0) & (explained > (1 - 1e-10) * spread)
    return determined


def refuse_disguises(encoded: Encoded) -> None:
    features, gaps = encoded.features, np.flatnonzero(encoded.features.gap_indicators())
    x, sources = features.values, np.array(features.sources)
    targets = {
        "arm": np.eye(len(encoded.arm_labels))[:, 1:].take(encoded.arm, axis=0),
        "outcome": encoded.outcome[:, None],
    }
    if encoded.time is not None:
        targets["time"] = encoded.time[:, None]
    for what, target in targets.items():
        guilty = _determined(x, target)
        for gap in gaps:
            rows, columns = x[:, gap] == 0, sources == sources[gap]
            guilty[columns] |= _determined(x[np.ix_(rows, columns)], target[rows])
        if guilty.any():
            at = int(guilty.argmax())
            raise DataError(
                f"The covariate {quoted(features.names[at])} only repeats the {what}. Covariates "
                f"must be known before randomization: remove {quoted(features.sources[at])}."
            )
