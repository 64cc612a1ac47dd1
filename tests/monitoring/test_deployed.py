import re
import subprocess

import pytest
from prometheus_client import REGISTRY

from harness.processes import ROOT
from streams.monitoring.figures import start_at_zero
from tests.monitoring.deployed import (
    GRAFANA,
    PROMETHEUS,
    alert_rules,
    dashboards,
    program,
    read_yaml,
)


@pytest.mark.parametrize("command", ["check config prometheus.yml", "test rules alerts.test.yml"])
def test_promtool_passes(command):
    arguments = [program("promtool"), *command.split()]
    done = subprocess.run(arguments, cwd=PROMETHEUS, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_is_shown_both_firing_and_quiet():
    tests = read_yaml(PROMETHEUS / "alerts.test.yml")["tests"]
    shown = {(c["alertname"], bool(c["exp_alerts"])) for t in tests for c in t["alert_rule_test"]}
    assert shown == {(rule["alert"], fires) for rule in alert_rules() for fires in (True, False)}


def test_the_page_names_every_alert_and_metric():
    start_at_zero()
    page = (ROOT / "docs/monitoring.md").read_text()
    assert set(re.findall(r"`(Wattpool\w+)`", page)) == {rule["alert"] for rule in alert_rules()}
    served = {f.name + "_total" * (f.type == "counter") for f in REGISTRY.collect()}
    ours = {name for name in served if name.startswith("wattpool_")}
    assert set(re.findall(r"^\| `(wattpool_\w+)`", page, re.MULTILINE)) == ours


@pytest.mark.parametrize("dashboard", dashboards(), ids=lambda dashboard: dashboard["uid"])
def test_panels_use_the_provisioned_source_and_do_not_overlap(dashboard):
    [source] = read_yaml(GRAFANA / "provisioning/datasources/prometheus.yml")["datasources"]
    panels, cells = dashboard["panels"], []
    for panel in panels:
        assert panel["datasource"] == {"type": source["type"], "uid": source["uid"]}
        assert len({target["refId"] for target in panel["targets"]}) == len(panel["targets"])
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        assert x + width <= 24
        cells += [(x + across, y + down) for across in range(width) for down in range(height)]
    assert len(set(cells)) == len(cells)
    assert len({panel["id"] for panel in panels}) == len(panels)
