"""The whole flow in headless Chromium at the width of a phone, against `trialkit serve`.

Set TRIALKIT_SCREENSHOTS to a folder to keep pictures of each page, at both widths.
"""

import contextlib
import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

import trialkit as tk
from benchmarks.web_load import start_server
from tests.web.clinic import DESIGN, LEVELS, PASSWORD, USERS, has_an_arm, populate
from trialkit.enrollment.access.accounts import Accounts

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]
expect.set_options(timeout=30_000)
SCREENS = {"desktop": {"width": 1000, "height": 680}, "phone": {"width": 360, "height": 700}}

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")


@pytest.fixture
def served(tmp_path):
    path = tmp_path / "trial.db"
    with tk.Ledger.create(
        path, DESIGN, levels=LEVELS, name="Example trial", blinded=True
    ) as ledger:
        with contextlib.closing(Accounts.of(ledger)) as accounts:
            populate(accounts)
        server, address = start_server(path, "--port", 0)
        with server:
            try:
                with sync_playwright() as playwright:
                    browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
                    yield ledger, address, browser
                    browser.close()
            finally:
                server.terminate()


def test_from_sign_in_to_export(served):
    ledger, address, browser = served
    page = browser.new_context(base_url=address, viewport=SCREENS["phone"]).new_page()
    requested, complaints, patient_id = [], [], "A-002"
    page.on("request", lambda request: requested.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))

    def arrive(heading, picture):
        expect(page.get_by_role("heading", level=1)).to_have_text(heading)
        page.wait_for_load_state()
        assert page.evaluate("document.documentElement.scrollWidth") <= SCREENS["phone"]["width"]
        if folder := os.environ.get("TRIALKIT_SCREENSHOTS"):
            for screen, size in SCREENS.items():
                page.set_viewport_size(size)
                page.screenshot(path=Path(folder, f"{screen}-{picture}.png"), full_page=True)

    def press(*keys):
        for key in keys:
            (page.keyboard.press if key in ("Tab", "Enter") else page.keyboard.type)(key)

    def sign_in(role):
        page.goto("/")
        if page.get_by_role("button", name="Sign out").count():
            page.get_by_role("button", name="Sign out").click()
        arrive("Sign in", "sign-in")
        expect(page.get_by_label("User name")).to_be_focused()
        press(USERS[role], "Tab", PASSWORD, "Enter")

    # The nurse uses only the keyboard, and makes a slip.
    sign_in("site")
    arrive("Randomize a patient", "form")
    expect(page.get_by_label("Patient ID")).to_be_focused()
    press(patient_id, "Tab", "Tab", "F", "Tab", "670", "Enter")
    age = page.get_by_label("age", exact=True)
    expect(age).to_have_accessible_description("age must be a number from 18 to 110, but is '670'.")
    arrive("Randomize a patient", "mistake")
    expect(age).to_be_focused()
    expect(page.get_by_label("Patient ID")).to_have_value(patient_id)
    expect(page.get_by_label("sex")).to_have_value("F")
    age.fill("76")
    press("Enter")
    page.get_by_role("link", name="Change").click()
    expect(age).to_have_value("76")
    age.fill("67")
    press("Enter")
    arrive("Check before you randomize", "review")
    before = ledger.verify().patients

    # Neither a second tab, a double click, a reload nor going back allocates twice.
    second_tab = page.context.new_page()
    second_tab.goto(page.url)
    page.bring_to_front()
    page.get_by_role("button", name="Confirm and randomize").dblclick()
    arrive("Randomization confirmation", "confirmation")
    second_tab.get_by_role("button", name="Confirm and randomize").click()
    expect(second_tab.get_by_role("status")).to_contain_text("already randomized")
    second_tab.close()
    page.reload()
    assert not has_an_arm(page.content())
    expect(page.get_by_role("button", name="Print")).to_be_visible()
    page.emulate_media(media="print")
    expect(page.get_by_role("navigation")).to_be_hidden()
    arrive("Randomization confirmation", "print")
    page.emulate_media(media="screen")
    page.go_back()
    arrive("Already randomized", "back")
    assert ledger.verify().patients == before + 1
    patient = ledger.patient(patient_id, reason="to compare", actor="coordinator")
    assert (patient.entered, patient.actor) == ({"site": "A", "sex": "F", "age": 67}, USERS["site"])

    sign_in("pharmacist")
    arrive("Patients", "pharmacy")
    expect(page.get_by_role("row", name=patient_id)).to_contain_text(patient.arm)

    sign_in("investigator")
    page.get_by_role("link", name="Patients").click()
    page.get_by_role("link", name=patient_id).click()
    page.get_by_role("link", name="Unblind").click()
    arrive("Unblind a patient", "unblind")
    page.get_by_label("Reason").fill("Anaphylaxis")
    press("Enter")
    arrive("Unblinded allocation", "unblinded")
    expect(page.get_by_role("main")).to_contain_text(patient.arm)

    sign_in("statistician")
    arrive("Overview", "overview")
    page.get_by_label("Reason").fill("Monitoring committee")
    press("Enter")
    expect(page.get_by_role("img")).to_have_count(2)
    arrive("Overview", "balance")
    assert page.evaluate("Array.from(document.images).every(image => image.naturalWidth > 0)")
    page.get_by_role("link", name="Audit log").click()
    arrive("Audit log", "audit")
    expect(page.get_by_role("row", name=f"unblind {patient_id}")).to_contain_text("Anaphylaxis")
    page.get_by_role("link", name="Export").click()
    arrive("Export", "export")
    page.get_by_label("Reason").fill("Interim analysis")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert f"{patient_id},A,F,65+,{patient.arm},67," in download.value.path().read_text()

    assert all(url.startswith((address, "data:")) for url in requested)
    assert [text for text in complaints if "status of 422" not in text] == []
    page.context.close()
