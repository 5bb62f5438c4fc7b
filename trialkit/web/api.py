"""The JSON API, for data-capture systems. It takes tokens, and never cookies."""

from typing import Annotated

import attrs
from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from trialkit.enrollment.access.roles import Desk
from trialkit.enrollment.storage.records import Allocation
from trialkit.web.replies import download
from trialkit.web.schemas import (
    Enrollment,
    Event,
    Export,
    Factor,
    Patient,
    Refusal,
    Status,
    TrialForm,
    Unblinding,
)
from trialkit.web.service import allowed_to, service_of

PREFIX = "/api/v1"


_bearer = HTTPBearer(auto_error=False, description="A token from `trialkit token add`.")


def _token_holder(
    request: Request, token: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> Desk:
    service = service_of(request)
    user = service.accounts.user_of_token(token.credentials) if token else None
    if user is None:
        raise HTTPException(
            401,
            "Send a token that is in use, in the header Authorization: Bearer TOKEN.",
            {"WWW-Authenticate": "Bearer"},
        )
    request.state.user = user
    return Desk(service.ledger, user)


router = APIRouter(
    prefix=PREFIX,
    responses={
        "4XX": {"model": Refusal, "description": "Refused. Nothing was changed."},
        "5XX": {"model": Refusal, "description": "Failed. Send the same request again."},
    },
    generate_unique_id_function=lambda route: route.name,
)
Viewer = Annotated[Desk, allowed_to("see patients", _token_holder)]
Overseer = Annotated[Desk, allowed_to("oversee the trial", _token_holder)]


def _reply(patient: Allocation) -> Patient:
    return Patient(**attrs.asdict(patient))


@router.get("/trial")
def get_trial(desk: Annotated[Desk, Depends(_token_holder)]) -> TrialForm:
    """What to send for each patient."""
    factors = [
        Factor(
            name=variable.name,
            levels=None if variable.numeric else list(variable.levels),
            minimum=variable.minimum,
            maximum=variable.maximum,
        )
        for variable in desk.variables
    ]
    trial, accepting = desk.trial, desk.no_room_reason() is None
    return TrialForm(name=trial.name, blinded=trial.blinded, accepting=accepting, factors=factors)


@router.post(
    "/patients",
    status_code=201,
    responses={200: {"model": Patient, "description": "A repeat: the first allocation."}},
)
def enroll(
    desk: Annotated[Desk, allowed_to("enroll", _token_holder)], body: Enrollment, response: Response
) -> Patient:
    """Randomize a patient. If no reply comes, send the same request again."""
    patient = desk.enroll(body.patient_id, body.factors)
    response.status_code = 200 if patient.repeat else 201
    return _reply(patient)


@router.get("/patients")
def list_patients(desk: Viewer) -> list[Patient]:
    """Your site's patients, in order of enrollment."""
    return [_reply(patient) for patient in desk.patients()]


@router.get("/patient")
def get_patient(desk: Viewer, patient_id: Annotated[str, Query(alias="id")]) -> Patient:
    """One of your site's patients."""
    return _reply(desk.patient(patient_id))


@router.post("/unblind")
def unblind(
    desk: Annotated[Desk, allowed_to("unblind", _token_holder)], body: Unblinding
) -> Patient:
    """Reveal the arm of one of your site's patients. It is recorded."""
    return _reply(desk.unblind(body.patient_id, body.reason))


@router.get("/status")
def get_status(desk: Overseer) -> Status:
    """Accrual, and the balance unless the trial is blinded."""
    return Status(**attrs.asdict(desk.status()))


@router.get("/audit")
def get_audit_log(desk: Overseer) -> list[Event]:
    """Every event, without probabilities, draws or a blinded trial's arms."""
    return [Event(**event) for event in desk.audit_log()]


@router.post("/export", responses={200: {"content": {"text/csv": {}}}})
def export(desk: Overseer, body: Export) -> Response:
    """Every patient, with their arm. It is recorded."""
    return download(desk.export(body.format, body.reason), "allocations", body.format)
