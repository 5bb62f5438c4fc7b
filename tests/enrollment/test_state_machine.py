"""Any history of requests leaves the ledger agreeing with a plain model of it."""

import collections
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import trialkit as tk
from trialkit.enrollment.refusals import ConflictError, EntryError
from trialkit.errors import LedgerError

ids = st.sampled_from(["007", "7", "a", "b", "c", "d", "na", "x y"])
sites = st.sampled_from(["north", "south", "0", "none"])
spellings = st.sampled_from([str, str.upper, " {} ".format])
has_patients = precondition(lambda self: self.randomized)


class LedgerMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.sites = ["north", "south"]
        design = tk.StratifiedBlock(factors=["site"], block_sizes=[2])
        path = Path(self.folder.name, "trial.db")
        self.ledger = tk.Ledger.create(path, design, levels={"site": self.sites})
        self.randomized, self.true_site, self.digest = {}, {}, None

    def teardown(self):
        self.ledger.close()
        self.folder.cleanup()

    @rule(patient_id=ids, site=sites, spell=spellings)
    def enroll(self, patient_id, site, spell):
        request = (spell(patient_id), {"site": spell(site)})
        if site not in self.sites:
            with pytest.raises(EntryError):
                self.ledger.enroll(*request)
        elif patient_id not in self.randomized:
            patient = self.ledger.enroll(*request)
            assert (patient.repeat, patient.number) == (False, len(self.randomized) + 1)
            self.randomized[patient_id], self.true_site[patient_id] = (site, patient.arm), site
        elif site in (self.randomized[patient_id][0], self.true_site[patient_id]):
            patient = self.ledger.enroll(*request)
            assert (patient.repeat, patient.arm) == (True, self.randomized[patient_id][1])
        else:
            with pytest.raises(ConflictError):
                self.ledger.enroll(*request)

    @has_patients
    @rule(data=st.data(), spell=spellings)
    def retry(self, data, spell):
        patient_id = data.draw(st.sampled_from(list(self.randomized)))
        self.enroll(patient_id, self.randomized[patient_id][0], spell)

    @has_patients
    @rule(data=st.data(), site=sites)
    def correct(self, data, site):
        patient_id = data.draw(st.sampled_from(list(self.randomized)))
        if site in self.sites and site != self.true_site[patient_id]:
            self.ledger.correct(patient_id, {"site": site}, reason="wrong stratum")
            self.true_site[patient_id] = site
        else:
            with pytest.raises(LedgerError):
                self.ledger.correct(patient_id, {"site": site}, reason="wrong stratum")

    @rule(site=sites)
    def add_level(self, site):
        if site in self.sites:
            with pytest.raises(LedgerError):
                self.ledger.add_level("site", site, reason="site opened")
        else:
            self.ledger.add_level("site", site, reason="site opened")
            self.sites.append(site)

    @rule()
    def reopen(self):
        self.ledger.close()
        self.ledger = tk.Ledger.open(self.ledger.path)

    @invariant()
    def agrees_with_the_model(self):
        patients = self.ledger.patients()
        found = [(each.patient_id.lower(), (each.factors["site"], each.arm)) for each in patients]
        assert found == list(self.randomized.items())
        true_sites = [(each.entered | each.corrections)["site"] for each in patients]
        assert true_sites == list(self.true_site.values())

    @invariant()
    def blocks_of_two_stay_balanced(self):
        counts = collections.Counter(self.randomized.values())
        assert all(
            abs(counts[site, "control"] - counts[site, "treatment"]) <= 1 for site in self.sites
        )

    @invariant()
    def only_grows(self):
        self.digest = self.ledger.verify(digest=self.digest).digest


TestLedgerMachine = LedgerMachine.TestCase
TestLedgerMachine.settings = settings(stateful_step_count=30)
