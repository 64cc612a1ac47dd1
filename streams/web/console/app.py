"""The console's routes: who may use them, and how a form becomes a task and then a page."""

import hashlib
import secrets
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Annotated
from urllib.parse import quote, urlencode

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse, RedirectResponse
from jinja2 import ChoiceLoader, Environment, PackageLoader
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile

from streams.documents.frame import FRAME, MenuEntry
from streams.documents.language import N_, _, gettext
from streams.documents.page import templates
from streams.errors import InputError, LedgerError
from streams.services.access import OPERATOR, Viewer
from streams.services.workspace import Workspace
from streams.web import pages
from streams.web.app import reading_app, script
from streams.web.console import messages, sections
from streams.web.console.forms import MAX_UPLOAD_BYTES, Form, FormError, Uploads
from streams.web.console.routing import ACTIONS, PAGES, Done, Page, Visit
from streams.web.console.sections.downloads import download
from streams.web.console.tasks import Task, Tasks
from streams.web.sign_in import Sessions, refuse_larger
from streams.web.visits import SignedIn, VisibleReports, visible_community

_PATIENCE_S = 2.0  # a task that ends by then needs no progress bar
_MOST_FILES, _MOST_FIELDS = 2000, 20_000
_MENU = {
    "": N_("To do"),
    "readings": N_("Readings"),
    "invoices": N_("Invoices"),
    "e-mail": N_("E-mail"),
    "payments": N_("Payments"),
    "bank": N_("Bank statements"),
    "accounts": N_("Open items"),
    "overview": N_("Figures"),
    "members": N_("Members"),
    "terms": N_("Prices and terms"),
    "compare": N_("Compare"),
    "year-end": N_("Year's end"),
    "backups": N_("Backups"),
}
_READING_PAGES = dict.fromkeys(("overview", "member", "hour", "statement"), "overview")


def create_console(workspace: Workspace, sessions: Sessions, *, signs_links: bool) -> FastAPI:
    """`signs_links` says that the sessions' secret outlives the process, as members' links must."""
    sections.load()
    app = reading_app(workspace.location.address, sessions, _menu)
    app.state.workspace, app.state.signs_links = workspace, signs_links
    app.state.tasks, app.state.uploads = Tasks(), Uploads()
    app.state.names = lambda community: workspace.of_community(community).names()
    get = partial(app.get, include_in_schema=False)
    get("/")(_first_page)
    get("/console.js")(lambda: script("streams.web.console", "console.js"))
    get("/task")(_task_page)
    get("/progress")(_progress)
    get("/download")(_download)
    for name in filter(None, PAGES):
        get(f"/{name}")(_page)
    for name in ACTIONS:
        app.post(f"/{name}", include_in_schema=False)(_post)
    return app


def _visit(request: Request, viewer: SignedIn) -> Visit:
    if viewer.member:
        raise HTTPException(403, _("This page is the treasurer's."))
    state, query = request.app.state, dict(request.query_params)
    workspace = state.workspace.of_community(visible_community(viewer, query.get("community")))
    token = state.cookies.secret if state.signs_links else None
    for name in ("language", "page", "at"):  # which links do not carry on
        query.pop(name, None)
    return Visit(workspace, query, is_operator=viewer == OPERATOR, signing_token=token)


_Treasurer = Annotated[Visit, Depends(_visit)]


def _link(community: str | None, /, page: str = "", at: str = "", **parameters: object) -> str:
    named = {"community": community} | parameters
    query = urlencode({name: value for name, value in named.items() if value is not None})
    return f"./{page}{query and f'?{query}'}{at and f'#{quote(at)}'}"


def _menu(request: Request, viewer: Viewer) -> list[MenuEntry]:
    if viewer.member:
        return []
    here, community = request.scope["path"].strip("/"), request.query_params.get("community")
    section = PAGES[here].section if here in PAGES else _READING_PAGES.get(here)
    if here == "task" and (task := request.app.state.tasks.find(_task_id(request))):
        done = task.outcome if isinstance(task.outcome, Done) else task.action
        section = PAGES[done.page].section
    workspace, has_books = request.app.state.workspace, False
    with suppress(LedgerError):
        if len(found := workspace.communities()) > 1 and not (viewer.community or community):
            return []
        has_books = bool(found)
    return [
        MenuEntry(gettext(label), _link(community, name), name == section)
        for name, label in _MENU.items()
        if has_books or (name in PAGES and not PAGES[name].needs_books)
    ]


def _first_page(request: Request, viewer: SignedIn, reports: VisibleReports) -> Response:
    workspace = request.app.state.workspace
    has_choice = workspace.is_sink and not reports.community and len(workspace.communities()) != 1
    if viewer.member or has_choice:
        return HTMLResponse(pages.overview(reports))
    return _shown("", _visit(request, viewer))


def _page(request: Request, visit: _Treasurer) -> Response:
    return _shown(request.scope["path"].strip("/"), visit)


def _download(visit: _Treasurer) -> Response:
    return download(visit)


def _shown(name: str, visit: Visit, status: int = 200, **more: object) -> Response:
    workspace, route = visit.workspace, PAGES[name]
    if route.needs_books and not (workspace.terms.exists() and workspace.community()):
        route = PAGES[""]
    try:
        page = route.show(visit)
    except InputError as error:
        page, status = Page("page.html"), 404 if error.code == "not_found" else 400
        more = {"error": error} | more
    return _rendered(page, visit, status, **more)


def _rendered(page: Page, visit: Visit, status: int = 200, **more: object) -> Response:
    workspace, community, frame = visit.workspace, None, FRAME.get()
    with suppress(LedgerError):
        community = workspace.community()
    assert frame is not None
    link = partial(_link, visit.query.get("community"))
    FRAME.set(replace(frame, home=link(), community=community.id if community else ""))
    values = {
        "currency": community.currency if community else "",
        "community": community,
        "link": link,
        "visit": visit,
        "posted": visit.form,
        "csrf_token": frame.csrf_token,
        "spelled": partial(messages.spelled, workspace=workspace),
        **dict.fromkeys(("error", "done", "task")),
    }
    html = _templates().get_template(page.template).render(values | page.values | more)
    return HTMLResponse(html, status)


async def _post(request: Request, visit: _Treasurer) -> Response:
    state, name = request.app.state, request.scope["path"].strip("/")
    refuse_larger(request, MAX_UPLOAD_BYTES)
    form = Form(name, store=state.uploads, community=visit.workspace.location.community)
    digest, chosen = hashlib.sha256(), dict[str, list[str]]()
    async with request.form(max_files=_MOST_FILES, max_fields=_MOST_FIELDS) as sent:
        state.cookies.check_form(request, sent.get("csrf"))
        for key, value in sent.multi_items():
            if not isinstance(value, UploadFile):
                form.values.setdefault(key, []).append(value)
            elif value.filename:
                digest.update(content := await value.read())
                upload = state.uploads.add(value.filename, content, form.community)
                chosen.setdefault(key, []).append(upload)
    # The values have a nonce, which is new each time that a form is shown.
    digest.update(ascii((name, visit.query, form.values)).encode())
    form.values |= chosen
    form.key, confirmed = form.text("key"), form.text("confirmed")
    for own in ("csrf", "nonce", "confirmed"):
        form.values.pop(own, None)
    key = digest.hexdigest()[:32]
    task = state.tasks.start(key, Task(ACTIONS[name], replace(visit, form=form), confirmed))
    await run_in_threadpool(task.ended.wait, _PATIENCE_S)
    return RedirectResponse(_link(visit.query.get("community"), "task", id=key), 303)


def _task_id(request: Request) -> str:
    return request.query_params.get("id", "")


def _task(request: Request, visit: _Treasurer) -> Task:
    task: Task | None = request.app.state.tasks.find(_task_id(request))
    if task is None or task.visit.workspace.folder != visit.workspace.folder:
        raise HTTPException(
            404, _("This result is no longer kept. The first page says how things stand.")
        )
    return task


def _progress(task: Annotated[Task, Depends(_task)]) -> Response:
    step, done, total = task.progress
    figures = {"step": messages.step_text(step), "done": done, "total": total}
    return JSONResponse(figures | {"ended": task.ended.is_set()})


def _task_page(task: Annotated[Task, Depends(_task)]) -> Response:
    visit, outcome = task.visit, task.outcome
    if not task.ended.is_set():
        return _rendered(Page("progress.html", step=messages.step_text(task.progress[0])), visit)
    if isinstance(outcome, Page):
        return _rendered(outcome, visit, task=task)
    if isinstance(outcome, Done):
        query = {name: value for name, value in visit.query.items() if name == "community"}
        after = replace(visit, query=query | dict(outcome.query), form=Form(), is_preview=False)
        return _shown(outcome.page, after, done=outcome)
    assert outcome is not None
    if isinstance(outcome, FormError):
        visit.form.faults = outcome.faults
    elif outcome.field:
        visit.form.faults = {outcome.field: outcome.cause}
    return _shown(task.action.page, replace(visit, is_preview=False), 400, error=outcome)


@cache
def _templates() -> Environment:
    shared = templates()
    assert shared.loader is not None
    own = shared.overlay(loader=ChoiceLoader([PackageLoader("streams.web.console"), shared.loader]))
    own.globals = {
        **shared.globals,
        "Form": Form,
        "nonce": partial(secrets.token_hex, 8),
        "MAX_UPLOAD_BYTES": MAX_UPLOAD_BYTES,
    }
    return own
