"""Generated homes with simulated inverters, which report over MQTT and obey its setpoints.

The bridge sends no setpoint whose interval is over. So the homes live in the future, where an
interval lasts only until the next setpoint has come. A second start goes on where the first ended.
"""

import argparse
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import orjson
from paho.mqtt.client import Client, MQTTMessage, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from settlement.checks import checked_schedule
from settlement.dispatch.battery import MWH_PER_WH, fleet_of
from settlement.model.clock import HOUR_S, utc_text
from settlement.model.inputs import Configure
from settlement.model.messages import ReadingMessage
from settlement.model.records import SetpointRecord
from settlement.model.terms import Terms
from settlement.numerics.arrays import Ints
from settlement.numerics.rounding import nearest
from settlement.planning.inverters import Inverters
from streams.errors import CheckFailedError, InputError, escaped, faults_at, print_note
from streams.inputs.config_file import read_config
from streams.kafka.client.admin import existing_topics
from streams.kafka.client.connection import Connection
from streams.kafka.client.log import Log, open_log
from streams.kafka.client.topics import Topics
from streams.kafka.tools.replay import replay
from streams.wire.parsing import parse

_BROKER_TIMEOUT_S = 30
_SUN_W_PER_BATTERY_WH = 0.5
_COLUMNS = ("need", "target", "min", "max", "battery", "grid", "level")


def generated_need_wh(terms: Terms, start_s: int) -> Ints:
    """Generate each member's load less PV in Wh, alike on every run. Battery owners have PV."""
    local = terms.clock.local(start_s + terms.clock.interval_s // 2)
    hour = local.hour + local.minute / 60
    morning, evening = np.exp(-0.5 * ((hour - np.array([7.5, 19])) / [1.2, 2]) ** 2)
    habit = np.random.RandomState(start_s // 60).lognormal(0, 0.2, len(terms.ids))
    load_w = (250 + 400 * morning + 900 * evening) * habit
    sky = np.random.RandomState(local.toordinal()).uniform(0.6, 1)
    sun = sky * max(np.sin(np.pi * (hour - 6) / 14), 0) ** 2
    sun_w = sun * _SUN_W_PER_BATTERY_WH * fleet_of(terms).capacity_mwh / MWH_PER_WH
    return nearest((load_w - sun_w) / terms.clock.intervals_per_hour)


class MqttClient:
    """The homes' connection to the MQTT broker, and the latest setpoint of each."""

    def __init__(self, community: str, host: str, port: int) -> None:
        self._community, self._name = community, f"MQTT at {host}:{port}"
        self._latest: dict[str, SetpointRecord] = {}
        self._answer: ReasonCode | None = None
        self._changed = threading.Condition()
        self._client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
        self._client.on_connect = lambda _c, _u, _f, code, _p: self._connected(code)
        self._client.on_message = lambda _c, _u, message: self._take(message)
        with faults_at(self._name, OSError, ValueError, OverflowError):
            self._client.connect(host, port)
        self._client.loop_start()
        with self._changed:
            self._changed.wait_for(lambda: self._answer is not None, _BROKER_TIMEOUT_S)
        if self._answer is None or self._answer.is_failure:
            self.close()
            raise InputError(f"{self._name}: {self._answer or 'no answer'}")

    def setpoints(self, owners: list[str], start_s: int, wait_s: float) -> list[SetpointRecord]:
        """Return an interval's setpoints, once every owner has one or the wait is over."""

        def found() -> list[SetpointRecord]:
            latest = (self._latest[owner] for owner in owners if owner in self._latest)
            return [setpoint for setpoint in latest if setpoint.start.timestamp() == start_s]

        with self._changed:
            self._changed.wait_for(lambda: len(found()) == len(owners), wait_s)
            return found()

    def report(self, readings: list[dict[str, Any]]) -> None:
        """Publish readings, retained, since a bridge that has just started has no session yet."""
        for reading in readings:
            topic = f"{self._community}/readings/{quote(reading['meter'], safe='')}"
            sent = self._client.publish(topic, orjson.dumps(reading), qos=1, retain=True)
        if not sent.rc:
            sent.wait_for_publish(_BROKER_TIMEOUT_S)
        if sent.rc or not sent.is_published():
            raise InputError(f"{self._name}: the connection ended")

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def _connected(self, code: ReasonCode) -> None:
        self._client.subscribe(f"{self._community}/setpoints/+", qos=1)
        with self._changed:
            self._answer = code
            self._changed.notify()

    def _take(self, message: MQTTMessage) -> None:
        try:
            setpoint = SetpointRecord.model_validate_json(message.payload)
        except ValueError:
            print_note(message.topic, "skipped a message that is no setpoint")
            return
        with self._changed:
            self._latest[setpoint.member] = setpoint
            self._changed.notify()


class SimulatedHomes:
    """Simulated homes, about to run the interval at `start_s`. Each meter has its member's id."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._fleet = terms, fleet_of(terms)
        self._level_wh = np.zeros(len(terms.ids), np.int64)
        self.owners = [terms.ids[place] for place in np.flatnonzero(self._fleet.metered)]
        tomorrow = terms.clock.local(int(time.time())).date() + timedelta(days=1)
        self.start_s = terms.clock.hour_start(terms.clock.day_hours(tomorrow)[0])
        self.has_reported = False

    def resume(self, readings: Iterator[ReadingMessage]) -> None:
        """Continue after the last interval that every home has reported. Repeats do no harm."""
        ids, levels = self._terms.ids, dict[int, dict[str, int]]()
        for reading in readings:
            at = levels.setdefault(int(reading.start.timestamp()), {})
            at[reading.meter] = reading.battery_level_wh or 0
        if whole := [start_s for start_s, at in levels.items() if at.keys() >= set(ids)]:
            self._level_wh = np.array([levels[max(whole)][member] for member in ids])
            self.start_s, self.has_reported = max(whole) + self._terms.clock.interval_s, True

    def live(self, setpoints: list[SetpointRecord]) -> tuple[list[dict[str, Any]], list[str]]:
        """Run one interval; return the meters' readings, and a table row for each battery."""
        terms, need_wh = self._terms, generated_need_wh(self._terms, self.start_s)
        policy, steered = np.zeros((3, len(need_wh)), np.int64), np.zeros(len(need_wh), np.bool_)
        for setpoint in setpoints:
            fields = setpoint.grid_target_wh, setpoint.min_charge_wh, setpoint.max_charge_wh
            if None not in fields:
                place = terms.ids.index(setpoint.member)
                policy[:, place], steered[place] = np.array(fields), True
        inverters = Inverters(self._level_wh.astype(np.float64))
        flow_wh = inverters.run(policy, steered, need_wh, self._fleet, power=1.0, lag=0.0)
        self._level_wh, readings, rows = nearest(inverters.level_wh), [], []
        for place, member in enumerate(terms.ids):
            net_wh, level_wh = int(need_wh[place] + flow_wh[place]), int(self._level_wh[place])
            reading = {"meter": member, "start": utc_text(self.start_s)}
            readings.append(reading | {"import_wh": max(net_wh, 0), "export_wh": max(-net_wh, 0)})
            if member in self.owners:
                readings[-1]["battery_level_wh"] = level_wh
                limits = policy[:, place].tolist() if steered[place] else ["-"] * 3
                when = f"{terms.clock.local(self.start_s):%Y-%m-%d %H:%M}"
                figures = need_wh[place], *limits, flow_wh[place], net_wh, level_wh
                rows.append(_row(when, member, *figures))
        self.start_s, self.has_reported = self.start_s + terms.clock.interval_s, True
        return readings, rows


def run_demo(path: Path, host: str, port: int, hours: int, wait_s: float) -> None:
    config = read_config(path)
    terms = checked_schedule(config).terms(0)
    homes = SimulatedHomes(terms)
    if not homes.owners:
        raise InputError(f'{path}: no member has a battery with mode = "metered"')
    connection = Connection.from_environment(os.environ.get("WATTPOOL_BOOTSTRAP", "localhost:9092"))
    topics = existing_topics(connection, os.environ.get("WATTPOOL_PREFIX", "wattpool"))
    with open_log(connection) as log:
        homes.resume(_published_readings(log, topics, config.id))
    with closing(MqttClient(config.id, host, port)) as line:
        # No configuration passes the bridge.
        replay(connection, topics, [Configure(community=config.id, config=config, source="demo")])
        while homes.start_s < time.time():
            line.report(homes.live([])[0])
        print(_row("Wh in the interval", "", *_COLUMNS))
        heard, end_s = 0, homes.start_s + hours * HOUR_S
        while homes.start_s < end_s:
            # A community's first readings bring its first setpoints.
            setpoints = line.setpoints(homes.owners, homes.start_s, wait_s * homes.has_reported)
            readings, rows = homes.live(setpoints)
            line.report(readings)
            print(*rows, sep="\n", flush=True)
            heard += len(setpoints)
        if not line.setpoints(homes.owners, homes.start_s, wait_s):
            raise CheckFailedError("no setpoint came back; are a worker and the bridge running?")
    print(f"{len(homes.owners)} simulated batteries followed {heard} setpoints in {hours} hours.")


def _published_readings(log: Log, topics: Topics, community: str) -> Iterator[ReadingMessage]:
    for received in log.all_of(topics.place("readings", topics.home(community))):
        if received.value and orjson.dumps(community) in received.value:
            for message in parse("readings", received.value, received.topic):
                if isinstance(message, ReadingMessage) and message.community == community:
                    yield message


def _row(when: str, member: str, *figures: object) -> str:
    return f"{when:18} {member:10}" + "".join(f"{figure!s:>8}" for figure in figures)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m streams.live.demo", description=__doc__)
    parser.add_argument("config", type=Path, help="such as deploy/live/community.toml")
    parser.add_argument("--host", default="localhost", help="the MQTT broker's host")
    parser.add_argument("--port", type=int, default=1883)
    parser.add_argument("--hours", type=int, default=48, help="how many hours to simulate")
    parser.add_argument("--wait", type=int, default=60, help="seconds to wait for a setpoint")
    given = parser.parse_args()
    if given.hours < 1 or not 0 <= given.wait <= HOUR_S:
        parser.error(f"--hours must be at least 1, and --wait from 0 to {HOUR_S}")
    try:
        run_demo(given.config, given.host, given.port, given.hours, given.wait)
    except (InputError, CheckFailedError) as error:
        print(f"error: {escaped(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
