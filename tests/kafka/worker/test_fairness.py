"""Communities take turns, slow ones are named and freed, and no record depends on the turns."""

import json
import math
from collections import defaultdict, deque
from contextlib import closing
from functools import partial
from random import Random
from threading import Event

import pytest

from harness.processes import wait_for
from settlement.formation.methods import METHODS, Method
from settlement.model.messages import ResumeMessage
from settlement.model.records import OUTPUT_TOPICS
from settlement.pipeline import memory_stores, process
from streams.kafka.client.inputs import parse_input
from streams.kafka.client.topics import ORDER
from streams.kafka.worker import parking
from streams.kafka.worker.routing import route
from streams.wire.events import event_of, json_bytes
from tests.kafka.deliveries import assert_same_records
from tests.kafka.in_memory import Partition, received
from tests.kafka.test_worker import billed, configure, expected, readings, row

MEMBERS = "abcd"
SLOW, CHEAP = {"method": "ga", "max_size": 2}, {"method": "dp", "max_size": 2}


def terms(community, **sections):
    message = configure(community, MEMBERS, **sections)
    message["config"]["members"][0]["battery"] = {"capacity_kwh": 5, "power_kw": 2}
    return "control", message


def batch(community, hours):
    chance, rows = Random(f"{community} {hours}"), [row(m, h) for h in hours for m in MEMBERS]
    for one in rows:
        net = chance.randrange(-2000, 2000)
        one.update(import_wh=max(net, 0), export_wh=max(-net, 0))
    return "readings", {"community": community, "readings": rows}


def assert_as_in_one_process(partition, messages):
    """As `verify` goes about it: what is on record in `order` first, and then the inputs."""
    records, stores = defaultdict(list), defaultdict(memory_stores)
    for topic, value in [(ORDER, value) for key, value in partition.order if key] + messages:
        parsed = parse_input(topic, received(topic, 0, value))
        if not isinstance(message := parsed.results[-1], ResumeMessage):
            for output in process(event_of(message, parsed.origin, 0), stores[message.community]):
                records[output.topic] += [json.loads(json_bytes(r)) for r in output.records()]
    assert {"billing", "setpoints", "coalitions"} <= records.keys()
    for topic in OUTPUT_TOPICS:
        if records[topic] or partition.records[topic]:
            assert_same_records(topic, partition.records[topic], records[topic])


@pytest.mark.parametrize(
    ("seed", "patience_s", "turn_s"),
    [(0, None, math.inf), (1, None, 0), (2, 0, 0), (3, 0.002, 0.005)],
)
def test_no_record_depends_on_the_turns(seed, patience_s, turn_s):
    chance, names = Random(seed), ["elm", "oak"]
    messages, hours = [terms(name) for name in names], dict.fromkeys(names, 0)
    for _ in range(30):
        name = chance.choice(names)
        first = hours[name] if chance.random() < 0.8 else chance.randint(0, hours[name])
        end = first + chance.randint(1, 3)
        messages.append(batch(name, range(first, end)))
        hours[name] = max(hours[name], end)
    with closing(Partition(patience_s, turn_s)) as partition:
        partition.consume("control", *(value for _, value in messages[:2]))
        values = [value for _, value in messages[2:]]
        while values:
            count = chance.randint(1, 12)
            partition.consume("readings", *values[:count])
            del values[:count]
            chance.choice([partition.turn, partition.turn, partition.restart])()
        partition.finish()
        assert_as_in_one_process(partition, messages)


def test_a_backlog_of_live_messages_waits_while_its_neighbour_is_billed():
    with closing(Partition(turn_s=0)) as partition:
        for _, value in terms("elm"), (None, configure("oak")):
            partition.send("control", value)
        backlog = [batch("elm", [hour])[1] for hour in range(40)]
        partition.consume("readings", *backlog, *readings("oak"))
        while billed(partition.records["billing"], "oak") != expected():
            assert partition.turn()
        assert len(billed(partition.records["billing"], "elm")) < 10 * len(MEMBERS)
        assert partition.parkings["intake"].holdups() == {"elm": ("backlog", "")}
        partition.finish()
        assert len(billed(partition.records["billing"], "elm")) == 40 * len(MEMBERS)


@pytest.mark.parametrize("cause", ["a neighbour's result", "the backlog's end", "the time"])
def test_turns_of_a_backlog_share_a_commit_until(cause, monkeypatch):
    monkeypatch.setattr(parking, "_DEFER_S", math.inf)
    with closing(Partition(turn_s=0)) as partition:
        for _, value in terms("elm"), (None, configure("oak")):
            partition.send("control", value)
        partition.consume("readings", *(batch("elm", [hour])[1] for hour in range(10)))
        intake, transaction = partition.parkings["intake"], partition.transaction("intake")
        for _ in range(3):
            transaction.fill(intake.continue_work)
            assert transaction.messages and intake.can_defer(transaction)
        if cause == "a neighbour's result":
            waiting = deque(received("readings", 10 + n, v) for n, v in enumerate(readings("oak")))
            transaction.fill(partial(route, waiting, parking=intake))
        elif cause == "the time":
            monkeypatch.setattr(parking, "_DEFER_S", 0)
        while cause == "the backlog's end" and intake.can_continue:
            transaction.fill(intake.continue_work)
        assert not intake.can_defer(transaction)


@pytest.fixture
def stuck(monkeypatch):
    """While this is set, `ga` does not end."""
    flag, never = Event(), Event()

    def solve(problem):
        while flag.is_set():
            never.wait(0.01)
        return METHODS["dp"].solve(problem)

    monkeypatch.setitem(METHODS, "ga", Method(solve))
    monkeypatch.setattr(parking, "SLOW_S", 0.1)
    yield flag
    flag.clear()


def test_any_number_of_slow_communities_leave_room_for_a_delivery(stuck, caplog):
    names = [f"slow{number}" for number in range(parking._MAX_SOLVERS + 2)]
    stuck.set()
    with closing(Partition(patience_s=0.01)) as partition:
        for name in names:
            for message in terms(name, formation=SLOW), batch(name, range(30)):
                partition.consume(*message)
        wait_for(
            lambda: partition.turn() and partition.checkpoints["formation"].slow >= len(names),
            "their names",
        )
        assert all(f"{name!r} is slow" in caplog.text for name in names)
        delivery = {"community": "oak", "delivery": "d"}
        rows = [row(meter, hour) for hour in range(4) for meter in "ab"]
        partition.consume("control", configure("oak"))
        partition.consume("readings", delivery | {"readings": rows}, delivery | {"type": "flush"})
        wait_for(
            lambda: partition.turn() and billed(partition.records["billing"], "oak") == expected(),
            "the delivery",
        )


@pytest.mark.parametrize("state", ["running", "set aside", "restarted", "of format 2"])
def test_a_cheaper_configuration_frees_a_slow_community_and_a_replay_agrees(stuck, state):
    before = [terms("elm", formation=SLOW), batch("elm", range(30))]
    waiting = [batch("elm", range(30, 34)), batch("elm", [34])]
    after = [terms("elm", formation=CHEAP), batch("elm", range(35, 38))]
    with closing(Partition(patience_s=0.05)) as partition:

        def holdup(kind):
            def shows():
                partition.turn()
                return partition.parkings["formation"].holdups().get("elm", [""])[0] == kind

            wait_for(shows, kind)

        for message in before:
            partition.send(*message)
        if state == "of format 2":
            copy = partition.copies["formation"]
            [key] = [key for key in copy.keys_of("elm") if key.startswith("formed_until")]
            copy.apply(list(copy.records_for("elm", key, None)))
        stuck.set()
        for message in waiting:
            partition.consume(*message)
        holdup("slow_event")
        if state == "set aside":
            partition.parkings["formation"]._timeout_s = 0
            holdup("set_aside")
            partition.parkings["formation"]._timeout_s = math.inf
        if state == "restarted":  # the configuration comes before the new owner finds it slow
            partition.restart()
        for message in after:
            partition.consume(*message)
        if state == "restarted":
            holdup("slow_event")
            partition.consume("control", {"community": "elm", "type": "resume"})
        wait_for(lambda: not partition.turn(), "the waiting hours")
        stuck.clear()
        assert len(partition.records["billing"]) == 38 * len(MEMBERS)
        methods = [record["method"] for record in partition.records["coalitions"]]
        assert methods == ["ga"] * 31 + ["dp"] * 8
        assert not partition.checkpoints["formation"].slow_since
        assert_as_in_one_process(partition, before + waiting + after)
