"""The statistician's pages: accrual, balance, the audit log and exports."""

import base64
import io
import threading
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from trialkit.enrollment.access.roles import Desk
from trialkit.enrollment.exports.audit import audit_text
from trialkit.enrollment.exports.status import Status
from trialkit.enrollment.refusals import EntryError
from trialkit.reporting.accrual import accrual_figure, balance_figure
from trialkit.web.forms import Posted
from trialkit.web.replies import download, newest_first, page
from trialkit.web.service import (
    allowed_to,
    service_of,
)

router = APIRouter(include_in_schema=False)
Overseer = Annotated[Desk, allowed_to("oversee the trial")]
PageNumber = Annotated[int, Query(alias="page")]

# Matplotlib's fonts are not safe to share between threads.
_drawing = threading.Lock()


def _plots(status: Status) -> dict[str, str]:
    """The plots as data addresses, so that a blinded trial's balance has no address of its own."""
    plots = {}
    with _drawing:
        for name, draw in (("accrual", accrual_figure), ("balance", balance_figure)):
            if status.patients and (figure := draw(status)):
                image = io.BytesIO()
                figure.savefig(image, format="svg", metadata={"Creator": None, "Date": None})
                encoded = base64.b64encode(image.getvalue()).decode()
                plots[name] = f"data:image/svg+xml;base64,{encoded}"
    return plots


def _overview_page(
    request: Request, status: Status, reason: str = "", error: EntryError | None = None
) -> Response:
    return page(
        request,
        "overview.html",
        status=422 if error else 200,
        accrual=status,
        plots=_plots(status),
        reason=reason,
        problems=error.problems if error else {},
    )


@router.get("/overview")
def overview(request: Request, desk: Overseer) -> Response:
    return _overview_page(request, desk.status())


@router.post("/overview")
def overview_with_arms(request: Request, desk: Overseer, form: Posted) -> Response:
    reason = form.get("reason", "")
    try:
        return _overview_page(request, desk.status(reason))
    except EntryError as error:
        return _overview_page(request, desk.status(), reason, error)


@router.get("/audit")
def audit(request: Request, desk: Overseer, number: PageNumber = 1) -> Response:
    return page(request, "audit.html", table=newest_first(desk.audit_log(), number))


@router.get("/audit.csv")
def audit_file(desk: Overseer) -> Response:
    return download(audit_text(desk.audit_log(), "csv"), "audit", "csv")


@router.get("/activity")
def activity(request: Request, _: Overseer, number: PageNumber = 1) -> Response:
    table = newest_first(service_of(request).accounts.activity(), number)
    return page(request, "activity.html", table=table)


@router.get("/export")
def export_form(request: Request, desk: Overseer) -> Response:
    return page(request, "export.html", blinded=desk.trial.blinded, reason="")


@router.post("/export")
def export(request: Request, desk: Overseer, form: Posted) -> Response:
    kind, reason = form.get("format", "csv"), form.get("reason", "")
    try:
        return download(desk.export(kind, reason), "allocations", kind)
    except EntryError as error:
        return page(
            request,
            "export.html",
            status=422,
            blinded=desk.trial.blinded,
            reason=reason,
            problems=error.problems,
        )
