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

from streams.documents.frame import FRAME, Frame, MenuEntry
from streams.documents.language import LANGUAGES, Language, _, current_language, speaking
from streams.documents.page import render
from streams.errors import InputError, LedgerError, NotFoundError
from streams.services.access import OPERATOR, Viewer, viewer_with
from streams.web import api, pages
from streams.web.sign_in import Throttle, TokenCookies, refuse_larger, refuse_other_sites

log = logging.getLogger(__name__)

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'unsafe-inline'; img-src data:; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_FORWARDED = ("forwarded", "via", "x-forwarded-for", "x-forwarded-host", "x-real-ip")
_SMALL_FORM_BYTES = 10_000
_LANGUAGE_COOKIE = "wattpool-language"
_Answer = Callable[[Request], Awaitable[Response]]
Menu = Callable[[Request, Viewer], list[MenuEntry]]


def create_app(ledger: str, token: str | None, *, behind_proxy: bool = False) -> FastAPI:
    """The read-only dashboard. `behind_proxy` lets it do without a token there too."""
    app = reading_app(ledger, TokenCookies(token), lambda *_: [])
    app.state.behind_proxy = behind_proxy
    app.get("/", response_class=HTMLResponse, include_in_schema=False)(pages.overview)
    return app


def reading_app(ledger: str, cookies: TokenCookies, menu: Menu) -> FastAPI:
    """What the dashboard and the console share: all but the first page, and the forms."""
    # FastAPI's own pages of documentation load scripts from another host.
    app = FastAPI(title="wattpool", version=version("wattpool"), docs_url=None, redoc_url=None)
    app.state.ledger, app.state.cookies, app.state.menu = ledger, cookies, menu
    app.state.throttle, app.state.names = Throttle(), lambda _community: {}
    app.include_router(api.router)
    app.include_router(pages.router)
    app.get("/live.js", include_in_schema=False)(lambda: script("streams.documents", "live.js"))
    app.get("/healthz", include_in_schema=False)(lambda: "ok")
    app.post("/sign-in", include_in_schema=False)(_sign_in_by_form)
    app.post("/sign-out", include_in_schema=False)(_sign_out)
    app.middleware("http")(_guard)
    for kind in (InputError, HTTPException, RequestValidationError):
        app.exception_handler(kind)(_refusal)
    return app


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def script(package: str, name: str) -> Response:
    source = files(package).joinpath("templates", name).read_text(encoding="utf-8")
    return Response(source, media_type="text/javascript")


async def _guard(request: Request, answer: _Answer) -> Response:
    asked = request.query_params.get("language")
    chosen = asked or request.cookies.get(_LANGUAGE_COOKIE)
    accepted = "" if _is_api(request) else request.headers.get("accept-language", "")
    with speaking(Language.preferred(None if _is_api(request) else chosen, accepted)):
        FRAME.set(_frame(request, None))
        try:
            response = await _admit(request, answer)
        except (HTTPException, LedgerError) as error:
            response = _refusal(request, error)
    if asked in LANGUAGES:
        response.set_cookie(_LANGUAGE_COOKIE, asked, TokenCookies.max_age_s, httponly=True)
    response.headers.update(_HEADERS)
    return response


async def _admit(request: Request, answer: _Answer) -> Response:
    cookies: TokenCookies = request.app.state.cookies
    if cookies.secret is None:
        _refuse_strangers(request)
        viewer: Viewer | None = OPERATOR
    elif "token" in request.query_params:
        return await _sign_in(request, request.query_params["token"])
    else:
        scheme, _space, bearer = request.headers.get("authorization", "").partition(" ")
        cookie = request.cookies.get(cookies.name, "")
        token = bearer.strip() if scheme.lower() == "bearer" else cookies.token_of(cookie)
        viewer = await _viewer_with(token, request)
    request.state.viewer = viewer
    if viewer and not _is_api(request):
        FRAME.set(await run_in_threadpool(_frame, request, viewer))
    return await answer(request)


def _refuse_strangers(request: Request) -> None:
    """Without a token everybody is the operator, so refuse whoever may have come from outside."""
    if "token" in request.query_params:
        raise HTTPException(403, _("This server has no token, so it cannot check links."))
    if request.app.state.behind_proxy:
        return
    # Another site's page can point its own name at this machine, and so can a proxy.
    host = re.sub(r":\d+$", "", request.headers.get("host", "")).strip("[]")
    if not is_loopback(host) or any(name in request.headers for name in _FORWARDED):
        raise HTTPException(403, _("Under this name, or through a proxy, it needs a token."))


async def _viewer_with(token: str, request: Request) -> Viewer | None:
    state = request.app.state
    if not token:
        return None
    viewer = await run_in_threadpool(viewer_with, token, state.cookies.secret, state.ledger)
    if viewer is None:
        await state.throttle.wait()
    return viewer


def _frame(request: Request, viewer: Viewer | None) -> Frame:
    cookies, query = request.app.state.cookies, dict(request.query_params)
    query.pop("token", None)
    here = request.scope["path"].strip("/") if request.method == "GET" else ""
    here = here if re.fullmatch(r"[a-z-]*", here) else ""
    languages = {
        code: MenuEntry(
            name,
            f"./{here}?{urlencode(query | {'language': code})}",
            code == current_language().code,
        )
        for code, name in LANGUAGES.items()
    }
    if viewer is None:
        return Frame(languages=languages)
    cookie = cookies.secret and request.cookies.get(cookies.name)
    return Frame(
        community=viewer.community or "",
        sections=request.app.state.menu(request, viewer),
        languages=languages,
        csrf_token=cookies.csrf_token(cookie) if cookie else "",
    )


async def _sign_in_by_form(request: Request) -> Response:
    refuse_other_sites(request)
    refuse_larger(request, _SMALL_FORM_BYTES)
    given = str((await request.form()).get("token", ""))
    return await _sign_in(request, given.rpartition("token=")[2])  # a whole link will do


async def _sign_in(request: Request, given: str) -> Response:
    """Move the token from the address or the form into a cookie."""
    cookies: TokenCookies = request.app.state.cookies
    token = cookies.redeemed(given.strip())
    viewer = await _viewer_with(token, request) if cookies.secret else None
    if viewer is None:
        raise HTTPException(401, _("That token or link is not valid."))
    rest = {name: value for name, value in request.query_params.items() if name != "token"}
    rest |= {name: own for name in ("community", "member") if (own := getattr(viewer, name))}
    response = RedirectResponse(f"./?{urlencode(rest)}", 303)
    secure = "https" in (request.scope["scheme"], request.headers.get("x-forwarded-proto"))
    cookies.close(request.cookies.get(cookies.name, ""))
    cookie = cookies.open(token)
    response.set_cookie(cookies.name, cookie, cookies.max_age_s, secure=secure, httponly=True)
    return response


async def _sign_out(request: Request) -> Response:
    cookies: TokenCookies = request.app.state.cookies
    refuse_larger(request, _SMALL_FORM_BYTES)
    cookies.check_form(request, (await request.form()).get("csrf"))
    cookies.close(request.cookies[cookies.name])
    response = RedirectResponse("./", 303)
    response.delete_cookie(cookies.name)
    return response


def _is_api(request: Request) -> bool:
    return bool(request.scope["path"].startswith("/api/"))


def _refusal(request: Request, error: Exception) -> Response:
    status, message = _status_and_message(error)
    headers = getattr(error, "headers", None)
    if _is_api(request):
        return JSONResponse({"detail": message}, status, headers)
    values: dict[str, Any] = {"message": message, "asks_for_token": status == 401}
    if status in (404, 503):
        values["changes"] = ""  # the page appears once there is something on it
    title = _("Sign in") if status == 401 else _("Nothing to show")
    return HTMLResponse(render("message.html", title=title, **values), status, headers)


def _status_and_message(error: Exception) -> tuple[int, str]:
    match error:
        case HTTPException():
            return error.status_code, error.detail
        case RequestValidationError():
            return 400, "; ".join(f"{f['loc'][-1]}: {f['msg']}" for f in error.errors())
        case LedgerError():  # its message names a path or a server
            log.warning("%s", error)
            return 503, _("The ledger cannot be read just now.")
    return 404 if isinstance(error, NotFoundError) else 400, str(error)
