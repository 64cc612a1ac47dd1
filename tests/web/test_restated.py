"""What the pages, the API and `explain` say of revised, estimated and unbilled hours."""

import html
import re
from pathlib import Path

import pytest

from settlement.model.records import OUTPUT_TOPICS, RestatementRecord
from streams.documents.hours import redacted
from streams.ledger.database import StageStore, writing
from streams.ledger.writer import Writer
from streams.services.access import members_token
from tests.cli.driver import CONFIG, HEADER, READINGS, rows, run, wattpool, write
from tests.dispatch.test_closed_loop import TARIFF
from tests.scenario import Pipeline, community, hours, reading, stamp
from tests.web.test_api import SECRET, WHEN, every_route, get, visitor

THREE = CONFIG + '[[members]]\nid = "neighbour"\n'


def words(page):
    return " ".join(
        html.unescape(re.sub(r"<style>.*</style>|<[^>]*>", " ", page, flags=re.S)).split()
    )


def page(path, token=SECRET, **parameters):
    return words(visitor(token).get(path, params=parameters).raise_for_status().text)


def explained(member, when="2026-03-02T11:00"):
    result = wattpool("explain", "out", member, when)
    assert (result.status, result.err) == (0, "")
    return " ".join(result.out.split())


def deliver(name, readings, config=CONFIG, *flags):
    files = write("community.toml", config), write(name, readings)
    assert wattpool("run", *files, "--out", "out", *flags).status == 0


def into_a_ledger(live, *, intervals=False):
    """As a sink writes it. With `intervals`, it has settlement's state too."""
    with writing(Path("out")) as database:
        for topic, records in live.records.items():
            Writer(database).write_records([OUTPUT_TOPICS[topic](**r) for r in records])
        for key, value in live.stores["settlement"].values.items() if intervals else ():
            StageStore(database, "settlement").put(key, value)


def test_a_restatement_is_named_with_what_it_changed():
    run()
    deliver("r.csv", READINGS, CONFIG.replace("0.20", "0.30"), "--restate")
    text = explained("a")  # 0.90 alone, less half of 2 kWh × 0.20
    assert re.search(
        r"Revision 1 comes from restatement 1: .*tariff.import_price is 0.3, not", text
    )
    assert text.endswith("Revision 1, on actual readings 0.200000 = Amount 0.700000")
    for shown in (page("/"), words(Path("out/report.html").read_text())):
        # 4 kWh are shared midway between the prices, and so for 0.05 more.
        assert "a March 2026 +0.20 b March 2026 -0.20 Total 0.00" in shown
    own = page("/hour", members_token(SECRET, "elm-street", "b"), **WHEN)
    assert "a restatement was asked for; tariff.import_price is 0.3, not 0.2." in own


def test_a_reversed_bill_is_explained_and_its_member_is_nobodys_partner():
    readings = READINGS + "neighbour,2026-03-02T10:00:00Z,1,0\nneighbour,2026-03-02T11:00:00Z,1,0\n"
    run(readings, THREE)
    assert "With b, neighbour." in explained("a")
    deliver("readings.csv", readings, THREE + "joined = 2026-04-01\n", "--restate")
    assert "With b." in explained("a") and "Apart, the 2 members" in explained("a")
    text = explained("neighbour")  # 0.20 alone, less a third of 0.20
    assert text.startswith("neighbour owes nothing for the hour from 2026-03-02 11:00+01:00")
    assert re.search(r"amount of 0\.13333[34] EUR was taken back", text)
    assert re.search(r"Revision 1, a reversal -0\.13333[34] = Amount 0.000000$", text)
    assert "its bill was reversed" in page("/hour", member="neighbour", **WHEN)
    assert get("/api/explanation", member="neighbour", **WHEN)["bill"]["method"] == "reversed"
    assert "No hour of this period is billed" in page("/member", member="neighbour")


def test_a_member_learns_no_other_member_meter_or_file():
    run(READINGS + rows([12]), THREE)
    assert wattpool("explain", "out", "neighbour", "2026-03-02T12:00").refusal == (
        "'neighbour' has no bill for 2026-03-02T12:00: from 2026-03-02 11:00 to 2026-03-02 14:00, "
        "meter neighbour had not begun to report"
    )
    late = HEADER + "neighbour,2026-03-02T11:00:00Z,1,0\n"
    deliver("<i>neighbour; x.csv", late, THREE + "max_power_kw = 9\n", "--restate")
    assert "Revision 0 comes from restatement 1" in explained("neighbour", "2026-03-02T12:00")
    assert "new readings in <i>neighbour; x.csv" in page("/")
    assert "<i>neighbour" not in visitor(SECRET).get("/").text
    assert "neighbour Estimated: readings are missing" in page("/", part="quality")
    token = members_token(SECRET, "elm-street", "a")
    for route in every_route():
        answer = visitor(token).get(route, params=WHEN | {"hour": "2026-03-02T12:00"})
        assert not re.search(r"neighbour\b|\.csv", answer.raise_for_status().text), route
    [own] = visitor(token).get("/api/quality").json()["restatements"]
    assert own["reason"] == (
        "a restatement was asked for; the community's terms changed; "
        "new or corrected readings arrived"
    )


def test_a_member_learns_that_an_areas_limit_is_among_the_terms_that_changed():
    def limited(kw):
        battery = {"capacity_kwh": 10, "power_kw": 5}
        members = [{"id": "a", "area": "north", "battery": battery}, {"id": "b", "area": "north"}]
        terms = {"tariff": TARIFF, "dispatch": {"controller": "lookahead"}}
        return community(members, areas={"north": {"import_limit_kw": kw}}, **terms)

    stream = Pipeline(limited(10)).deliver(hours(range(72), a=500, b=300))
    stream.deliver(config=limited(0.9), restate=True)
    record = RestatementRecord.model_validate(stream.records["restatements"][0])
    assert "areas.north.import_limit_kw" in record.reason
    assert redacted(record).reason.endswith("; the community's terms changed")


def test_gaps_are_named_in_local_time_and_a_month_without_bills_has_a_page():
    january = rows(range(10, 14), "2026-01-15").replace("b,2026-01-15T11:00:00Z,0.5,2.5\n", "")
    run(HEADER + january + rows([10, 11]))
    silence = "2026-01-15 15:00 to 2026-03-02 11:00"  # 9 + 45 × 24 + 11 hours
    unbilled = f"Everyone Not billed: no meter reported for more than a day 1,100 {silence}"
    estimated = "as estimates 1 2026-01-15 12:00 to 2026-01-15 13:00"
    report = words(Path("out/report.html").read_text())
    assert "March 2026" in report and unbilled in report and estimated in report
    for member in ({}, {"member": "b"}):
        assert "No hour of this period is billed" in page("/", period="2026-02", **member)
        first, second = (page("/", period=f"2026-0{n}", part="quality", **member) for n in (1, 2))
        assert unbilled in second and estimated not in second and estimated in first
    assert (
        f"{silence}, no meter reported" in wattpool("explain", "out", "a", "2026-02-01 10").refusal
    )
    printed = wattpool("statements", "out", "--period", "2026-01").out
    a, b = map(words, printed.split("<article")[1:])
    assert "Not billed, 393 hours" in a and "2026-01-15 15:00 to 2026-02-01 00:00" in a
    assert "Estimated, 1 hour" in b and "2026-01-15 12:00 to" in b and "Estimated, " not in a
    assert get("/api/quality", period="2026-01")["estimated"] == [
        {"member": "b", "start": "2026-01-15T11:00:00Z", "end": "2026-01-15T12:00:00Z"}
    ]
    assert [s["cause"] for s in get("/api/quality", member="a")["unbilled"]] == ["silence"]


def test_many_spans_are_cut_short_and_counted():
    lines = (HEADER + rows(range(24)) + rows(range(16), "2026-03-03")).splitlines(keepends=True)
    run("".join(line for number, line in enumerate(lines) if number % 6 or not number))
    shown = page("/", part="quality")  # b lacks every third hour of 40
    assert "as estimates 13 2026-03-02 03:00 to" in shown and "and 3 more" in shown


def halves(*moments, a=1000):
    return [r for m in moments for r in (reading("a", m, a), reading("b", m, -400))]


@pytest.mark.parametrize("intervals", [True, False])
def test_live_revisions_have_their_causes_also_in_a_sinks_ledger(intervals):
    live = Pipeline(community(interval_minutes=30)).read(halves(0)).flush()
    live.read(halves(0.5)).flush()
    into_a_ledger(live, intervals=intervals)
    doubt = "" if intervals else ", or else a late or corrected reading"
    cause = f"Revision 1 comes from the rest of an hour that had been billed in part{doubt}."
    assert cause in explained("a", stamp(0))


def test_a_correction_and_then_a_restatement_in_a_sinks_ledger():
    live = Pipeline(community(interval_minutes=30)).read(halves(0, 0.5))
    live.read([reading("a", 0, 100)])
    dearer = {"import_price": 0.5, "export_price": 0.1}
    live.configure(community(interval_minutes=30, tariff=dearer))
    live.read([reading("b", 0, -900)]).restate(reason="b's complaint").flush()
    into_a_ledger(live)
    assert (
        "Revision 1 comes from a late or corrected reading of its own. "
        "Revision 2 comes from a late or corrected reading in its coalition. "
        "Revision 3 comes from restatement 1: b's complaint; "
    ) in explained("a", stamp(0))
    assert "Restatement 1 Reason: b's complaint" in page("/")
    assert "complaint" not in page("/", members_token(SECRET, live.config.id, "a"))
