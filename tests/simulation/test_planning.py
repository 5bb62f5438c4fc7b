import attrs
import numpy as np
import pytest
from statsmodels.stats.power import TTestIndPower

import trialkit as tk
from tests.designs.strategies import patients
from tests.simulation.test_engine import BLOCKS, NORMAL, PLAIN


def test_sample_sizes_match_the_t_tests():
    adjusted = attrs.evolve(PLAIN, covariates=["x"])
    found = tk.sample_size(NORMAL, BLOCKS, adjusted, replications=500, seed=1)
    for name, sd in (("adjusted", 0.6), ("unadjusted", 1)):
        expected = 2 * TTestIndPower().solve_power(0.5 / sd, power=0.8, alpha=0.05)
        assert found.loc[name, "n"] == pytest.approx(expected, abs=4 * found.loc[name, "n_mcse"])
    assert (found["power"] >= 0.8).all()


@pytest.mark.parametrize("options", [{"null": 0.5}, {"alternative": "less"}])
def test_an_unreachable_power_is_explained(options):
    with pytest.raises(tk.TrialkitError, match="No trial of up to"):
        tk.sample_size(NORMAL, BLOCKS, attrs.evolve(PLAIN, **options), seed=1)


def test_predictability_and_imbalance_match_their_exact_values():
    designs = {
        "simple": tk.SimpleRandomization(),
        "blocks": tk.StratifiedBlock(block_sizes=[4]),
        "uneven": tk.StratifiedBlock(block_sizes=[4], ratio=[1, 3]),
    }
    table = tk.compare_designs(designs, patients(8), factors=["sex"], replications=4000, seed=1)
    exact = {
        ("simple", "correct_guesses"): 1 / 2,
        ("simple", "forced"): 0,
        ("simple", "overall"): 35 / 16,
        ("blocks", "correct_guesses"): 17 / 24,
        ("blocks", "forced"): 1 / 3,
        ("blocks", "overall"): 0,
        ("uneven", "overall"): 0,
    }
    for (design, measure), value in exact.items():
        error = table.loc[design, f"{measure}_mcse"]
        assert table.loc[design, measure] == pytest.approx(value, abs=4 * error + 1e-12)
    np.testing.assert_array_equal(table["margin"], table["stratum"])
