"""The manual's automation, in a real Home Assistant whose inverter is four MQTT entities."""

import json
import re
import time
from datetime import UTC, datetime, timedelta

import pytest

from harness.processes import ROOT, Process, free_port, wait_for
from tests.kafka.conftest import unavailable
from tests.live.site import MQTT_PASSWORD

pytestmark = pytest.mark.soak

HASS = ROOT / ".cache/home-assistant/bin/hass"
SETPOINTS = "linden-court/setpoints/linden-1"
SETTINGS = ("grid_setpoint", "charge_limit", "discharge_limit")
SERVES_THE_HOME = (0, 4000, 4000)
CONFIGURATION = """\
homeassistant:
  time_zone: Europe/Vienna
  packages:
    wattpool: !include wattpool.yaml
http:
  server_host: 127.0.0.1
  server_port: {port}
mqtt:
  sensor:
    - {{ name: Home need, state_topic: inverter/need }}
  number:
    - name: Inverter grid setpoint
      command_topic: inverter/set/grid_setpoint
      min: -10000
      max: 10000
    - name: Inverter charge limit
      command_topic: inverter/set/charge_limit
      <<: &up_to_rated {{ min: 0, max: 4000 }}
    - name: Inverter discharge limit
      command_topic: inverter/set/discharge_limit
      <<: *up_to_rated
"""


def write_configuration(folder, broker_port):
    manual = (ROOT / "docs/real-batteries.md").read_text()
    (folder / "wattpool.yaml").write_text(re.search(r"```yaml\n(.*?)```", manual, re.DOTALL)[1])
    (folder / "configuration.yaml").write_text(CONFIGURATION.format(port=free_port()))
    # What its dialogue for adding the MQTT integration stores.
    login = {"broker": "127.0.0.1", "port": broker_port, "username": "meter"}
    entry = {"entry_id": "1", "version": 1, "domain": "mqtt", "title": "", "source": "user"}
    entries = {"entries": [entry | {"data": login | {"password": MQTT_PASSWORD}}]}
    stored = {"version": 1, "minor_version": 1, "key": "core.config_entries", "data": entries}
    (folder / ".storage").mkdir()
    (folder / ".storage/core.config_entries").write_text(json.dumps(stored))


class Home:
    def __init__(self, hass, mosquitto, commands):
        self.hass, self.mosquitto, self.commands = hass, mosquitto, commands

    def tell(self, target, least, most, *, from_s=-5, until_s=3600):
        now = datetime.now(UTC).replace(microsecond=0)
        start, end = (f"{now + timedelta(seconds=s):%Y-%m-%dT%H:%M:%SZ}" for s in (from_s, until_s))
        policy = {"grid_target_wh": target, "min_charge_wh": least, "max_charge_wh": most}
        self.mosquitto.publish((SETPOINTS, {"start": start, "end": end} | policy), retain=True)

    def needs(self, watts):
        self.mosquitto.publish(("inverter/need", str(watts)), retain=True)

    @property
    def settings(self):
        last = {m.topic.rpartition("/")[2]: float(m.payload) for m in list(self.commands)}
        return tuple(last.get(name) for name in SETTINGS)

    def comes_to(self, *settings, within_s=25):
        deadline = time.monotonic() + within_s
        while self.settings != settings and time.monotonic() < deadline:
            time.sleep(0.1)
        assert self.settings == settings, self.hass.log


@pytest.fixture
def home(mosquitto, tmp_path):
    if not HASS.exists():
        unavailable("needs Home Assistant: make .cache/home-assistant/installed")
    (folder := tmp_path / "home").mkdir()
    write_configuration(folder, mosquitto.port)
    hass = Process([HASS, "--config", folder, "--skip-pip"], tmp_path / "hass.log")
    with mosquitto.listening("inverter/set/+") as commands:
        try:
            wait_for(lambda: len(commands) >= 3, "the first settings", [hass.start()])
            yield Home(hass, mosquitto, commands)
        finally:
            hass.kill()


def test_the_inverter_follows_each_kind_of_setpoint_and_else_serves_the_home(home):
    home.comes_to(*SERVES_THE_HOME)
    home.needs(300)
    home.tell(-700, -2500, 0)
    home.comes_to(-700, 0, 2500)
    home.tell(0, 1500, 3000)  # forced charging: the meter shows the need and the least flow
    home.comes_to(1800, 3000, 0)
    home.needs(900)
    home.comes_to(2400, 3000, 0)
    home.tell(0, -3000, -2000)
    home.comes_to(-1100, 0, 3000)
    home.tell(None, None, None)
    home.comes_to(*SERVES_THE_HOME)

    home.tell(14_000, -4100, 4100)  # beyond what the inverter's settings take
    home.comes_to(10_000, 4000, 4000)
    home.tell(250, 0, 0, until_s=12)
    home.comes_to(250, 0, 0)
    home.comes_to(*SERVES_THE_HOME)
    home.tell(500, 0, 1000, from_s=20)
    time.sleep(12)
    assert home.settings == SERVES_THE_HOME
    home.comes_to(500, 1000, 0)

    written = len(home.commands)
    time.sleep(22)
    assert len(home.commands) == written  # an inverter may keep its settings in flash memory
    home.needs("unavailable")  # forced flows cannot be worked out without it
    home.tell(0, -3000, -2000)
    home.comes_to(*SERVES_THE_HOME)
    assert "automation" not in "".join(re.findall(r"ERROR.*", home.hass.log))
