"""What every route shares: the open files, who is asking, and how a page is rendered."""

import hmac
from collections.abc import Callable
from typing import Annotated, Any
from urllib.parse import urlencode

import attrs
import jinja2
from fastapi import Depends, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from trialkit._labels import label_text
from trialkit.enrollment.accounts import Accounts
from trialkit.enrollment.exports import event_summary
from trialkit.enrollment.ledger import Ledger
from trialkit.enrollment.roles import Desk
from trialkit.enrollment.sessions import Sessions
from trialkit.web.drafts import Drafts

ROWS_PER_PAGE = 100

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("trialkit.web"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= {
    "label": label_text,
    "summary": event_summary,
    "utc": lambda time: f"{time[:10]} {time[11:19]} UTC",
}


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


def form_token(cookie: str) -> str:
    """What a form must send back. Another site can neither read it nor work it out."""
    return hmac.new(cookie.encode(), b"form", "sha256").hexdigest()


async def _posted(request: Request) -> dict[str, str]:
    form = await request.form(max_files=0)
    fields = {name: value for name, value in form.items() if isinstance(value, str)}
    cookie, token = cookie_of(request), fields.pop("csrf", "")
    own_page = request.headers.get("sec-fetch-site", "none") in ("same-origin", "none")
    if not (
        own_page and cookie and hmac.compare_digest(token.encode(), form_token(cookie).encode())
    ):
        raise HTTPException(
            403,
            "That form is out of date or came from another site, so nothing was done. "
            "Open the page again. Cookies must be allowed.",
        )
    return fields


#: The fields of a form that came from one of the service's own pages.
Posted = Annotated[dict[str, str], Depends(_posted)]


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


def page(request: Request, template: str, *, status: int = 200, **values: Any) -> HTMLResponse:
    """Render a page. `problems` holds a message for each field at fault."""
    shared: dict[str, Any] = {
        "trial_name": service_of(request).trial_name,
        "user": getattr(request.state, "user", None),
        "path": request.url.path,
        "csrf": form_token(cookie_of(request)),
        "problems": {},
    }
    return HTMLResponse(_templates.get_template(template).render(shared | values), status)


def redirect(path: str, **query: str) -> RedirectResponse:
    """Send the browser to a page that it can reload without repeating anything."""
    return RedirectResponse(f"{path}?{urlencode(query)}" if query else path, 303)


def newest_first(rows: list[Any], number: int) -> dict[str, Any]:
    """One page of a long table."""
    pages = max(1, -(-len(rows) // ROWS_PER_PAGE))
    number = min(max(number, 1), pages)
    shown = rows[::-1][(number - 1) * ROWS_PER_PAGE : number * ROWS_PER_PAGE]
    return {"rows": shown, "total": len(rows), "number": number, "pages": pages}
