"""The clinic's pages: enter, review, confirm, look up and unblind."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from trialkit.enrollment.access.roles import Desk
from trialkit.enrollment.refusals import ClosedError, ConflictError, EntryError, UnknownPatientError
from trialkit.enrollment.storage.records import Allocation
from trialkit.web.forms import Posted
from trialkit.web.replies import newest_first, page, redirect
from trialkit.web.service import (
    allowed_to,
    service_of,
)

router = APIRouter(include_in_schema=False)
Enroller = Annotated[Desk, allowed_to("enroll")]
Viewer = Annotated[Desk, allowed_to("see patients")]
Unblinder = Annotated[Desk, allowed_to("unblind")]

_REFUSALS = (EntryError, ConflictError, ClosedError)
# Keeps a factor of any name apart from the form's own fields.
_FACTOR = "factor:"


def _entries(form: dict[str, str]) -> tuple[str, dict[str, str]]:
    factors = {
        name.removeprefix(_FACTOR): value
        for name, value in form.items()
        if name.startswith(_FACTOR)
    }
    return form.get("patient_id", ""), factors


def _entry_page(
    request: Request, desk: Desk, form: dict[str, str], refusal: Exception | None = None
) -> Response:
    """The form as it was typed, with each problem beside its field."""
    problems, status = {}, 409 if refusal else 200
    if isinstance(refusal, EntryError):
        problems, status = refusal.problems, 422
    elif refusal:
        problems = {"patient_id" if isinstance(refusal, ConflictError) else "": str(refusal)}
    patient_id, factors = _entries(form)
    return page(
        request,
        "enroll.html",
        status=status,
        no_room=desk.no_room_reason(),
        variables=desk.variables,
        patient_id=patient_id,
        typed=factors,
        problems=problems,
    )


@router.get("/enroll")
def entry_form(request: Request, desk: Enroller, draft: str = "") -> Response:
    return _entry_page(request, desk, service_of(request).drafts.find(desk.user.name, draft) or {})


@router.post("/enroll")
def enter(request: Request, desk: Enroller, form: Posted) -> Response:
    try:
        desk.review(*_entries(form))
    except _REFUSALS as refusal:
        return _entry_page(request, desk, form, refusal)
    return redirect("/review", draft=service_of(request).drafts.keep(desk.user.name, form))


@router.get("/review")
def review(request: Request, desk: Enroller, draft: str = "") -> Response:
    form = service_of(request).drafts.find(desk.user.name, draft)
    if form is None:
        return redirect("/enroll")
    try:
        checked = desk.review(*_entries(form))
    except _REFUSALS as refusal:
        return _entry_page(request, desk, form, refusal)
    return page(request, "review.html", review=checked, draft=draft)


@router.post("/confirm")
def confirm(request: Request, desk: Enroller, form: Posted) -> Response:
    try:
        patient = desk.enroll(*_entries(form))
    except _REFUSALS as refusal:
        return _entry_page(request, desk, form, refusal)
    return redirect("/patient", id=patient.patient_id, result="repeat" if patient.repeat else "new")


@router.get("/patient")
def patient(
    request: Request,
    desk: Viewer,
    patient_id: Annotated[str, Query(alias="id")] = "",
    result: str = "",
) -> Response:
    try:
        found = desk.patient(patient_id)
    except (EntryError, UnknownPatientError) as error:
        status = 422 if isinstance(error, EntryError) else 404
        return page(
            request, "find.html", status=status, typed=patient_id, problems={"id": str(error)}
        )
    return _patient_page(request, desk, found, result)


def _patient_page(request: Request, desk: Desk, patient: Allocation, result: str) -> Response:
    breaks_blind = desk.trial.blinded and patient.arm is not None
    return page(request, "patient.html", patient=patient, result=result, breaks_blind=breaks_blind)


@router.get("/patients")
def patients(
    request: Request, desk: Viewer, number: Annotated[int, Query(alias="page")] = 1
) -> Response:
    table = newest_first(desk.patients(), number)
    return page(request, "patients.html", table=table, variables=desk.variables)


@router.get("/unblind")
def unblinding_form(
    request: Request, desk: Unblinder, patient_id: Annotated[str, Query(alias="id")] = ""
) -> Response:
    return page(request, "unblind.html", patient=desk.patient(patient_id), reason="")


@router.post("/unblind")
def unblind(request: Request, desk: Unblinder, form: Posted) -> Response:
    patient_id, reason = form.get("patient_id", ""), form.get("reason", "")
    try:
        found = desk.unblind(patient_id, reason)
    except EntryError as error:
        return page(
            request,
            "unblind.html",
            status=422,
            patient=desk.patient(patient_id),
            reason=reason,
            problems=error.problems,
        )
    # The arm is in this reply alone: no address leads back to it without a new reason.
    return _patient_page(request, desk, found, "unblinded")
