"""The tipping-point analysis and its plot."""

import json

import attrs
import numpy as np
import pytest

import trialkit as tk
from tests.analysis.endpoints.test_missing import PLAIN, ROBUST, trial
from trialkit.errors import DataError, SpecificationError

RISK = attrs.evolve(ROBUST, outcome="cured")


def at(analysis, data, shifts):
    return tk.tipping_point(analysis, data, shifts=shifts).grid


def test_a_shift_moves_an_arms_mean_by_its_share_of_missing_outcomes():
    data, analysis = trial(), attrs.evolve(ROBUST, strata=(), adjuster="none")
    share = data["y"].isna().groupby(data["arm"]).mean()
    grid = at(analysis, data, {0: [0, 1], 1: [-2, 0]})
    moved = grid["arm_shift"] * share[1] - grid["versus_shift"] * share[0]
    assert grid["estimate"].tolist() == pytest.approx(analysis.fit(data).estimate + moved)
    assert grid["se"][2] == analysis.fit(data).se


@pytest.mark.parametrize(
    "analysis",
    [
        attrs.evolve(ROBUST, null=1, alternative="less", confidence=0.975),
        attrs.evolve(ROBUST, null=0.4, confidence=0.9),
        attrs.evolve(RISK, contrast="odds-ratio", null=1, alternative="greater"),
    ],
)
def test_the_tipping_point_is_exact_and_the_nearest(analysis):
    data = trial()
    found = tk.tipping_point(analysis, data, shifts=[0])
    assert found.points["tips"].all()
    for point in found.points.itertuples():
        shares = [-0.999, -0.5, 0, 0.5, 0.999, 1, 1.001]
        grid = at(analysis, data, {point.shifted: point.shift * np.array(shares)})
        grid = grid[:: int(np.sign(point.shift))].reset_index()
        assert grid["p_value"][5] == pytest.approx(1 - analysis.confidence, rel=1e-7)
        assert grid["estimate"][5] == pytest.approx(point.estimate)
        before = found.unshifted["significant"].item()
        assert grid["significant"].drop(5).tolist() == [before] * 5 + [not before]


@pytest.mark.parametrize("events_in_control", [1, 0])
@pytest.mark.filterwarnings("ignore:There are very few events")
def test_a_vast_shift_of_the_log_odds_is_the_worst_case(events_in_control):
    data = trial()
    data.loc[data["arm"] == 0, "cured"] *= events_in_control
    risk = attrs.evolve(RISK, variance="asymptotic")
    worst = attrs.evolve(risk, missing_outcome="worst-case", event_is="success", auxiliary=None)
    limit, result = at(risk, data, {0: 40, 1: -40}).iloc[0], worst.fit(data)
    assert limit["estimate"] == pytest.approx(result.estimate)
    assert limit["se"] == pytest.approx(result.se)


def test_a_result_that_no_shift_can_change_says_so():
    found = tk.tipping_point(attrs.evolve(RISK, null=-0.6), trial(), shifts=[0, 1])
    assert not found.points["tips"].any()
    assert "none" in str(found)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["points"][0]["shift"] is None


def test_the_default_grid_reaches_the_tipping_points_of_every_arm_with_gaps():
    data = trial(arms=3).assign(y=lambda it: it["y"].where(it["arm"] != 1, it["full"]))
    found = tk.tipping_point(ROBUST, data)
    assert found.points[["arm", "shifted"]].to_numpy().tolist() == [[1, 0], [2, 2], [2, 0]]
    for point in found.points.itertuples():
        rows = found.grid[found.grid["arm"] == point.arm]
        assert rows["versus_shift"].min() < point.shift < rows["versus_shift"].max()
        assert set(rows["significant"]) == {True, False}
    curve, surface = tk.plot_tipping_point(found).axes
    assert (curve.get_xlabel(), curve.get_ylabel()) == ("Shift in arm 0", "Mean difference")
    assert (surface.get_xlabel(), surface.get_ylabel()) == ("Shift in arm 2", "Shift in arm 0")
    (alone,) = tk.plot_tipping_point(found, arm=2).axes
    assert [it.get_text() for it in alone.texts] == [f"{found.points['shift'][1]:+.3g}"]
    with pytest.raises(SpecificationError, match="no two shifts"):
        tk.plot_tipping_point(found, arm=1)


def test_what_cannot_be_shifted_is_refused():
    data = trial()
    with pytest.raises(SpecificationError, match="has no such model"):
        tk.tipping_point(attrs.evolve(PLAIN, missing_outcome="drop"), data)
    with pytest.raises(DataError, match="nothing to shift"):
        tk.tipping_point(attrs.evolve(ROBUST, outcome="full"), data)
    for shifts in ({"drug": [1]}, [], {}, [np.nan], "1", range(20_000)):
        with pytest.raises(SpecificationError, match="shifts"):
            tk.tipping_point(ROBUST, data, shifts=shifts)
