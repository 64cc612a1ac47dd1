"""Control's clock on a real broker, where the worker's ticks tell the time."""

import time

from harness.processes import wait_for
from settlement.model.clock import utc_text
from tests.kafka.test_worker import configure

STEP_S = 300
BATTERY = {"capacity_kwh": 10, "power_kw": 5, "mode": "metered"}


def terms(community):
    message = configure(community, interval_minutes=5)
    message["config"]["members"].append({"id": "owner", "battery": BATTERY})
    return message


def readings(community, starts_s, meters):
    energy = {"import_wh": 100, "export_wh": 0}
    return [
        {"community": community, "meter": meter, "start": utc_text(start_s)} | energy
        for start_s in starts_s
        for meter in meters
    ]


def starts(installation, community):
    return [r["start"] for r in installation.records("setpoints") if r["community"] == community]


def test_setpoints_go_on_past_a_dead_meter_and_a_kill_and_no_replay_is_overtaken(installation):
    installation.create_topics(1)
    installation.send("control", 0, terms("live"), terms("replay"))
    worker = installation.start_worker().wait_until_assigned()
    now_s, everyone = int(time.time()) // STEP_S * STEP_S, ["a", "b", "owner"]
    recent = range(now_s - 12 * STEP_S, now_s, STEP_S)
    old = [start_s - 3 * 86_400 for start_s in recent]

    def wait_for_setpoint(community, start_s):
        wanted = utc_text(start_s)
        alive = [each for each in installation.workers if each.alive]
        wait_for(lambda: max(starts(installation, community), default="") >= wanted, wanted, alive)

    installation.send("readings", 0, *readings("replay", old[:6], everyone))
    installation.send("readings", 0, *readings("live", recent[:3], everyone))
    installation.send("readings", 0, *readings("live", recent[3:6], ["a", "owner"]))
    wait_for_setpoint("live", recent[6])
    worker.kill()
    installation.send("readings", 0, *readings("live", recent[6:9], ["a", "owner"]))
    installation.start_worker()
    wait_for_setpoint("live", now_s)  # no reading says that it has begun
    installation.send("readings", 0, *readings("replay", old[6:], everyone))
    wait_for_setpoint("replay", old[-1] + STEP_S)

    ticks = [r for r in installation.records("readings") if r.get("type") == "tick"]
    assert {tick["community"] for tick in ticks} == {"live"}
    assert starts(installation, "replay") == [utc_text(s) for s in [*old, old[-1] + STEP_S]]
    ids = [record["id"] for record in installation.records("setpoints")]
    assert len(ids) == len(set(ids)) and installation.records("rejected") == []
    assert starts(installation, "live") == sorted(starts(installation, "live"))
