"""Communities that are not billed are named by the command, the sink's ledger and the metrics."""

from contextlib import ExitStack, closing

from harness.processes import wait_for
from settlement.pipeline import STAGES
from streams.kafka.worker import status
from streams.ledger.statuses import statuses_from
from streams.services.cluster import fill_ledger
from streams.services.location import Location
from streams.services.status import community_statuses
from tests.kafka.in_memory import Partition
from tests.kafka.test_worker import configure as configuration
from tests.kafka.test_worker import readings
from tests.scenario import at, community, reading

METERS = ["a", "b", "c", "d"]
SPOT = {"import_price": {"series": "spot"}, "export_price": 0.1}
EXPECTED = {
    "half": ("meters", at(4), ["c", "d"]),
    "mistyped": ("configuration", None, []),
    "unbegun": ("first_readings", None, []),
    "unpriced": ("price", None, []),
    "well": (None, at(12), []),
}


def test_each_is_named_with_its_cause_also_after_a_restart(installation):
    topics = installation.create_topics(1)
    kafka = Location(None, None, installation.connection.bootstrap, topics.prefix)

    def configure(name, **terms):
        config = community([{"id": m} for m in METERS], id=name, interval_minutes=60, **terms)
        config = config.model_dump(mode="json", by_alias=True, exclude_unset=True)
        installation.send("control", 0, {"community": name, "type": "configure", "config": config})

    def read(name, meters, span):
        rows = [reading(meter, hour, 100) for hour in span for meter in meters]
        rows = [row.model_dump(mode="json", exclude_none=True) for row in rows]
        installation.send("readings", 0, {"community": name, "readings": rows})

    def found(location):
        statuses = community_statuses(location)
        return {s.community: (s.waiting_code, s.billed_until, s.silent_meters) for s in statuses}

    for name in ("half", "unbegun", "well"):
        configure(name)
    configure("unpriced", tariff=SPOT)
    for name in ("mistyped", "unpriced", "well"):
        read(name, METERS, range(12))
    read("half", METERS, range(4))
    read("half", METERS[:2], range(4, 12))
    worker = installation.start_worker()
    wait_for(lambda: found(kafka) == EXPECTED, "the statuses", [worker])
    for name, (cause, *_) in EXPECTED.items():
        named = worker.metric("wattpool_community_trouble", community=name, cause=cause)
        assert named == bool(cause)
    sink = Location(str(installation.folder / "ledger"), None, kafka.bootstrap, kafka.prefix)
    fill_ledger(sink)
    assert community_statuses(sink) == community_statuses(kafka)

    assert worker.stop() == 0
    worker = installation.start_worker().wait_until_assigned()
    worker.wait_for_metric(1, "wattpool_community_trouble", community="half", cause="meters")
    worker.wait_for_metric(1, "wattpool_community_trouble", community="well", cause="readings")
    read("half", METERS[2:], range(4, 12))
    wait_for(lambda: found(kafka)["half"] == (None, at(12), []), "billing to go on", [worker])


def test_a_later_stage_holds_it_up_and_removal_ends_its_status(monkeypatch):
    monkeypatch.setattr(status, "_EVERY_S", 0)
    monkeypatch.setattr(status, "_AGAIN_S", 0)
    monkeypatch.setattr(status, "_BUDGET_S", 60)
    topic, reporters = {}, {}

    def published():
        for stage, parking in partition.parkings.items():
            transaction = partition.transaction(stage)
            if stage not in reporters:
                reporters[stage] = status.StatusReporter(transaction.shard, parking)
                stack.callback(reporters[stage].close)
            reporters[stage].add_to(transaction)
            topic.update((key, value) for key, value, _ in transaction.messages["status", 0])
        return statuses_from(filter(None, topic.values()), 0)

    with ExitStack() as stack:
        partition = stack.enter_context(closing(Partition()))
        partition.send("control", configuration("elm"))
        with monkeypatch.context() as broken:
            broken.setitem(STAGES, "dispatch", lambda event, store: 1 / 0)
            partition.consume("readings", *readings("elm"))
        [held] = published()
        assert (held.waiting_code, held.billed_until) == ("set_aside", None)
        assert held.waiting_detail.startswith("dispatch: an event raised ZeroDivisionError")
        partition.send("control", {"community": "elm", "type": "resume"})
        [resumed] = published()
        assert resumed.waiting_code is None and resumed.billed_until > resumed.last_reading
        partition.send("control", {"community": "elm", "type": "remove", "confirm": "elm"})
        assert published() == []
