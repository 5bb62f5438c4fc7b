"""Pages, redirects and downloads."""

from typing import Any
from urllib.parse import urlencode

import jinja2
from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from trialkit._labels import label_text
from trialkit.enrollment.exports.audit import event_summary
from trialkit.web.forms import form_token
from trialkit.web.service import cookie_of, service_of

_MEDIA_TYPES = {"csv": "text/csv", "json": "application/json"}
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


def download(text: str, name: str, form: str) -> Response:
    """A file for the browser to save."""
    disposition = {"Content-Disposition": f'attachment; filename="{name}.{form}"'}
    return Response(text, media_type=_MEDIA_TYPES[form], headers=disposition)
