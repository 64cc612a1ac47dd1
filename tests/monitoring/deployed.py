"""The files under deploy/, and the programs that read them."""

import json
import shutil

import yaml

from harness.processes import ROOT
from tests.kafka.conftest import unavailable

PROMETHEUS = ROOT / "deploy/prometheus"
GRAFANA = ROOT / "deploy/grafana"


def program(name):
    return shutil.which(name) or unavailable(f"no {name}: install the package prometheus")


def read_yaml(path):
    return yaml.safe_load(path.read_text())


def alert_rules():
    groups = read_yaml(PROMETHEUS / "alerts.yml")["groups"]
    return [rule for group in groups for rule in group["rules"]]


def dashboards():
    names = ("operations", "community")
    return [json.loads((GRAFANA / f"dashboards/{name}.json").read_text()) for name in names]


def dashboard_queries():
    panels = [panel for dashboard in dashboards() for panel in dashboard["panels"]]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    return [query.replace("$__rate_interval", "5m") for query in queries]
