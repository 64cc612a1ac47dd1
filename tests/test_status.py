"""Each way in which a community stops being billed has its name in the status."""

import json
from typing import get_args

import pytest

from settlement.intake.status import intake_status
from settlement.model.status import (
    WAITING_FOR,
    CommunityStatus,
    StageStatus,
    WaitingCode,
    combined_statuses,
)
from streams.errors import InputError
from streams.ledger.statuses import statuses_from
from streams.monitoring.trouble import CAUSES, MOST_NAMED, TroubleCollector
from tests.cli.driver import in_empty_folder, wattpool  # noqa: F401
from tests.monitoring.deployed import alert_rules
from tests.scenario import Pipeline, at, community, reading
from tests.test_books import DEARER_JULY, configure, file, hours
from wattpool import Ledger

METERS = [f"m{number}" for number in range(10)]
SPOT = {"import_price": {"series": "spot"}, "export_price": 0.1}


def started(**terms):
    return Pipeline(community([{"id": m} for m in METERS], interval_minutes=60, **terms))


def read(run, meters, span):
    return run.read([reading(meter, hour, 100) for hour in span for meter in meters])


def seconds(hour):
    return int(at(hour).timestamp())


def part_of(run, hour, before=None):
    return intake_status(run.config.id, run.stores["intake"], seconds(hour), before)


def status_of(run, hour):
    return part_of(run, hour).at(seconds(hour))


@pytest.mark.parametrize(
    ("reporting", "code", "billed"), [(10, None, 48), (9, None, 47), (5, "meters", 24)]
)
def test_silent_meters_are_named_and_half_of_them_stop_the_billing(reporting, code, billed):
    run = read(read(started(), METERS, range(24)), METERS[:reporting], range(24, 48))
    status = status_of(run, 48)
    assert (status.waiting_code, status.silent_meters) == (code, METERS[reporting:])
    assert (status.last_reading, status.billed_until) == (at(47), at(billed))
    assert run.bills.window_start.nunique() == billed
    mended = status_of(read(run, METERS[reporting:], range(24, 48)), 48)
    assert (mended.waiting_for, mended.silent_meters, mended.billed_until) == (None, [], at(48))


def test_meters_that_report_one_after_the_other_are_not_silent():
    run = started()
    for hour in range(4):
        for meter in METERS:
            status = status_of(read(run, [meter], [hour]), hour + 1)
            assert status.silent_meters == []
            assert status.waiting_code in (None, "first_readings")


def test_a_meter_whose_clock_runs_ahead_makes_no_other_silent_and_hides_no_stop():
    run = read(read(started(), METERS, range(24)), METERS[:1], [500])
    before = part_of(run, 24)
    assert (before.status.waiting_code, before.status.silent_meters) == (None, [])
    later = part_of(read(run, METERS[:1], [505]), 29, before)
    assert later.at(seconds(29)).waiting_code == "readings"


def test_readings_become_overdue_with_no_further_message_but_not_in_a_replay():
    run = read(started(), METERS, range(24))
    part = part_of(run, 24)
    # The next hour ends at 25, and then come the grace and two hours.
    assert [part.at(seconds(h)).waiting_code for h in (27.9, 28)] == [None, "readings"]
    replayed = part_of(read(run, METERS, [24]), 1000, part)
    assert [replayed.at(seconds(h)).waiting_code for h in (1002, 1003)] == [None, "readings"]


def test_a_missing_price_is_named_until_it_comes():
    run = read(started(tariff=SPOT).price("spot", (0, 10, 0.3)), METERS, range(24))
    status = status_of(run, 24)
    assert (status.waiting_code, status.billed_until, status.silent_meters) == ("price", at(10), [])
    assert "spot" in status.waiting_for
    assert status_of(run.price("spot", (10, 24, 0.3)), 24).waiting_for is None


def test_a_community_that_has_never_been_billed():
    run = started()
    status = status_of(run, 0)
    assert (status.waiting_code, status.last_reading) == ("first_readings", None)
    status = status_of(read(run, METERS[:3], range(24)), 24)
    assert (status.waiting_code, status.silent_meters) == ("meters", METERS[3:])
    assert (status.billed_until, status.last_reading) == (None, at(23))


def test_half_a_delivery_shows_only_while_nothing_is_billed():
    rows = [reading("m0", 0, 100).model_dump(exclude_none=True)]
    run = started().publish("readings", readings=rows, delivery="cut-off")
    assert status_of(run, 1).waiting_code == "end_of_delivery"
    assert status_of(read(run, METERS, range(5)), 5).waiting_code is None


def test_scheduled_terms_come_into_force():
    run = read(started(), METERS, range(3))
    run.configure(community([{"id": m} for m in METERS[:9]], interval_minutes=60), 5)
    status = status_of(run, 3)
    [scheduled] = status.scheduled_terms
    assert (status.terms.since, status.terms.members) == (None, 10)
    assert (scheduled.since, scheduled.members, scheduled.can_be_withdrawn) == (at(5), 9, True)
    assert "m9" in scheduled.changes[0]
    status = status_of(read(run, METERS[:9], range(3, 8)), 8)
    assert (status.terms.since, status.scheduled_terms, status.silent_meters) == (at(5), [], [])


def stage(name, billed=None, code=None, community="elm"):
    status = CommunityStatus(community=community, billed_until=billed and at(billed))
    return StageStatus(stage=name, status=status.waiting(code) if code else status)


def test_closed_hours_count_as_billed_only_once_the_last_stage_has_them():
    parts = [stage("intake", 9), stage("settlement", 4)]
    [status] = combined_statuses(parts, 0)
    assert (status.billed_until, status.waiting_code) == (at(4), "backlog")
    [status] = combined_statuses([*parts, stage("formation", code="set_aside")], 0)
    assert status.waiting_code == "set_aside"


def test_junk_on_the_topic_is_passed_over_and_a_newer_status_refused():
    values = [b"{", b"[]", b'{"version": 1}', stage("intake").model_dump_json().encode()]
    assert [status.community for status in statuses_from(values, 0)] == ["elm"]
    with pytest.raises(InputError, match="upgrade"):
        statuses_from([b'{"version": 2}'], 0)


def test_metrics_count_all_communities_in_trouble_and_name_a_few():
    parts = {f"c{n:02}": stage("intake", code="price", community=f"c{n:02}") for n in range(50)}
    parts["well"] = stage("intake", community="well")
    parts["quiet"] = stage("intake", community="quiet").model_copy(update={"overdue_s": 1})
    collector = TroubleCollector()
    collector.watch("shard", parts)
    counts, names = collector.collect()
    counted = {sample.labels["cause"]: sample.value for sample in counts.samples if sample.value}
    assert counted == {"price": 50, "readings": 1}
    assert [s.labels["community"] for s in names.samples] == [*list(parts)[:MOST_NAMED], "quiet"]
    collector.forget("shard")
    assert not list(collector.collect())[1].samples


def test_every_cause_has_words_and_an_alert():
    assert tuple(WAITING_FOR) == get_args(WaitingCode)
    rules = [rule["expr"] for rule in alert_rules() if "community_trouble" in rule["expr"]]
    assert sorted(c for rule in rules for c in rule.split('"')[1].split("|")) == sorted(CAUSES)


def test_a_folder():
    configure("a", "b", "c", terms=DEARER_JULY)
    rows = hours("a b c", "2026-06-01", 24), hours("a b", "2026-06-02", 24)
    assert wattpool("run", "c.toml", file("r.csv", *rows), "--out", "out").status == 0
    [status] = json.loads(wattpool("status", "out", "--json").out)
    assert (status["community"], status["billed_until"]) == ("t", "2026-06-03T00:00:00Z")
    assert (status["silent_meters"], status["waiting_for"]) == (["c"], None)
    assert "from 2026-07-01 00:00 UTC: tariff.import_price is 0.4" in wattpool("status", "out").out
    assert Ledger("out").status()[0]["silent_meters"] == ["c"]
    assert wattpool("status", "out", "--community", "other").status == 2
    assert wattpool("status", "nowhere").status == 2
