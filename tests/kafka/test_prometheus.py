"""A real Prometheus scrapes two workers through a replay with gaps, a correction and junk."""

import json
import math
import re
import time
import uuid
from contextlib import ExitStack, closing
from types import SimpleNamespace
from urllib.parse import urlencode

import pandas as pd
import pytest
import yaml
from kafka import KafkaAdminClient

from harness.installation import Installation
from harness.processes import Process, free_port, http_get, wait_for
from tests.monitoring.deployed import PROMETHEUS, alert_rules, dashboard_queries, program
from tests.scenario import BATTERY, at, community, random_readings

STAGES = ("intake", "formation", "dispatch", "settlement")
HOMES = [{"id": "home-1", "battery": BATTERY}, *({"id": f"home-{n}"} for n in range(2, 6))]
CONFIG = community(
    HOMES, id="elm", interval_minutes=30, formation={"method": "stable", "max_size": 2}
)
HOURS = 48
INTERVALS = HOURS * 2 * len(HOMES)
GAPS = {("home-2", at(10)), ("home-2", at(10.5)), ("home-3", at(37))}


class Prometheus(Process):
    def __init__(self, folder, workers):
        self._address = f"127.0.0.1:{free_port()}"
        targets = [{"targets": [worker.address for worker in workers]}]
        config = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "rule_files": [str(PROMETHEUS / "alerts.yml")],
            "scrape_configs": [{"job_name": "wattpool", "static_configs": targets}],
        }
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/tsdb"]
        command = [program("prometheus"), *flags, f"--web.listen-address={self._address}"]
        super().__init__(command, folder / "prometheus.log")

    def query(self, expression):
        """The values of the series that it gives now."""
        wait_for(lambda: "ready to receive" in self.log, "Prometheus", [self])
        url = f"http://{self._address}/api/v1/query?{urlencode({'query': expression})}"
        status, text = http_get(url)
        assert status == 200, f"{expression}: {text}"
        return [float(series["value"][1]) for series in json.loads(text)["data"]["result"]]

    def total(self, selector):
        [value] = self.query(f"sum(wattpool_{selector})")
        return value

    def net(self, name, labels):
        plus, minus = (self.total(f'{name}{{{labels},sign="{s}"}}') for s in ("plus", "minus"))
        return plus - minus

    def wait_for_scrape(self):
        # Of anything but a bare series, timestamp() gives the time of the query.
        scraped = f"count(timestamp(up) > {time.time()} and up == 1)"
        wait_for(lambda: self.query(scraped) == [2], "a scrape of both workers", [self])


def send_readings(installation, readings):
    rows = [reading.model_dump(mode="json", exclude_none=True) for reading in readings]
    batch = {"community": "elm", "readings": rows}
    installation.send("readings", installation.topics.home("elm"), batch)


def configure(installation):
    config = CONFIG.model_dump(mode="json", by_alias=True, exclude_unset=True)
    installation.send("control", 0, {"community": "elm", "type": "configure", "config": config})


def replay(installation, prometheus, settler):
    readings = random_readings(CONFIG, 2, range(HOURS))
    readings = [r for r in readings if (r.meter, r.start) not in GAPS]
    configure(installation)
    for day in range(2):
        send_readings(installation, [r for r in readings if (r.start >= at(24)) == day])
        settler.wait_for_metric((day + 1) * 24 * len(HOMES), "wattpool_bills_total")
        prometheus.wait_for_scrape()
    noon = next(r for r in readings if r.start == at(12))
    send_readings(installation, [noon.model_copy(update={"load_wh": noon.load_wh + 900})])
    send_readings(installation, [noon.model_copy(update={"meter": "nobody"})])
    flush = {"community": "elm", "type": "flush"}
    installation.send("readings", installation.topics.home("elm"), b"{", flush)
    settler.wait_for_metric(len(HOMES), "wattpool_records_total", topic="statements")
    installation.workers[0].wait_for_metric(2, "wattpool_rejected_total")
    unbegun = CONFIG.model_dump(mode="json", by_alias=True, exclude_unset=True) | {"id": "oak"}
    installation.send("control", 0, {"community": "oak", "type": "configure", "config": unbegun})
    installation.workers[0].wait_for_metric(1, "wattpool_community_trouble", community="oak")
    prometheus.wait_for_scrape()


@pytest.fixture(scope="module")
def site(request, tmp_path_factory):
    program("prometheus")
    folder, bootstrap = tmp_path_factory.mktemp("site"), request.getfixturevalue("bootstrap")
    with ExitStack() as stack:
        prefix = f"test-{uuid.uuid4().hex[:8]}"
        installation = stack.enter_context(closing(Installation(bootstrap, prefix, folder)))
        installation.create_topics(2)
        installation.environment = {"WATTPOOL_LOG_FORMAT": "json"}
        workers = [installation.start_worker(*stages) for stages in (STAGES[:3], STAGES[3:])]
        prometheus = Prometheus(folder, workers).start()
        stack.callback(prometheus.kill)
        wait_for(lambda: all(w.status_of("/readyz") == 200 for w in workers), "readiness", workers)
        prometheus.wait_for_scrape()
        used = re.findall(r"wattpool_\w+(?:\{.*?\})?", " ".join(r["expr"] for r in alert_rules()))
        at_first = {selector: prometheus.query(selector) for selector in used}
        replay(installation, prometheus, workers[1])
        yield SimpleNamespace(kafka=installation, prometheus=prometheus, at_first=at_first)


def test_the_series_that_alerts_use_are_there_before_any_input(site):
    missing = {selector for selector, values in site.at_first.items() if not values}
    by_name = {selector for selector in site.at_first if "community_trouble" in selector}
    assert missing == {'wattpool_lag_messages{stage="sink"}', *by_name}
    moved = {selector for selector, values in site.at_first.items() if any(values)}
    assert moved <= {"wattpool_ready", "wattpool_partitions", "wattpool_reopened_total"}


def test_every_query_of_the_dashboards_has_data_and_no_alert_fires(site):
    answers = {query: site.prometheus.query(query) for query in dashboard_queries()}
    assert len(answers) > 30
    assert {q: v for q, v in answers.items() if not v or not all(map(math.isfinite, v))} == {}
    assert site.prometheus.query('ALERTS{alertstate="firing"}') == []


def test_the_counts_are_those_of_the_inputs_and_the_topics(site):
    total = site.prometheus.total
    for topic in ("coalitions", "setpoints", "billing", "statements", "rejected"):
        assert total(f'records_total{{topic="{topic}"}}') == len(site.kafka.records(topic)) > 0
    assert total('readings_total{stage="intake"}') == INTERVALS - len(GAPS) + 2
    for stage in STAGES[1:]:
        assert total(f'readings_total{{stage="{stage}"}}') == INTERVALS
    assert total("closed_readings_total") == INTERVALS
    assert total('closed_readings_total{quality="estimated"}') == len(GAPS)
    assert total('bills_total{quality="estimated",revision="first"}') == 2
    assert total("corrected_hours_total") == 1
    assert site.prometheus.query("wattpool_rejected_total > 0") == [1, 1]
    assert total('rejected_total{code=~"not_json|unknown_meter"}') == 2


def test_money_and_energy_are_those_of_the_latest_bills(site):
    total, net = site.prometheus.total, site.prometheus.net
    issued = pd.DataFrame(site.kafka.records("billing"))
    latest = issued.drop_duplicates(["member", "window_start"], keep="last")
    assert total('bills_total{revision="later"}') == len(issued) - len(latest) > 0
    amount, alone = latest.amount_micros.sum(), latest.alone_micros.sum()
    assert net("cost_micros_total", 'cost="billed",currency="EUR"') == amount
    assert net("cost_micros_total", 'cost="alone",currency="EUR"') == alone
    assert net("saving_micros_total", 'currency="EUR"') == alone - amount != 0
    assert net("energy_wh_total", 'flow="shared"') == latest.shared_in_wh.sum() > 0
    assert net("energy_wh_total", 'flow="grid_import"') == latest.grid_import_wh.sum()
    assert net("energy_wh_total", 'flow="grid_export"') == latest.grid_export_wh.sum()
    assert total("unbalanced_total") == total("balance_residual_micros_total") == 0

    judged = issued.query("revision == 0 and quality == 'actual'")
    need = judged.consumed_wh - judged.produced_wh
    assert total("forecast_error_wh_total") == (judged.forecast_wh - need).abs().sum() > 0
    assert total("net_energy_wh_total") == need.abs().sum()


def test_the_gap_is_that_of_the_coalitions(site):
    total, formed = site.prometheus.total, pd.DataFrame(site.kafka.records("coalitions"))
    bound, expected = formed.upper_bound_micros.sum(), formed.expected_saving_micros.sum()
    assert total("formation_bound_micros_total") == bound > 0
    assert total("formation_gap_micros_total") == bound - expected > 0
    assert total('structures_total{optimal="true"}') == formed.optimal.sum()
    assert total("structures_total") == len(formed)


def test_the_delay_is_the_age_of_the_intervals(site):
    for stage in STAGES:
        names = (f'event_delay_seconds_{part}{{stage="{stage}"}}' for part in ("sum", "count"))
        seconds, count = map(site.prometheus.total, names)
        assert at(0).timestamp() < time.time() - seconds / count < at(HOURS).timestamp()


def test_there_is_no_lag_once_all_is_settled(site):
    behind = "wattpool_lag_messages + wattpool_parked_events + wattpool_stalled_seconds"
    backlog = f"max by (stage) ({behind})"
    wait_for(lambda: site.prometheus.query(backlog) == [0] * 4, "no lag", site.kafka.workers)


def test_logs_are_json_with_fields_and_no_label_names_anyone_who_is_in_no_trouble(site):
    worker = site.kafka.workers[1]
    entries = [json.loads(line) for line in worker.log.splitlines()]
    restored = {(e["stage"], e["partition"]) for e in entries if e["message"] == "restored"}
    assert restored == {("settlement", 0), ("settlement", 1)}
    for worker in site.kafka.workers:
        assert not re.search("elm|home-|nobody", worker.metrics_text())


def test_lag_rises_while_a_stage_has_no_worker_and_outlives_the_groups_offsets(installation):
    topics = installation.create_topics(1)
    worker = installation.start_worker("intake")
    assert worker.status_of("/healthz") == 200
    wait_for(lambda: worker.status_of("/readyz") == 200, "readiness", [worker])
    assert worker.metric("wattpool_partitions") == 1

    def lag(stage):
        return worker.metric("wattpool_lag_messages", stage=stage)

    configure(installation)
    send_readings(installation, random_readings(CONFIG, 1, range(1)))
    worker.wait_for_metric(10, "wattpool_readings_total")
    before = wait_for(lambda: lag("formation"), "a lag", [worker])
    send_readings(installation, random_readings(CONFIG, 1, range(1, 2)))
    wait_for(lambda: lag("formation") > before and not lag("intake"), "more lag", [worker])
    assert worker.metric("wattpool_stalled_seconds", stage="formation") > 0
    assert worker.stop() == 0

    # As Kafka does to a group that has been empty for a week.
    with closing(KafkaAdminClient(**installation.connection.for_kafka_python())) as admin:
        admin.delete_groups([topics.prefix])
        assert not admin.list_group_offsets(topics.prefix)[topics.prefix]
    worker = installation.start_worker("intake")
    wait_for(lambda: lag("formation") > before and not lag("intake"), "the same lag", [worker])
