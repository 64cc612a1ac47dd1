"""The web application: its routes, and what holds for every answer."""

import ipaddress
import logging
import re
from collections.abc import Awaitable, Callable
from importlib.metadata import version
from importlib.resources import files
from typing import Any
from urllib.parse import urlencode

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse, RedirectResponse
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException

from streams.documents.page import render
from streams.errors import InputError, LedgerError, NotFoundError
from streams.services.access import viewer_with
from streams.web import api, pages
from streams.web.visits import COOKIE

log = logging.getLogger(__name__)

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'unsafe-inline'; img-src data:; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_COOKIE_S = 365 * 86_400


def create_app(ledger: str, token: str | None) -> FastAPI:
    # FastAPI's own pages of documentation load scripts from another host.
    app = FastAPI(title="wattpool", version=version("wattpool"), docs_url=None, redoc_url=None)
    app.state.ledger, app.state.token = ledger, token
    app.include_router(api.router)
    app.include_router(pages.router)
    app.get("/live.js", include_in_schema=False)(_script)
    app.get("/healthz", include_in_schema=False)(lambda: "ok")
    app.middleware("http")(_guard)
    for kind in (InputError, HTTPException, RequestValidationError):
        app.exception_handler(kind)(_refusal)
    return app


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _script() -> Response:
    source = files("streams.documents").joinpath("templates/live.js").read_text(encoding="utf-8")
    return Response(source, media_type="text/javascript")


async def _guard(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
    secret, host = request.app.state.token, request.headers.get("host", "")
    if secret is None and not is_loopback(re.sub(r":\d+$", "", host).strip("[]")):
        # Another site's page can point its own name at this machine, and so can a proxy.
        response = _refusal(request, HTTPException(403, "Under this name it needs a token."))
    elif secret is not None and "token" in request.query_params:
        response = await run_in_threadpool(_sign_in, request, secret)
    else:
        response = await answer(request)
    response.headers.update(_HEADERS)
    return response


def _sign_in(request: Request, secret: str) -> Response:
    """Move the token from the address into a cookie."""
    rest = dict(request.query_params)
    token = rest.pop("token").strip()
    try:
        viewer = viewer_with(token, secret, request.app.state.ledger)
    except LedgerError as error:
        return _refusal(request, error)
    if viewer is None:
        return _refusal(request, HTTPException(401, "That token or link is not valid."))
    rest |= {name: own for name in ("community", "member") if (own := getattr(viewer, name))}
    response = RedirectResponse(f"./?{urlencode(rest)}", 303)
    secure = "https" in (request.scope["scheme"], request.headers.get("x-forwarded-proto"))
    response.set_cookie(COOKIE, token, _COOKIE_S, secure=secure, httponly=True)
    return response


def _refusal(request: Request, error: Exception) -> Response:
    status, message = _status_and_message(error)
    headers = getattr(error, "headers", None)
    if request.scope["path"].startswith("/api/"):
        return JSONResponse({"detail": message}, status, headers)
    values: dict[str, Any] = {"message": message, "asks_for_token": status == 401}
    if status in (404, 503):
        values["changes"] = ""  # the page appears once there is something on it
    page = render(
        "message.html", title="wattpool" if status == 401 else "Nothing to show", **values
    )
    return HTMLResponse(page, status, headers)


def _status_and_message(error: Exception) -> tuple[int, str]:
    match error:
        case HTTPException():
            return error.status_code, error.detail
        case RequestValidationError():
            return 400, "; ".join(f"{f['loc'][-1]}: {f['msg']}" for f in error.errors())
        case LedgerError():  # its message names a path or a server
            log.warning("%s", error)
            return 503, "The ledger cannot be read just now."
    return 404 if isinstance(error, NotFoundError) else 400, str(error)
