"""Compile the kernels before they are needed."""

import numpy as np

from settlement.dispatch.positions import inputs_of_positions
from settlement.formation.forming import form
from settlement.formation.methods import METHODS
from settlement.model.config import Community
from settlement.model.inputs import HAS_ENERGY, Configure, Flush, Forecasts, Readings
from settlement.model.sections.settings import FormationSettings
from settlement.pipeline import memory_stores, process
from settlement.sharing.convolution import netted_wh


def warm_up(*, every_method: bool = True) -> None:
    """Compile the kernels, or load them from the cache, by settling one hour of two members."""
    if every_method:
        _try_every_method()
    battery = {"capacity_kwh": 1, "power_kw": 1}
    device = {"battery": battery | {"mode": "metered"}, "import_limit_kw": 9}
    config = Community.model_validate(
        {
            "id": "warm-up",
            "timezone": "UTC",
            "currency": "EUR",
            "interval_minutes": 60,
            "tariff": {"import_price": 0.2, "export_price": 0.1},
            "sharing": {"rule": "shapley" if every_method else "egalitarian"},
            "members": [
                {"id": "a", "battery": battery},
                {"id": "b"} | (device if every_method else {}),
            ],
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
    stores = memory_stores()
    for event in (
        Configure(community=config.id, config=config, source=""),
        Forecasts(**rows.fields_for(Forecasts), issued_s=start_s - 1),
        rows,
        Flush(community=config.id, source=""),
        Readings(**rows.fields_for(Readings) | {"delivery": "again"}),
        Flush(community=config.id, source="", delivery="again"),
    ):
        list(process(event, stores))


def _try_every_method() -> None:
    netted_wh(np.array([-1, 2]))
    few, awkward = np.array([[-3, 1, 2]]) * 100, np.arange(21)[None] ** 2 * 7 - 1000
    cases = [(few, name, encoding) for name in METHODS for encoding in ("set-id", "connection")]
    for need_wh, method, encoding in [*cases, (awkward, "exact", "set-id")]:
        search = {"encoding": encoding, "iterations": 1}
        settings = {"method": method, "max_size": 3, "island": True, "search": search}
        inputs = inputs_of_positions(need_wh, 0.2, 0.1)
        form(inputs, FormationSettings.model_validate(settings), "egalitarian", [0])
    with_battery = inputs_of_positions(few, 0.2, 0.1)
    with_battery.fleet.power_wh[0] = 1
    form(with_battery, FormationSettings(method="stable"), "mid-market", [0])
