"""Compile the kernels before they are needed."""

import numpy as np

from settlement.dispatch.positions import inputs_of_positions
from settlement.formation.forming import form
from settlement.formation.methods import METHODS
from settlement.model.clock import HOUR_S
from settlement.model.config import Community
from settlement.model.inputs import HAS_ENERGY, Configure, Flush, Forecasts, Readings
from settlement.model.sections.settings import FormationSettings
from settlement.pipeline import memory_stores, process
from settlement.sharing.convolution import netted_wh

_ID = "warm-up"
_BATTERY: dict[str, object] = {"capacity_kwh": 1, "power_kw": 1}
_DEVICE = _BATTERY | {"mode": "metered"}


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, by settling two members' readings."""
    _try_every_method()
    _steer_a_battery()
    device = {"battery": _DEVICE, "import_limit_kw": 9}
    configure = _configure(
        sharing={"rule": "shapley"},
        members=[{"id": "a", "battery": _BATTERY}, {"id": "b"} | device],
    )
    rows, stores = _readings(hour=0), memory_stores()
    for event in (
        configure,
        Forecasts(**rows.fields_for(Forecasts), issued_s=rows.start_s - 1),
        rows,
        Flush(community=_ID, source=""),
        Readings(**rows.fields_for(Readings) | {"delivery": "again"}),
        Flush(community=_ID, source="", delivery="again"),
    ):
        list(process(event, stores))


def _steer_a_battery() -> None:
    """Plan a real battery under a key, while the other member's meter is late."""
    configure = _configure(
        sharing={"allocation": "static", "rule": "egalitarian"},
        dispatch={"controller": "lookahead"},
        members=[{"id": "a", "battery": _DEVICE}, {"id": "b"}],
    )
    stores, late = memory_stores(), range(25, 29)
    for event in (
        configure,
        *(_readings(hour) for hour in range(late.start)),
        *(_readings(hour).take(slice(meter, meter + 1)) for meter in (0, 1) for hour in late),
    ):
        list(process(event, stores))


def _configure(**tables: object) -> Configure:
    common = {"id": _ID, "timezone": "UTC", "currency": "EUR", "interval_minutes": 60}
    tariff = {"import_price": 0.2, "export_price": 0.1}
    config = Community.model_validate(common | {"tariff": tariff} | tables)
    return Configure(community=_ID, config=config, source="")


def _readings(hour: int) -> Readings:
    zeros = np.zeros(2, np.int64)
    return Readings(
        community=_ID,
        meters=["a", "b"],
        meter=np.arange(2),
        start_s=zeros + 1_800_000_000 + hour * HOUR_S,
        values=np.array([[1000, 0, 0], [0, 2000, 0]]),
        flags=zeros + HAS_ENERGY,
        sources=[""],
        source=zeros,
        line=zeros,
    )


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
