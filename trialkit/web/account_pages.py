"""Signing in and out, and changing a password."""

import secrets
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response

from trialkit.enrollment.access.roles import Desk
from trialkit.enrollment.refusals import EntryError, ThrottledError
from trialkit.web.forms import Posted, form_token
from trialkit.web.replies import page, redirect
from trialkit.web.service import (
    cookie_of,
    service_of,
    set_cookie,
    signed_in,
)

router = APIRouter(include_in_schema=False)
AnyUser = Annotated[Desk, Depends(signed_in)]

_NOTICES = {
    "ended": "Your session had ended, so that form was not acted on. Sign in and send it again.",
    "changed": "Your password has been changed. Sign in with the new one.",
}


def _address(request: Request) -> str:
    return request.client.host if request.client else "unknown"


@router.get("/")
def home(desk: AnyUser) -> Response:
    if desk.user.may("enroll"):
        return redirect("/enroll")
    return redirect("/patients" if desk.user.may("see patients") else "/overview")


@router.get("/sign-in")
def sign_in_form(request: Request, notice: str = "") -> Response:
    cookie = cookie_of(request) or secrets.token_urlsafe(32)
    values = {"name": "", "notice": _NOTICES.get(notice), "csrf": form_token(cookie)}
    response = page(request, "sign_in.html", status=200, **values)
    set_cookie(request, response, cookie)
    return response


@router.post("/sign-in")
def sign_in(request: Request, form: Posted) -> Response:
    name, password = form.get("name", ""), form.get("password", "")
    try:
        secret = service_of(request).sessions.sign_in(name, password, address=_address(request))
    except (EntryError, ThrottledError) as error:
        status = 429 if isinstance(error, ThrottledError) else 422
        problems = {"password": str(error)}
        return page(
            request, "sign_in.html", status=status, name=name, notice=None, problems=problems
        )
    response = redirect("/")
    set_cookie(request, response, secret)
    return response


@router.post("/sign-out")
def sign_out(request: Request, desk: AnyUser, _: Posted) -> Response:
    service_of(request).sessions.sign_out(desk.user, cookie_of(request))
    return redirect("/sign-in")


@router.get("/password")
def password_form(request: Request, _: AnyUser) -> Response:
    return page(request, "password.html")


@router.post("/password")
def change_password(request: Request, desk: AnyUser, form: Posted) -> Response:
    old, new = form.get("password", ""), form.get("new_password", "")
    try:
        if new != form.get("again"):
            raise EntryError({"again": "This differs from the new password. Type both again."})
        sessions = service_of(request).sessions
        sessions.change_password(desk.user, old, new, address=_address(request))
    except EntryError as error:
        return page(request, "password.html", status=422, problems=error.problems)
    return redirect("/sign-in", notice="changed")
