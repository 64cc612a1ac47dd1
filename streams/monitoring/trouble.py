"""The metrics that name communities: only those in trouble, and only a few for each cause."""

import time
from collections.abc import Iterator, Mapping
from functools import cache

from prometheus_client import REGISTRY
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from settlement.model.status import WAITING_FOR, StageStatus

MOST_NAMED = 20
SILENT_METERS = "silent_meters"  # billing goes on, with estimates
CAUSES = (*WAITING_FOR, SILENT_METERS)


class TroubleCollector(Collector):
    """Judges the statuses at each scrape, so that a community from which nothing comes shows."""

    def __init__(self) -> None:
        self._sources: dict[object, Mapping[str, StageStatus]] = {}

    def watch(self, owner: object, parts: Mapping[str, StageStatus]) -> None:
        self._sources[owner] = parts

    def forget(self, owner: object) -> None:
        self._sources.pop(owner, None)

    def collect(self) -> Iterator[Metric]:
        counts = GaugeMetricFamily(
            "wattpool_troubled_communities", "Communities in trouble.", labels=["cause"]
        )
        names = GaugeMetricFamily(
            "wattpool_community_trouble", "1 for the first few.", labels=["community", "cause"]
        )
        for cause, communities in self._by_cause(int(time.time())).items():
            counts.add_metric([cause], len(communities))
            for community in sorted(communities)[:MOST_NAMED]:
                names.add_metric([community, cause], 1)
        yield from (counts, names)

    def _by_cause(self, now_s: int) -> dict[str, set[str]]:
        found: dict[str, set[str]] = {cause: set() for cause in CAUSES}
        # Copies, as the computing thread goes on changing them.
        for part in [p for parts in list(self._sources.values()) for p in list(parts.values())]:
            if (status := part.at(now_s)) and (status.waiting_code or status.silent_meters):
                found[status.waiting_code or SILENT_METERS].add(status.community)
        return found


TROUBLE = TroubleCollector()


@cache
def serve() -> None:
    """Add these metrics to the process's own, once. Only a worker knows them."""
    REGISTRY.register(TROUBLE)
