"""Who may use the console, and what other sites, uploads and users' text cannot make it do."""

import re
from pathlib import Path

import pytest

from harness.banks import Line, camt
from streams.services.access import members_token
from streams.web import sign_in
from streams.web.console.routing import ACTIONS, PAGES
from tests.accounts import club
from tests.cli.driver import export
from tests.console.driver import SECRET, Console, club_folder, invoiced_club
from tests.invoicing.office import MANDATE
from tests.web.test_api import WITHOUT_DATA, paths_of

MARKUP = "<script>alert(1)</script>\"'><img src=x>"


def test_every_route_needs_a_sign_in_also_on_loopback():
    stranger = Console(app=invoiced_club().app, token=None)
    routes = set(paths_of(stranger.app)) - {*WITHOUT_DATA, "/console.js", "/sign-in", "/sign-out"}
    assert {"/", "/download", "/task", "/issue", "/api/bills", "/overview"} <= routes
    for route in routes:
        method = "POST" if route[1:] in ACTIONS else "GET"
        assert stranger.client.request(method, route).status_code == 401, route


def test_a_members_link_opens_its_own_page_and_no_form():
    treasurer = invoiced_club()
    link = treasurer.open("account", member="anna").submit("private-link", url="http://127.0.0.1")
    token = members_token(SECRET, "t", "anna")
    assert link.text_of("link").endswith(token)
    member = Console(app=treasurer.app, token=token)
    assert "2026-000001" in member.open() and not member.open().tree.xpath("//a[@href='./bank']")
    for name in (*filter(None, PAGES), "download", "task", "progress"):
        assert member.open(name).status == 403, name
    for name in ACTIONS:
        assert member.client.post(f"/{name}").status_code == 403, name


def test_signing_out_ends_the_session_and_a_ticket_works_once():
    console = club_folder()
    cookies = dict(console.client.cookies)
    assert SECRET not in str(cookies)
    page = console.open().submit("sign-out")
    assert page.status == 401
    console.client.cookies.update(cookies)
    assert console.open().status == 401
    console.client.cookies.clear()
    assert page.submit("sign-in", token=f"http://127.0.0.1/?token={SECRET}").status == 200
    ticket = console.app.state.cookies.ticket()
    first, second = (Console(app=console.app, token=ticket).open().status for _ in range(2))
    assert (first, second) == (200, 401)


def test_wrong_tokens_wait_ever_longer_and_a_right_one_does_not(monkeypatch):
    waits = []

    async def sleep(seconds):
        waits.append(seconds)

    monkeypatch.setattr(sign_in, "asyncio", type("Clock", (), {"sleep": sleep}))
    monkeypatch.setattr(sign_in, "monotonic", lambda: 1000.0)
    console = Console(token="wrong")
    console.client.get("/api/communities", headers={"Authorization": "Bearer wrong"})
    console.open().submit("sign-in", token="wrong")
    assert console.open().submit("sign-in", token=SECRET).status == 200
    assert waits == pytest.approx([0.1, 0.3, 0.6])


def test_a_form_from_another_site_or_sign_in_does_nothing():
    console = invoiced_club()
    before, page = export("postings", "books"), console.open("account", member="bert")
    theirs = Console(app=console.app).open("account", member="bert").form("record").fields["csrf"]
    for csrf in ("", theirs, "é"):
        assert page.submit("record", amount=1, csrf=csrf).status == 403
    for site in ("cross-site", "same-site"):
        assert page.submit("record", headers={"Sec-Fetch-Site": site}, amount=1).status == 403
    assert page.submit("sign-out", csrf="").status == 403
    assert export("postings", "books") == before


def test_an_upload_past_the_limit_is_refused_by_its_stated_length():
    page = club_folder().open("readings")
    refused = page.submit(
        "import", headers={"Content-Length": "200000001"}, readings=Path("june.csv")
    )
    assert "Up to 200 MB" in page and (refused.status, "limit of 200 MB" in refused) == (413, True)


@pytest.mark.parametrize("name", ["../../register.csv", "..\\..\\register.csv", "/x/register.csv"])
def test_a_name_in_an_upload_or_an_address_chooses_no_path(name):
    console = club_folder()
    before = {path: path.read_bytes() for path in Path().rglob("register.csv")}
    page = console.open("readings").submit("import", readings=(name, Path("june.csv").read_bytes()))
    page.confirm()
    assert {path: path.read_bytes() for path in Path().rglob("register.csv")} == before
    assert "the latest first register.csv" in console.open("readings")
    console.open("invoices").submit("issue").confirm()
    for query in ({"name": name}, {"name": "../register.csv"}, {"within": "../"}, {"folder": ".."}):
        assert console.open("download", **{"folder": "invoices"} | query).status == 404


def test_markup_stays_text_in_every_field_and_on_every_page():
    console = invoiced_club(anna=MANDATE | {"name": MARKUP, "email": "anna@example.org"})
    shown = [
        console.open("payments").submit("pay").confirm(),
        console.open("e-mail").submit("send"),
    ]
    statement = MARKUP, camt([Line(club.DAY, 123, MARKUP, name=MARKUP)])
    shown.append(console.open("bank").submit("reconcile", files=statement).confirm())
    queries = {"account": {"member": "anna"}}
    for name in PAGES:
        shown += [
            page := console.open(name, **queries.get(name, {})),
            console.open(name, member=MARKUP, issued=MARKUP, period=MARKUP),
        ]
        for form in page.tree.xpath("//main//form[@method='post']"):
            action, key = re.match(r"\./([\w-]+)", form.action)[1], form.fields.get("key")
            fields = form.xpath(
                ".//input[not(@type='file' or @type='hidden')] | .//textarea | .//select"
            )
            shown.append(page.submit(action, key, **{field.name: MARKUP for field in fields}))
    assert len(shown) > 2 * len(PAGES) and sum(MARKUP in page for page in shown) > 5
    for page in shown:
        assert page.status < 500 and "wattpool has failed" not in page, page
        assert not page.tree.xpath("//img[@src='x'] | //script[not(@src)]"), page
