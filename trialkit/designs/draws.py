"""Uniform numbers from a seed, addressed by patient and replication."""

from collections.abc import Iterator, Sequence

import numpy as np

from trialkit.designs.protocol import Floats

# 2**128 times the golden ratio's fraction, made odd: spreads the patients' streams evenly.
_STRIDE = 0x9E3779B97F4A7C15F39CC0605CEDC835


def seeded_draws(seed: int | Sequence[int], replications: range) -> Iterator[Floats]:
    """For one patient after another, two uniform numbers per replication, as (2, replications).

    Each number depends on the seed, the patient's place in line and the replication alone, so
    more patients or more replications change nothing that came before. The numbers are made from
    the generator's raw output, which NumPy keeps the same from version to version.
    """
    generator = np.random.PCG64DXSM(seed)
    generator.advance(2 * replications.start)
    count = 2 * len(replications)
    while True:
        bits = (generator.random_raw(count) >> np.uint64(11)).view(np.int64)
        yield np.multiply(bits.reshape(-1, 2).T, 2.0**-53, dtype=np.float64, order="C")
        generator.advance(_STRIDE - count)
