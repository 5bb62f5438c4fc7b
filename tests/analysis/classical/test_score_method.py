"""Miettinen and Nurminen's inference is its own, wherever it is shown or counted."""

import numpy as np
import pytest
from scipy import stats

import trialkit as tk
from benchmarks.non_inferiority import exact_levels
from tests.analysis.classical.trials import from_counts, limits

Z = stats.norm.ppf(0.975)


def analysis(endpoint=None, **options):
    endpoint = tk.MiettinenNurminen(outcome="y", **endpoint or {})
    return tk.Analysis(endpoint=endpoint, treatment="arm", **options)


def fit(x1, n1, x0, n0, **options):
    return analysis(**options).fit(from_counts([x1], [n1], [x0], [n0]))


def test_the_stratified_interval_is_that_of_ratesci_and_sas():
    data = from_counts([24, 23, 23], [39, 39, 38], [16, 16, 17], [40, 39, 40])
    found = analysis({"weights": "stratum-size"}, strata="site").fit(data)
    assert found.estimate == pytest.approx(0.191812386941139, abs=1e-12)
    assert limits(found) == pytest.approx([0.063398723428008, 0.313959642964618], abs=1e-7)
    assert stats.norm.isf(found.p_value / 2) == pytest.approx(2.92159922686612)


def test_with_no_events_or_nothing_else_the_limits_are_wilsons():
    """One arm's restricted risk stays at the bound, so the other's limit has a closed form."""
    arm, control = (Z**2 * 30 / 29 / (n + Z**2 * 30 / 29) for n in (10, 20))
    assert limits(fit(0, 10, 0, 20)) == pytest.approx([-control, arm])
    assert limits(fit(10, 10, 20, 20)) == pytest.approx([-arm, control])
    ratio = fit(10, 10, 20, 20, contrast="risk-ratio")
    assert limits(ratio) == pytest.approx([1 - arm, 1 / (1 - control)])
    assert ratio.p_value == fit(0, 10, 0, 20).p_value == 1


@pytest.mark.parametrize("contrast", ["difference", "risk-ratio", "log-risk-ratio"])
@pytest.mark.parametrize("table", [(0, 12, 5, 9), (4, 12, 0, 9), (12, 12, 0, 9), (12, 12, 7, 9)])
def test_each_limit_is_where_the_test_just_rejects(table, contrast):
    options = {"contrast": contrast, "endpoint": {"continuity": 0.25 * (table[0] == 4)}}
    result = fit(*table, **options)
    assert not result.contrasts.isna().any().any() and "nan" not in str(result)
    ends = {"difference": (-1, 1), "risk-ratio": (0, np.inf)}.get(contrast, (-np.inf, np.inf))
    for limit, side in zip(limits(result), ("greater", "less"), strict=True):
        if limit in ends:
            assert limit == result.estimate
            continue
        one = fit(*table, null=limit, alternative=side, confidence=0.975, **options)
        assert one.p_value == pytest.approx(0.025)
        assert limits(one)[side == "less"] == pytest.approx(limit)


def test_a_ratio_of_no_events_to_none_is_refused():
    with pytest.raises(tk.TrialkitError, match=r'no ratio.*contrast="difference"'):
        fit(0, 10, 0, 10, contrast="risk-ratio")


def test_the_forest_plot_draws_score_limits_in_each_stratum():
    tables = [(0, 12, 5, 9), (9, 10, 6, 10)]
    data = from_counts(*zip(*tables, strict=True))
    result = analysis(strata="site", contrast="risk-ratio").fit(data)
    axes = tk.plot_forest(result).axes[0]
    spans = [line.get_xdata() for line in axes.lines[1:] if len(line.get_xdata()) == 2]
    expected = [*(limits(fit(*it, contrast="risk-ratio")) for it in tables), limits(result)]
    assert np.array(spans) == pytest.approx(np.clip(expected, *axes.get_xlim()))


@pytest.mark.parametrize("contrast", ["risk-ratio", "log-risk-ratio"])
def test_a_simulation_counts_the_score_test_and_interval(contrast, tmp_path):
    """Arms are of 8, so each replication must be one of the tables that `fit` can be given."""
    population = tk.Population(lambda n, rng: {"y": rng.random((n, 2)) < 0.2}, means=[0.2, 0.2])
    design, chosen = tk.StratifiedBlock(block_sizes=[2], arms=[0, 1]), analysis(contrast=contrast)
    with pytest.warns(tk.TrialkitWarning, match="no ratio"):
        for _ in range(2):  # The second is read from the checkpoint.
            study = tk.simulate(
                population, 16, design, chosen, replications=60, seed=1, checkpoint=tmp_path
            )
    columns = ["estimate", "ci_low", "ci_high", "p_value"]
    found = study.replications.query("failure == ''")[columns].to_numpy()
    assert np.isinf(found[:, 0]).any() and not np.isnan(found).any()
    for table in ((0, 8, 2, 8), (1, 8, 0, 8), (1, 8, 2, 8)):
        expected = fit(*table, contrast=contrast).contrasts[columns].to_numpy()
        assert np.isclose(found, expected).all(axis=1).any()


def test_the_score_test_holds_its_level_where_the_default_does_not():
    levels = exact_levels(50, 50, 0.9, [0.95], methods=["default", "score"])
    assert levels["default"].item() > 0.035 and levels["score"].item() <= 0.025


def default(x1, x0, n=100, **options):
    options = {"contrast": "risk-ratio", "null": 0.9, "alternative": "greater"} | options
    data = from_counts([x1], [n], [x0], [n])
    return tk.Analysis(outcome="y", treatment="arm", **options).fit(data)


@pytest.mark.parametrize(
    "options", [{}, {"alternative": "two-sided"}, {"contrast": "log-risk-ratio", "null": -0.1}]
)
def test_the_default_points_to_the_score_test_near_full_cure(options):
    with pytest.warns(tk.TrialkitWarning, match="MiettinenNurminen"):
        default(93, 95, **options)


def test_so_does_mantel_haenszel():
    margin = {"contrast": "risk-ratio", "null": 0.9, "alternative": "greater"}
    analysis = tk.Analysis(endpoint=tk.MantelHaenszel(outcome="y"), treatment="arm", **margin)
    with pytest.warns(tk.TrialkitWarning, match="MiettinenNurminen"):
        analysis.fit(from_counts([94], [100], [94], [100]))


@pytest.mark.parametrize(
    ("events", "options"),
    [
        ((70, 75), {}),
        ((5, 6), {"null": 1.5, "alternative": "less"}),
        ((1880, 1900), {"n": 2000}),
        ((93, 95), {"null": None}),
        ((93, 95), {"null": 1}),
        ((93, 95), {"contrast": "difference", "null": -0.1}),
        ((93, 95), {"contrast": "odds-ratio"}),
    ],
)
def test_and_nowhere_else(events, options):
    assert not default(*events, **options).warnings
