"""Every route against every role, and against no credentials."""

import logging

import attrs
import pytest
from fastapi.routing import iter_route_contexts

from tests.web.clinic import ENTRIES, OURS, PASSWORD, THEIRS, USERS, csrf_in, form_of, has_an_arm

ENROLLERS = {"site", "investigator"}
AT_A_SITE = ENROLLERS | {"pharmacist"}
STATISTICIAN = {"statistician"}
INVESTIGATOR = {"investigator"}
PHARMACIST = {"pharmacist"}
USERS_ONLY = set(USERS)
ANYONE = {None, *USERS}


@attrs.frozen
class Rule:
    """Who may use a route, what they send, and who gets an arm from it in a blinded trial.

    `theirs` is the status of the same request about another site's patient.
    """

    roles: set
    status: int = 200
    sends: dict = attrs.Factory(dict)
    arms: set = attrs.Factory(set)
    theirs: int | None = None


BALANCE = ('"by_arm":[', '"by_arm":null')
WHY = {"reason": "safety review"}
SIGN_IN = {"name": USERS["site"], "password": PASSWORD}
NEW_PASSWORD = {"password": PASSWORD, "new_password": PASSWORD, "again": PASSWORD}
RULES = {
    "GET /health": Rule(ANYONE),
    "GET /style.css": Rule(ANYONE),
    "GET /print.js": Rule(ANYONE),
    "GET /api/v1/openapi.json": Rule(ANYONE),
    "HEAD /api/v1/openapi.json": Rule(ANYONE),
    "GET /sign-in": Rule(ANYONE),
    "POST /sign-in": Rule(ANYONE, 303, SIGN_IN),
    "POST /sign-out": Rule(USERS_ONLY, 303),
    "GET /": Rule(USERS_ONLY, 303),
    "GET /password": Rule(USERS_ONLY),
    "POST /password": Rule(USERS_ONLY, 303, NEW_PASSWORD),
    "GET /enroll": Rule(ENROLLERS),
    "POST /enroll": Rule(ENROLLERS, 303, form_of(OURS), theirs=409),
    "GET /review": Rule(ENROLLERS, 303),
    "POST /confirm": Rule(ENROLLERS, 303, form_of(OURS), theirs=409),
    "GET /patients": Rule(AT_A_SITE, arms=PHARMACIST),
    "GET /patient": Rule(AT_A_SITE, sends={"id": OURS}, arms=PHARMACIST, theirs=404),
    "GET /unblind": Rule(INVESTIGATOR, sends={"id": OURS}, theirs=404),
    "POST /unblind": Rule(INVESTIGATOR, 200, {"patient_id": OURS} | WHY, INVESTIGATOR, 404),
    "GET /overview": Rule(STATISTICIAN),
    "POST /overview": Rule(STATISTICIAN, sends=WHY, arms=STATISTICIAN),
    "GET /audit": Rule(STATISTICIAN),
    "GET /audit.csv": Rule(STATISTICIAN),
    "GET /activity": Rule(STATISTICIAN),
    "GET /export": Rule(STATISTICIAN),
    "POST /export": Rule(STATISTICIAN, sends=WHY, arms=STATISTICIAN),
    "GET /api/v1/trial": Rule(USERS_ONLY),
    "POST /api/v1/patients": Rule(
        ENROLLERS, 200, {"patient_id": OURS, "factors": ENTRIES}, theirs=409
    ),
    "GET /api/v1/patients": Rule(AT_A_SITE, arms=PHARMACIST),
    "GET /api/v1/patient": Rule(AT_A_SITE, sends={"id": OURS}, arms=PHARMACIST, theirs=404),
    "POST /api/v1/unblind": Rule(INVESTIGATOR, 200, {"patient_id": OURS} | WHY, INVESTIGATOR, 404),
    "GET /api/v1/status": Rule(STATISTICIAN),
    "GET /api/v1/audit": Rule(STATISTICIAN),
    "POST /api/v1/export": Rule(STATISTICIAN, sends=WHY, arms=STATISTICIAN),
}


def test_every_route_has_a_rule(clinic):
    routes = iter_route_contexts(clinic.app.routes)
    served = {f"{method} {route.path}" for route in routes for method in route.methods or ["ANY"]}
    assert served == set(RULES)


def send(visitor, route, fields):
    method, path = route.split()
    if method != "POST":
        return visitor.request(method, path, params=fields)
    return visitor.post(path, json=fields) if "/api/" in path else visitor.submit(path, fields)


@pytest.mark.parametrize("blinded", [True, False], ids=["blinded", "open"])
@pytest.mark.parametrize("role", [None, *USERS])
def test_each_role_gets_what_its_rule_says_and_no_more(open_clinic, caplog, role, blinded):
    clinic = open_clinic(blinded=blinded)
    caplog.set_level(logging.INFO, "trialkit.web")
    browser, program = clinic.visitor(), clinic.program(role) if role else clinic.visitor()
    previous = None
    for route, rule in RULES.items():
        # These routes end or replace the session.
        if previous in (None, "POST /sign-in", "POST /sign-out", "POST /password"):
            browser.cookies.clear()
            browser.csrf = csrf_in(browser.get("/sign-in"))
            if role:
                browser.sign_in(USERS[role])
        previous = route
        visitor = program if "/api/" in route else browser
        events = len(clinic.ledger.audit_log())
        reply = send(visitor, route, rule.sends)
        recorded = clinic.ledger.audit_log()[events:]

        if role in rule.roles:
            assert reply.status_code == rule.status, route
            if route not in ("POST /sign-out", "POST /password"):
                assert "/sign-in" not in reply.headers.get("location", ""), route
        elif role is None and visitor is browser:
            assert reply.headers["location"].startswith("/sign-in"), route
        else:
            assert reply.status_code == (403 if role else 401), route
        assert all(event["actor"] == USERS[role] for event in recorded), route
        assert reply.headers["cache-control"] == "no-store", route
        assert "default-src 'none'" in reply.headers["content-security-policy"], route

        shown = reply.text + str(reply.headers)
        if role not in rule.roles:
            assert not (recorded or has_an_arm(shown) or OURS in shown), route
        elif blinded:
            assert has_an_arm(shown) == (role in rule.arms) == bool(recorded), route
        if role != "statistician":
            for secret in (THEIRS, "93.25", "site-b-nurse", "stratified-block", *BALANCE):
                assert secret not in shown, route
        assert "block_sizes" not in shown and 'draws"' not in shown, route

        if role in rule.roles and rule.theirs:
            about_theirs = {
                key: THEIRS if value == OURS else value for key, value in rule.sends.items()
            }
            reply = send(visitor, route, about_theirs)
            assert reply.status_code == rule.theirs, route
            assert not has_an_arm(reply.text) and "93.25" not in reply.text, route
            assert len(clinic.ledger.audit_log()) == events + len(recorded), route
    assert USERS.get(role, "-") in caplog.text
    served = "\n".join(line.message for line in caplog.records if line.name == "trialkit.web")
    assert not has_an_arm(served) and OURS not in served and PASSWORD not in served


def test_another_sites_patient_looks_like_one_who_does_not_exist(clinic):
    program = clinic.program("investigator")
    theirs, nobody = (program.get("/api/v1/patient", params={"id": id}) for id in (THEIRS, "B-002"))
    assert theirs.text.replace(THEIRS, "B-002") == nobody.text


@pytest.mark.parametrize("factors", [{"site": "B"}, {" SITE ": "b"}, {"site": "Z"}, {"site": None}])
def test_nobody_enrolls_at_another_site_or_learns_of_one(clinic, factors):
    body = {"patient_id": "new", "factors": {"sex": "F", "age": 50} | factors}
    reply = clinic.program("site").post("/api/v1/patients", json=body)
    assert (reply.status_code, reply.json()["message"]) == (403, "You can enroll only at site=A.")
    assert clinic.ledger.verify().patients == 2


def test_a_patient_moves_to_the_site_that_a_correction_gives(open_clinic):
    clinic = open_clinic(blinded=False)
    clinic.ledger.correct(OURS, {"site": "B"}, reason="wrong site")
    clinic.ledger.correct(THEIRS, {"site": "A"}, reason="wrong site")
    program = clinic.program("site")
    assert [each["patient_id"] for each in program.get("/api/v1/patients").json()] == [THEIRS]
    reply = program.post("/api/v1/patients", json={"patient_id": OURS, "factors": ENTRIES})
    assert reply.status_code == 409
    assert not has_an_arm(reply.text)


def test_a_change_of_role_takes_effect_at_once(clinic):
    browser = clinic.browser("pharmacist")
    clinic.accounts.set_role(clinic.accounts.draft_user(USERS["pharmacist"], "site", {"site": "B"}))
    text = browser.get("/patients").text
    assert THEIRS in text and OURS not in text and not has_an_arm(text)


@pytest.mark.parametrize(
    ("role", "path"),
    [("investigator", "/unblind"), ("statistician", "/overview"), ("statistician", "/export")],
)
def test_no_arm_without_a_reason(clinic, role, path):
    reply = clinic.browser(role).submit(path, {"patient_id": OURS, "reason": " "})
    assert reply.status_code == 422
    assert "Enter the reason" in reply.text and not has_an_arm(reply.text)
    assert clinic.ledger.verify().events == 3
