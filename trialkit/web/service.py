"""What every route shares: the open files, and who is asking."""

from collections.abc import Callable
from typing import Annotated, Any

import attrs
from fastapi import Depends, Request, Response

from trialkit.enrollment.access.accounts import Accounts
from trialkit.enrollment.access.roles import Desk
from trialkit.enrollment.access.sessions import Sessions
from trialkit.enrollment.ledger import Ledger
from trialkit.web.drafts import Drafts


@attrs.frozen(kw_only=True)
class Service:
    """One running service. `secure` says whether browsers reach it over TLS."""

    ledger: Ledger
    accounts: Accounts
    sessions: Sessions
    secure: bool
    trial_name: str
    cookie_name: str
    drafts: Drafts = attrs.Factory(Drafts)


class SignInNeededError(Exception):
    """The browser has no session, or its session has ended."""


def service_of(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


def cookie_of(request: Request) -> str:
    """The browser's secret: a session's, or before sign-in one that only keys its forms."""
    return request.cookies.get(service_of(request).cookie_name, "")


def set_cookie(request: Request, response: Response, secret: str) -> None:
    service = service_of(request)
    response.set_cookie(
        service.cookie_name, secret, httponly=True, samesite="lax", secure=service.secure
    )


def signed_in(request: Request) -> Desk:
    """The desk of the browser's user."""
    service = service_of(request)
    user = service.sessions.user_of(cookie_of(request))
    if user is None:
        raise SignInNeededError
    request.state.user = user
    return Desk(service.ledger, user)


def allowed_to(action: str, identify: Callable[..., Desk] = signed_in) -> Any:
    """A dependency that refuses other roles before anything of their request is judged."""

    def check(desk: Annotated[Desk, Depends(identify)]) -> Desk:
        desk.user.require(action)
        return desk

    return Depends(check)
