"""Accepts a form only from the service's own pages."""

import hmac
from typing import Annotated

from fastapi import Depends, HTTPException, Request

from trialkit.web.service import cookie_of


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
