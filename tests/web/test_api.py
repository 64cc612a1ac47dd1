"""The API and the pages' figures, on bills that can be worked out by hand, and who sees which."""

import re
from datetime import date, timedelta
from pathlib import Path

import pytest
from fastapi.testclient import TestClient

from settlement.model.records import OUTPUT_TOPICS
from streams.documents.calendar import PageDate
from streams.documents.page import no_link, render
from streams.documents.views import View
from streams.ledger.communities import find_community
from streams.ledger.database import reading, writing
from streams.ledger.writer import Writer
from streams.services.access import members_token
from streams.web.app import create_app
from tests.cli.driver import CONFIG, HEADER, READINGS, rows, run, table, wattpool
from tests.scenario import Pipeline, community, stamp
from tests.scenario import reading as row

SECRET = "the-operators-own-token"
WHEN = {"period": "2026-03", "day": "2026-03-02", "hour": "2026-03-02T11:00"}
PAGES = ["/", "/overview", "/member", "/hour", "/statement"]
PARTS = ["", "members", "days", "account", "battery", "quality"]
WITHOUT_DATA = ("/openapi.json", "/live.js", "/healthz", "/sign-in", "/sign-out")


def visitor(token=None, secret=SECRET):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    return TestClient(create_app("out", secret), "http://127.0.0.1", headers=headers)


def get(path, **parameters):
    return visitor(SECRET).get(path, params=parameters).raise_for_status().json()


def every_route():
    return [*PAGES, *visitor().get("/openapi.json").json()["paths"]]


def content(answer):
    """An answer without a page's frame, whose links repeat the query."""
    return answer.text.rpartition("<main ")[2].partition("</main>")[0]


def paths_of(router):
    for route in router.routes:
        included = getattr(route, "original_router", None)
        yield from paths_of(included) if included else [route.path]


def test_sums_count_each_hours_latest_revision():
    run()
    run(HEADER + "a,2026-03-02T10:00:00Z,5,0\n")  # 2 kWh more from the grid: 0.40
    day = get("/api/days", period="2026-03")["2026-03-02"]
    assert (day["bills"], day["revised_bills"], day["shared_in_wh"]) == (4, 2, 4000)
    assert (day["amount_micros"], day["alone_micros"]) == (800_000, 1_200_000)
    members = get("/api/members", period="2026-03")
    assert {m: row["amount_micros"] for m, row in members.items()} == {
        "a": 1_400_000,
        "b": -600_000,
    }
    hours = get("/api/hours", day="2026-03-02", member="a")
    assert {hour[11:13]: row["amount_micros"] for hour, row in hours.items()} == {
        "10": 900_000,
        "11": 500_000,
    }
    # The second hour's forecast rests on the first, so it is restated too.
    assert [bill["revision"] for bill in get("/api/bills", **WHEN, member="a")] == [0, 1, 0, 1]
    assert [s["amount_micros"] for s in get("/api/statements")] == [1_400_000, -600_000]
    assert get("/api/explanation", **WHEN, member="a")["headline"].startswith(
        "a owes the community 0.300000"
    )


def test_days_follow_the_communitys_clock():
    run(HEADER + rows(range(22, 24), "2026-10-24") + rows(range(24), "2026-10-25"))
    days = get("/api/days", period="2026-10")
    assert {day: row["bills"] for day, row in days.items()} == {"2026-10-25": 50, "2026-10-26": 2}
    assert len(get("/api/hours", day="2026-10-25")) == 25


def test_a_statement_has_every_line_and_they_add_up():
    billing = '[sharing]\nrule = "equal"\n[billing]\nmonthly_fee = 371.5\nvat_rate = 0.2\n'
    run(config=CONFIG + billing)
    page = wattpool("statements", "out", "--member", "b").out
    lines = dict(re.findall(r"<tr><th>([^<]+).*?</th><td>([-\d.]+)</td>", page))
    # Half of 0.40 is 0.60 more than b's −0.40 alone. Its two of March's 743 hours cost 1.00.
    assert list(lines.items())[:6] == [
        ("Energy", "0.20"),
        ("Guarantee", "-0.60"),
        ("Monthly fees and levies", "1.00"),
        ("Adjustments to earlier months", "0.00"),
        ("VAT", "0.12"),
        ("In all", "0.72"),
    ]
    assert wattpool("statements", "out").out.count("<article") == 2
    assert "no statement for '2026-04'" in wattpool("statements", "out", "--period=2026-04").refusal


def test_a_members_token_reads_that_member_alone():
    run(READINGS.replace("b,", "neighbour,"), CONFIG.replace('"b"', '"neighbour"'))
    member = visitor(members_token(SECRET, "elm-street", "a"))
    assert len(every_route()) == 17
    for route in every_route():
        own = member.get(route, params=WHEN)
        assert own.status_code == 200, route
        assert not re.search(r"neighbour\b|-0\.?[236]00|Apart", own.text), route
        assert content(own) == content(member.get(route, params=WHEN | {"member": "a"}))
        if route not in ("/hour", "/api/explanation", "/member", "/overview", "/"):
            assert content(own) == content(
                visitor(SECRET).get(route, params=WHEN | {"member": "a"})
            )
        for other in ({"member": "neighbour"}, {"member": "nobody"}, {"community": "oak"}):
            assert member.get(route, params=WHEN | other).status_code == 403, route
    for part in PARTS:
        own = member.get("/overview", params={"part": part}).raise_for_status()
        assert not re.search(r"neighbour\b", own.text), part
    assert "neighbour" not in member.get("/hour", params={"hour": "2027-01-01T10:00"}).text
    assert "With neighbour" in visitor(SECRET).get("/hour", params=WHEN | {"member": "a"}).text


def test_a_treasurers_token_gets_nothing_of_another_community_on_any_route():
    with writing(Path("out")) as database:
        for name, member in (("elm", "a"), ("oak", "stranger")):
            live = Pipeline(community(id=name, members=[{"id": member}, {"id": "pv"}]))
            live.read([row(member, 0, 1000), row("pv", 0, -400)]).flush()
            for topic, records in live.records.items():
                Writer(database).write_records([OUTPUT_TOPICS[topic](**r) for r in records])
    when = {"hour": stamp(0), "day": stamp(0)[:10], "period": stamp(0)[:7], "number": "2026-000001"}
    treasurer, operator = visitor(members_token(SECRET, "elm", None)), visitor(SECRET)
    routes = [route for route in paths_of(treasurer.app) if route not in WITHOUT_DATA]
    assert {*every_route(), "/document"} <= {*routes}
    for route in routes:
        for other in ({"community": "oak"}, {"community": "oak", "member": "stranger"}):
            assert treasurer.get(route, params=when | other).status_code == 403, route
        assert treasurer.get(route, params=when | {"member": "stranger"}).status_code in (200, 404)
        for own in ({}, {"member": "a"}):
            seen = treasurer.get(route, params=when | own)
            assert content(seen) == content(
                operator.get(route, params=when | own | {"community": "elm"})
            )
            assert not re.search(r"\b(oak|stranger)\b", seen.text), route
    assert list(treasurer.get("/api/members", params=when).json()) == ["a", "pv"]


def test_a_treasurers_link_is_renewed_and_leaves_the_members_links(monkeypatch):
    run()
    monkeypatch.setenv("WATTPOOL_TOKEN", SECRET)
    old, new, again = (
        wattpool("links", "out", "--treasurer", *flags).out.strip().partition("token=")[2]
        for flags in ([], ["--renew"], [])
    )
    tokens = old, new, members_token(SECRET, "elm-street", "a")
    assert [visitor(token).get("/").status_code for token in tokens] == [401, 200, 200]
    [status] = visitor(again).get("/api/status").json()
    assert (status["community"], status["billed_until"]) == ("elm-street", "2026-03-02T12:00:00Z")
    assert wattpool("verify", "out").status == wattpool("export", "out", "journal").status == 0


def test_without_the_right_token_nothing_is_shown():
    run()
    mine, theirs = (members_token(SECRET, "elm-street", member) for member in "ab")
    spliced = f"{theirs.partition('.')[0]}.{mine.partition('.')[2]}"
    wrong = [
        None,
        ".",
        SECRET[:-1],
        spliced,
        members_token("another-installation", "elm-street", "a"),
    ]
    for token in wrong:
        for route in every_route():
            assert visitor(token).get(route, params=WHEN).status_code == 401, (token, route)
    assert visitor().get("/", params={"token": "é"}).status_code == 401
    assert visitor(SECRET).post("/api/bills").status_code == 405


def test_a_link_signs_in_and_leaves_no_token_in_the_address(monkeypatch):
    run()
    assert "set WATTPOOL_TOKEN" in wattpool("links", "out").refusal
    monkeypatch.setenv("WATTPOOL_TOKEN", SECRET)
    links = table(wattpool("links", "out", "--url", "http://127.0.0.1/").out)
    assert [row["member"] for row in links] == ["a", "b"]
    browser = visitor()
    page = browser.get(links[1]["link"])
    assert "token" not in str(page.url) and "<h1>b</h1>" in page.text
    assert browser.get("/member?member=a").status_code == 403


def test_off_loopback_it_needs_a_token(monkeypatch):
    run()
    monkeypatch.delenv("WATTPOOL_TOKEN", raising=False)
    assert "needs a token" in wattpool("serve", "out", "--host", "0.0.0.0").refusal
    assert "there is no ledger here" in wattpool("serve", "elsewhere").refusal
    monkeypatch.setenv("WATTPOOL_TOKEN", "short")
    assert "16 or more" in wattpool("serve", "out").refusal
    hosts = {"localhost:8000": 200, "[::1]:8000": 200, "energy.example": 403}
    for host, status in hosts.items():
        assert visitor(secret=None).get("/", headers={"Host": host}).status_code == status


@pytest.mark.parametrize(
    ("query", "status", "message"),
    [
        ("days", 400, "period: Field required"),
        ("days?period=2026-13", 400, "write a month such as 2026-03"),
        ("days?period=9999-12", 400, "write a month such as 2026-03"),
        ("hours?day=2026-02-30", 400, "write one such as 2026-03-01"),
        ("hours?day=2026-03-02&member=%00", 400, "member: an id has"),
        ("hours?day=2026-03-02&member=' OR 1=1 --", 404, "no member"),
        ("statements?community=oak", 404, "no community 'oak'"),
        ("explanation?hour=2026-03-02T11:00", 400, "name a member"),
        ("explanation?hour=noon&member=a", 400, "'noon'"),
        ("explanation?hour=9999-12-31T23:00&member=a", 400, "9999"),
    ],
)
def test_a_bad_request_names_its_cause(query, status, message):
    run()
    answer = visitor(SECRET).get(f"/api/{query}")
    assert (answer.status_code, message in answer.json()["detail"]) == (status, True)


def test_while_a_run_holds_the_ledger_the_answer_is_its_last_commit():
    run()
    before = get("/api/members", period="2026-03")
    with writing(Path("out")) as other:
        other.execute("PRAGMA cache_size = 1")  # so that it writes to the disk, as a long run does
        other.execute("DELETE FROM bills")
        other.execute("INSERT INTO inputs (event) VALUES (zeroblob(5000000))")
        assert get("/api/members", period="2026-03") == before != {}
        assert visitor(SECRET).get("/").status_code == 200
    assert get("/api/members", period="2026-03") == {}


def test_while_the_first_run_is_under_way_the_ledger_is_empty():
    with writing(Path("out")):
        assert get("/api/communities") == []
        assert visitor(SECRET).get("/").status_code == 404


def test_a_ledger_that_cannot_be_read_is_not_named():
    run()
    Path("out/ledger.sqlite").write_text(READINGS)
    answer = visitor(SECRET).get("/")
    assert answer.status_code == 503 and "ledger.sqlite" not in answer.text


@pytest.mark.parametrize("member", [None, "a"])
def test_a_page_does_no_more_work_on_a_longer_ledger(member):
    def steps():
        counted = []
        with reading(Path("out"), checked=False) as database:
            community = find_community(database, None)
            shown = PageDate.of(community, "2026-03")
            database.set_progress_handler(lambda: counted.append(1), 100)
            for part in PARTS:
                view = View(database, community, shown, no_link, member, part=part)
                render("member.html" if member else "community.html", view=view)
        return len(counted)

    days = [rows([0, 12], date(2026, 3, 25) + timedelta(days=n)) for n in range(50)]
    run(HEADER + "".join(days[:9]))
    short = steps()
    run(HEADER + "".join(days[9:]))
    assert steps() < 1.1 * short
