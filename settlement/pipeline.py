"""The four stages, in order. Each is a function of an event and its own store."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from settlement.billing.stage import settlement
from settlement.dispatch.stage import dispatch
from settlement.formation.stage import formation
from settlement.intake.stage import intake
from settlement.model.blocks import Event, Input, Output
from settlement.model.config import Community
from settlement.model.inputs import HAS_ENERGY, Configure, Flush, Forecasts, Readings
from settlement.store import MemoryStore, Store

Stage = Callable[[Event, Store], Iterator[Event]]
STAGES: dict[str, Stage] = {
    "intake": intake,
    "formation": formation,
    "dispatch": dispatch,
    "settlement": settlement,
}


def process(event: Input, stores: Mapping[str, Store]) -> Iterator[Output]:
    """Take one input through every stage in this process. `stores` has one for each stage."""
    return _through(list(STAGES), event, stores)


def _through(stages: list[str], event: Event, stores: Mapping[str, Store]) -> Iterator[Output]:
    for result in STAGES[stages[0]](event, stores[stages[0]]):
        if isinstance(result, Output):
            yield result
        else:
            yield from _through(stages[1:], result, stores)


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, by settling one hour of two members."""
    config = Community.model_validate(
        {
            "id": "warm-up",
            "timezone": "UTC",
            "currency": "EUR",
            "interval_minutes": 60,
            "tariff": {"import_price": 0.2, "export_price": 0.1},
            "formation": {"method": "stable"},
            "sharing": {"rule": "shapley"},
            "members": [{"id": "a", "battery": {"capacity_kwh": 1, "power_kw": 1}}, {"id": "b"}],
        }
    )
    start_s, zeros = np.full(2, 1_800_000_000), np.zeros(2, np.int64)
    rows = Readings(
        community=config.id,
        meters=["a", "b"],
        meter=np.arange(2),
        start_s=start_s,
        values=np.array([[1000, 0, 0], [0, 2000, 0]]),
        flags=zeros + HAS_ENERGY,
        sources=[""],
        source=zeros,
        line=zeros,
    )
    stores = {name: MemoryStore() for name in STAGES}
    for event in (
        Configure(community=config.id, config=config, source=""),
        Forecasts(**rows.fields_for(Forecasts), issued_s=start_s - 1),
        rows,
        Flush(community=config.id, source=""),
    ):
        list(process(event, stores))
