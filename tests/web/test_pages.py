"""The pages' less usual turns."""

from tests.web.clinic import ENTRIES, OURS, THEIRS, USERS, form_of
from trialkit.reporting.accrual import accrual_figure, balance_figure
from trialkit.web import replies


def test_closing_between_review_and_confirmation_keeps_what_was_typed(clinic):
    browser = clinic.browser("site")
    review = browser.submit("/enroll", form_of("A-002")).headers["location"]
    assert clinic.browser("investigator").get(review).headers["location"] == "/enroll"
    clinic.ledger.close_enrollment(reason="safety pause")
    for reply in (browser.get(review), browser.submit("/confirm", form_of("A-002"))):
        assert reply.status_code == 409
        assert "No allocation was made" in reply.text and 'value="A-002"' in reply.text


def test_long_tables_are_paged_newest_first(clinic, monkeypatch):
    monkeypatch.setattr(replies, "ROWS_PER_PAGE", 1)
    clinic.ledger.enroll("A-002", ENTRIES)
    browser = clinic.browser("site")
    first, last = (browser.get("/patients", params={"page": page}).text for page in (1, 99))
    assert "A-002" in first and OURS not in first and "Older" in first
    assert OURS in last and "Page 2 of 2" in last


def test_an_open_trials_download_is_recorded_too(open_clinic):
    clinic = open_clinic(blinded=False)
    reply = clinic.browser("statistician").submit("/export", {"format": "csv"})
    assert reply.text == clinic.ledger.export()
    assert clinic.ledger.audit_log()[-1]["actor"] == USERS["statistician"]


def test_the_plots_show_the_ledgers_counts(clinic):
    assert balance_figure(clinic.ledger.status()) is None
    status = clinic.ledger.status(reason="review")
    assert accrual_figure(status).axes[0].lines[0].get_ydata()[-1] == 2
    bars = balance_figure(status).axes[0].containers
    drawn = list(zip(*([bar.get_width() for bar in arm] for arm in bars), strict=True))
    assert drawn == [count.by_arm for count in status.counts]


def test_a_full_trial_says_so_before_anything_is_typed(clinic):
    browser, program = clinic.browser("site"), clinic.program("site")
    for maximum, full in ((2, True), (3, False)):
        clinic.ledger.set_max_patients(maximum, reason="sample size review")
        assert ("reached its maximum" in browser.get("/enroll").text) == full
        assert program.get("/api/v1/trial").json()["accepting"] != full


def test_a_search_that_fails_keeps_what_was_typed(clinic):
    browser = clinic.browser("pharmacist")
    nobody, theirs, blank = (
        browser.get("/patient", params={"id": id}) for id in ("A-9", THEIRS, "")
    )
    assert 'value="A-9"' in nobody.text and 'class="problem">No patient' in nobody.text
    assert theirs.text.replace(THEIRS, "A-9") == nobody.text
    assert 'class="problem">Enter the patient ID' in blank.text


def test_a_decimal_comma_brings_a_keyboard_that_has_a_point(clinic):
    browser = clinic.browser("site")
    assert 'inputmode="decimal"' in browser.get("/enroll").text
    text = browser.submit("/enroll", form_of("A-002", age="67,5")).text
    assert "without a comma" in text and "inputmode" not in text


def test_a_page_with_a_blinded_arm_does_not_pass_for_a_confirmation(clinic):
    for role, heading in (("site", "Randomization confirmation"), ("pharmacist", "Unblinded")):
        assert f"<h1>{heading}" in clinic.browser(role).get("/patient", params={"id": OURS}).text
