"""The ledger allocates as the design says, whatever becomes of its cache."""

import collections
import hashlib
import hmac

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trialkit as tk
from tests.enrollment.trials import DESIGNS, fill, meddling
from trialkit.designs.engine import allocate
from trialkit.designs.randomize import encode_cohort
from trialkit.designs.registry import DESIGNS as REGISTRY
from trialkit.enrollment import allocator, enrolling
from trialkit.errors import ConformanceError


def documented_draws(path, count):
    """The draws as docs/ledger-format.md defines them."""
    with meddling(path) as sql:
        (secret,) = sql.execute("SELECT value FROM secret").fetchone()
    for number in range(1, count + 1):
        digest = hmac.new(secret, b"draw %d" % number, hashlib.sha256).hexdigest()
        yield np.array([[(int(part, 16) >> 11) / 2**53] for part in (digest[:16], digest[16:32])])


def assert_same_as_in_one_go(ledger):
    design, frame = ledger.design, ledger.to_frame()
    cohort = encode_cohort(frame, design.factors, design.covariates)
    (expected,) = allocate(design, cohort, documented_draws(ledger.path, len(frame)), 1)
    assert frame["arm"].tolist() == [design.arms[arm] for arm in expected]


@pytest.fixture
def replays(monkeypatch):
    """Counts how often enrolling had to replay the trial."""
    calls, replay = [], enrolling.replay
    monkeypatch.setattr(enrolling, "replay", lambda *given: calls.append(1) or replay(*given))
    return calls


@pytest.mark.parametrize("name", DESIGNS)
def test_one_at_a_time_equals_the_whole_table_on_the_same_draws(create, replays, name):
    ledger = create(DESIGNS[name])
    fill(ledger, 30)
    assert len(replays) == 1
    assert_same_as_in_one_go(ledger)


def test_strata_get_room_as_they_appear(create, replays):
    levels = {f"factor{at}": list(range(10)) for at in range(12)}
    ledger = create(tk.StratifiedBlock(factors=list(levels), block_sizes=[2]), levels)
    for number in range(140):
        digits = map(int, f"{number % 70:012}")
        ledger.enroll(str(number), dict(zip(levels, digits, strict=True)))
    arms = ledger.to_frame()["arm"].to_numpy()
    assert (arms[:70] != arms[70:]).all()
    assert len(replays) == 2
    assert_same_as_in_one_go(ledger)


@pytest.mark.parametrize("harm", ["removed", "damaged", "stale", "other software"])
def test_a_cache_that_cannot_be_trusted_is_rebuilt(ledger, replays, monkeypatch, harm):
    fill(ledger, 5)
    with meddling(ledger.path) as sql:
        (stale,) = sql.execute("SELECT content FROM cache").fetchone()
    fill(ledger, 10)
    with meddling(ledger.path) as sql:
        (fresh,) = sql.execute("SELECT content FROM cache").fetchone()
        if harm == "removed":
            sql.execute("DELETE FROM cache")
        elif harm == "other software":
            monkeypatch.setattr(allocator, "_software", lambda _: "another release")
        else:
            content = stale if harm == "stale" else fresh[:-1] + b"\x7f"
            sql.execute("UPDATE cache SET content = ?", (content,))
    fill(ledger, 20)
    assert len(replays) == 2
    assert_same_as_in_one_go(ledger)


@pytest.mark.parametrize(
    "design",
    [
        tk.StratifiedBlock(factors=["group"], block_sizes=[2, 4]),
        tk.Minimization(factors=["group"], ratio=[2, 1]),
    ],
    ids=["blocks", "minimization"],
)
def test_arms_follow_the_distribution_of_randomize(create, monkeypatch, design):
    monkeypatch.setattr("secrets.token_bytes", bytes)
    # Groups share nothing under these designs, so each is a replication of a small trial.
    groups, size = 150, 3
    ledger = create(design, {"group": list(range(groups))})
    observed = collections.Counter(
        tuple(
            design.arms.index(ledger.enroll(f"{group}-{place}", {"group": group}).arm)
            for place in range(size)
        )
        for group in range(groups)
    )
    patients = pd.DataFrame({"group": [0] * size})
    many = tk.randomize_many(design, patients, replications=100_000, seed=0)
    sequences, counts = np.unique(many, axis=0, return_counts=True)
    seen = [observed[tuple(sequence)] for sequence in sequences.tolist()]
    assert sum(seen) == groups
    assert stats.chisquare(seen, counts / counts.sum() * groups).pvalue > 0.001


def test_two_ledgers_do_not_share_their_draws(create):
    first, second = ([each.arm for each in fill(create(DESIGNS["simple"]), 60)] for _ in range(2))
    assert first != second


@attrs.frozen(kw_only=True)
class Urn(tk.BaseDesign):
    balls: int = 1

    def probabilities(self, state, patient):
        weights = 1 / (self.balls + state["counts"][patient.stratum])
        return weights / weights.sum(axis=1, keepdims=True)


@pytest.fixture
def own_registry(monkeypatch):
    monkeypatch.setattr(REGISTRY, "_classes", dict(REGISTRY._classes))
    return REGISTRY._classes


def test_a_design_from_elsewhere_enrolls_and_its_absence_blocks_no_unblinding(create, own_registry):
    tk.register_design("urn")(Urn)
    ledger = create(Urn(factors=["site"], balls=2))
    first, *_ = fill(ledger, 20)
    assert_same_as_in_one_go(ledger)
    del own_registry["urn"]
    with tk.Ledger.open(ledger.path) as bare:
        assert bare.unblind("P-1", reason="emergency").arm == first.arm
        with pytest.raises(tk.TrialkitError, match="needs the design 'urn'"):
            fill(bare, 21)


def test_a_design_that_breaks_the_laws_starts_no_trial(create, own_registry):
    @tk.register_design("unfair")
    @attrs.frozen(kw_only=True)
    class Unfair(tk.BaseDesign):
        def probabilities(self, state, patient):
            return np.tile([0.9, 0.1], (len(patient.spare), 1))

    with pytest.raises(ConformanceError, match="Unfair"):
        create(Unfair())


def test_a_design_whose_code_has_changed_is_caught(create, own_registry, monkeypatch):
    tk.register_design("urn")(Urn)
    ledger = create(Urn())
    fill(ledger, 3)
    monkeypatch.setattr(Urn, "probabilities", lambda *_: np.array([[0.5, 0.5]]))
    monkeypatch.setattr(allocator, "_software", lambda _: "the changed source")
    with pytest.raises(tk.TrialkitError, match=r"event 3 does not replay.*code has changed"):
        fill(ledger, 4)
