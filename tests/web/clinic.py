"""A small trial with a user in each role."""

import re

import trialkit as tk

ARMS = ("verum", "placebo")
DESIGN = tk.StratifiedBlock(factors=["site", "age"], arms=ARMS, block_sizes=[4, 6])
LEVELS = {"site": ["A", "B"], "sex": ["F", "M"], "age": {"cuts": [65], "min": 18, "max": 110}}
PASSWORD = "plain words for a test"
#: Everyone but the statistician works at site A.
USERS = {
    "site": "site-a-nurse",
    "investigator": "site-a-investigator",
    "pharmacist": "site-a-pharmacist",
    "statistician": "trial-statistician",
}
OURS, THEIRS = "A-001", "B-001"
ENTRIES = {"site": "A", "sex": "F", "age": 67}


def populate(accounts):
    for role, name in USERS.items():
        site = {} if role == "statistician" else {"site": "A"}
        accounts.add_user(accounts.draft_user(name, role, site), PASSWORD)
    accounts.ledger.enroll(OURS, ENTRIES, actor="site-a-nurse")
    accounts.ledger.enroll(THEIRS, {"site": "B", "sex": "M", "age": 93.25}, actor="site-b-nurse")


def form_of(patient_id, **changes):
    """The entry form's fields."""
    factors = {f"factor:{name}": str(value) for name, value in (ENTRIES | changes).items()}
    return {"patient_id": patient_id, **factors}


def csrf_in(reply):
    return re.search(r'name="csrf" value="(\w+)"', reply.text)[1]


def has_an_arm(text):
    return any(arm in text for arm in ARMS)
