"""Assembles the service."""

from importlib import resources

from fastapi import APIRouter, FastAPI, Request, Response
from starlette.middleware.body_limit import RequestBodyLimitMiddleware

from trialkit._version import __version__
from trialkit.enrollment.access.accounts import Accounts
from trialkit.enrollment.access.sessions import Sessions
from trialkit.enrollment.ledger import trial_of
from trialkit.web import account_pages, api, oversight_pages, patient_pages
from trialkit.web.failures import answer_failures
from trialkit.web.protection import Protection
from trialkit.web.service import Service, service_of

LARGEST_REQUEST = 64 * 1024

_public = APIRouter()
_STATIC = resources.files("trialkit.web") / "static"


@_public.get("/health", operation_id="health")
def health(request: Request) -> dict[str, str]:
    """Whether the ledger can be read. Needs no token."""
    trial_of(service_of(request).ledger)
    return {"status": "ok"}


@_public.get("/style.css", include_in_schema=False)
def style() -> Response:
    return Response((_STATIC / "style.css").read_bytes(), media_type="text/css")


@_public.get("/print.js", include_in_schema=False)
def script() -> Response:
    return Response((_STATIC / "print.js").read_bytes(), media_type="text/javascript")


def create_app(accounts: Accounts, *, secure: bool) -> FastAPI:
    """The service over a ledger's open accounts, which the caller closes."""
    app = FastAPI(
        title="trialkit",
        summary="Randomize patients, and retry safely.",
        version=__version__,
        openapi_url=f"{api.PREFIX}/openapi.json",
        # FastAPI's own pages load their scripts from another host.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
    )
    trial = trial_of(accounts.ledger)
    app.state.service = Service(
        ledger=accounts.ledger,
        accounts=accounts,
        sessions=Sessions(accounts),
        secure=secure,
        trial_name=trial.name,
        # Cookies ignore ports, so two trials on one host need two names.
        cookie_name=f"{'__Host-' if secure else ''}trialkit-{trial.identity[:8]}",
    )
    for module in (account_pages, patient_pages, oversight_pages, api):
        app.include_router(module.router)
    app.include_router(_public)
    answer_failures(app)
    app.add_middleware(RequestBodyLimitMiddleware, max_body_size=LARGEST_REQUEST)
    app.add_middleware(Protection, secure=secure)
    return app
