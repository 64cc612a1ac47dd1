"""The live demo: homes → Mosquitto → bridge → Kafka → worker, and the setpoints back."""

import json
import os
import subprocess
import sys
import time
from datetime import datetime

import pytest

import wattpool
from harness.processes import PATIENCE_S, ROOT, wait_for
from settlement.checks import checked_schedule
from settlement.model.clock import HOUR_S, utc_text
from streams.inputs.config_file import read_config
from streams.live.demo import generated_need_wh

COMMUNITY = ROOT / "deploy/live/community.toml"
TERMS = checked_schedule(read_config(COMMUNITY)).terms(0)
BATTERIES = {member.id: member.battery for member in TERMS.members if member.battery}
HOMES = len(TERMS.ids)


def run_demo(installation, mosquitto, *options):
    address = ["--host", "127.0.0.1", "--port", str(mosquitto.port)]
    kafka = {
        "WATTPOOL_BOOTSTRAP": installation.connection.bootstrap,
        "WATTPOOL_PREFIX": installation.prefix,
    }
    command = [sys.executable, "-m", "streams.live.demo", COMMUNITY, *address, *options]
    return subprocess.run(
        command, capture_output=True, text=True, env=os.environ | kafka, timeout=PATIENCE_S
    )


def seconds(record):
    return int(datetime.fromisoformat(record["start"]).timestamp())


def flow_wh(battery, level_wh, wanted_wh):
    """What of the wanted flow a battery at that level can do in an hour."""
    room_wh = (battery.capacity_kwh * 1000 - level_wh) / battery.charge_efficiency
    stored_wh, power_wh = level_wh * battery.discharge_efficiency, battery.power_kw * 1000
    return min(max(wanted_wh, -stored_wh, -power_wh), room_wh, power_wh)


def check_batteries(readings, setpoints, level_wh):
    """Returns in how many hours one did something other than serve its own home."""
    told = {(setpoint["member"], setpoint["start"]): setpoint for setpoint in setpoints}
    levels, steered = dict.fromkeys(BATTERIES, level_wh), 0
    for reading in readings:
        member = reading["meter"]
        need = generated_need_wh(TERMS, seconds(reading))[TERMS.ids.index(member)]
        flow = reading["import_wh"] - reading["export_wh"] - need
        if not (battery := BATTERIES.get(member)):
            assert flow == 0
            continue
        wanted = -need
        if setpoint := told.get((member, reading["start"])):
            wanted = setpoint["grid_target_wh"] - need
            wanted = min(max(wanted, setpoint["min_charge_wh"]), setpoint["max_charge_wh"])
        before, levels[member] = levels[member], reading["battery_level_wh"]
        assert flow == pytest.approx(flow_wh(battery, before, wanted), abs=1), reading
        gain = flow * battery.charge_efficiency if flow > 0 else flow / battery.discharge_efficiency
        assert levels[member] == pytest.approx(before + gain, abs=1), reading
        steered += abs(flow - flow_wh(battery, before, -need)) > 100
    return steered


def by_id(records):
    return sorted(records, key=lambda record: record["id"])


def test_devices_obey_for_two_days_across_a_restart_and_are_billed_as_in_memory(
    installation, demo_mosquitto
):
    installation.create_topics(1)
    worker = installation.start_worker()
    installation.start_command("bridge", demo_mosquitto.folder / "bridge.toml")
    worker.wait_until_assigned()
    with demo_mosquitto.listening("linden-court/setpoints/+") as messages:
        first = run_demo(installation, demo_mosquitto, "--hours", "30")
        assert "followed 58 setpoints" in first.stdout, first.stderr  # none for the first hour
        second = run_demo(installation, demo_mosquitto, "--hours", "18")
        assert "followed 36 setpoints" in second.stdout, second.stderr
        wait_for(lambda: len(messages) >= 48 * len(BATTERIES), "the last setpoints")
    setpoints = [json.loads(message.payload) for message in messages]
    readings = installation.records("readings")
    hours = range(seconds(readings[0]), seconds(readings[0]) + 48 * HOUR_S, HOUR_S)
    assert [(seconds(r), r["meter"]) for r in readings] == [
        (start_s, member) for start_s in hours for member in TERMS.ids
    ]
    assert check_batteries(readings, setpoints, level_wh=0) > 0
    assert {setpoint["controller"] for setpoint in setpoints} == {"online-coalition", "lookahead"}

    stream = wattpool.Stream(COMMUNITY)
    embedded = [pair for reading in readings for pair in stream.send("readings", reading)]
    bills = installation.wait_for_records("billing", 48 * HOMES)
    assert len(bills) == 48 * HOMES
    assert by_id(bills) == by_id(record for topic, record in embedded if topic == "billing")
    for setpoint in setpoints:
        del setpoint["end"]
    assert by_id(setpoints) == by_id(record for topic, record in embedded if topic == "setpoints")
    assert installation.records("rejected") == []


def test_homes_that_hear_nothing_catch_up_and_serve_themselves(installation, demo_mosquitto):
    """They were stopped a day ago, when one had already reported the next hour. No bridge runs."""
    installation.create_topics(1)
    last_s = (int(time.time()) // HOUR_S - 24) * HOUR_S
    last = {"community": "linden-court", "import_wh": 0, "export_wh": 0, "battery_level_wh": 5000}
    earlier = [last | {"meter": member, "start": utc_text(last_s)} for member in TERMS.ids]
    earlier.append(earlier[0] | {"start": utc_text(last_s + HOUR_S), "battery_level_wh": 4000})
    installation.send("readings", 0, *earlier)
    with demo_mosquitto.listening("linden-court/readings/+") as messages:
        result = run_demo(installation, demo_mosquitto, "--hours", "2", "--wait", "0")
        wait_for(lambda: len(messages) >= 26 * HOMES, "the readings")
    assert result.returncode == 1
    assert result.stderr == "error: no setpoint came back; are a worker and the bridge running?\n"
    readings = [json.loads(message.payload) for message in messages]
    assert seconds(readings[0]) == last_s + HOUR_S
    assert check_batteries(readings, [], level_wh=5000) == 0


def test_a_broker_that_wants_a_password_is_named(installation, mosquitto):
    installation.create_topics(1)
    result = run_demo(installation, mosquitto)
    assert result.returncode == 2
    assert result.stderr == f"error: MQTT at 127.0.0.1:{mosquitto.port}: Not authorized\n"
    assert installation.records("control") == []
