"""Estimate what battery control would earn, by replaying history with simulated devices.

Intake runs once, since forecasts are of each home's own need. The setpoints come from the code
that steers live, and what the devices make of them is then billed by the other three stages.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from settlement.billing.hours.allocation import shifted
from settlement.checks import checked_schedule
from settlement.dispatch.battery import fleet_of
from settlement.dispatch.devices import (
    DeviceController,
    figures_of,
    has_devices,
    track_devices,
)
from settlement.dispatch.groups import singleton_labels
from settlement.dispatch.policies import FLOW, TARGET
from settlement.dispatch.shadow import HAS_LEVEL, LAST_FLOW, LEVEL_WH, NET_WH
from settlement.formation.stage import formation
from settlement.model.blocks import Event, Handoff
from settlement.model.config import Community
from settlement.model.handoffs import NO_FIGURES, Closed, Configured, Corrected, Formed
from settlement.model.outputs import Statements
from settlement.model.records import StatementRecord
from settlement.model.store import MemoryStore
from settlement.model.terms import MICROS, Terms, store_configuration, terms_of
from settlement.numerics.arrays import Ints
from settlement.numerics.rounding import nearest
from settlement.pipeline import STAGES, memory_stores, through
from settlement.planning.inverters import InverterFaults, Inverters
from settlement.planning.optimum import Homes, least_cost, variable_count
from streams.errors import InputError
from streams.inputs.delivery import Delivery
from streams.ledger.reports.totals import totals_by
from streams.studies.history import IntakeBlocks
from streams.studies.homes import AGREED_KEY, homes_of

MAX_VARIABLES = 700_000
ALONE, NO_CONTROL, OBEYED, FAULTY = "alone", "no control", "closed loop", "with faults"
SIMULATED, OPTIMUM = "simulated", "optimum"


@dataclass(frozen=True)
class Outcomes:
    """The community's cost of energy in each simulated scenario, in micros."""

    by_month: dict[str, dict[str, int]]
    optimum: int | None
    warnings: list[str]
    is_bound: bool  # the optimum may be lower than anything that can be reached

    @property
    def costs(self) -> dict[str, int]:
        totals = {name: sum(months.values()) for name, months in self.by_month.items()}
        return totals if self.optimum is None else totals | {OPTIMUM: self.optimum}

    def realised(self, name: str) -> float | None:
        """Return a scenario's saving as a fraction of the `simulated` scenario's, if that saves."""
        costs = self.costs
        possible = costs[ALONE] - costs[SIMULATED]
        return (costs[ALONE] - costs[name]) / possible if possible > 0 else None


class ReplayedHandoffs:
    """Intake's handoffs, with what real batteries did taken out of the readings."""

    def __init__(self, delivery: Delivery) -> None:
        self._delivery, self._store = delivery, MemoryStore()
        self._events: list[Handoff] = []
        self.taken = IntakeBlocks.of(delivery, self._events.append)
        for event in self._events:
            if isinstance(event, Closed):
                _take_out_devices(event, self.taken.terms[event.terms], self._store)
        if not any(fleet_of(terms).capacity_mwh.any() for terms in self.taken.terms.values()):
            raise InputError(f"{delivery.config_path}: no member has a `battery`; give some one")

    def simulated(self) -> list[StatementRecord]:
        return _statements(self._under("simulated"))

    def in_the_loop(self, faults: InverterFaults) -> tuple[list[StatementRecord], list[Closed]]:
        """Run with devices in the loop; return the statements, and the blocks as then metered."""
        events = list(_with_devices(self._under("metered"), faults))
        return _statements(events), [event for event in events if isinstance(event, Closed)]

    @cached_property
    def homes(self) -> Homes:
        """Return the optimum's input, in which every battery is simulated."""
        blocks = [event for event in self._under("simulated") if isinstance(event, Closed)]
        terms = {block.terms: terms_of(block.terms, self._store) for block in blocks}
        return homes_of(replace(self.taken, blocks=[*blocks], terms=terms), self._delivery).homes

    def optimum(self) -> int | None:
        """Return the least possible cost in micros, or None if the programme is too large."""
        if variable_count(self.homes) > MAX_VARIABLES:
            return None
        return round(least_cost(self.homes, np.arange(len(self.homes.ids))) * MICROS)

    def _under(self, mode: str) -> Iterator[Handoff]:
        """Yield intake's handoffs with every battery set to the given mode."""
        schedule = checked_schedule(_in_mode(self._delivery.config, mode))
        for event in self._events:
            if isinstance(event, Configured):
                terms = {"digest": schedule.digest, "config_json": schedule.config_json}
                store_configuration(event := event.model_copy(update=terms), self._store)
            elif key := getattr(event, "terms", None):
                event = event.model_copy(update={"terms": schedule.digest + key[key.index("@") :]})
            if isinstance(event, Closed | Corrected) and event.meter_flows.size:
                # A battery's own meter is no longer in the terms.
                kept = {meter.id for meter, _ in terms_of(event.terms, self._store).meters}
                stays = [meter.id in kept for meter, _ in self.taken.terms[str(key)].meters]
                event.meter_flows = np.ascontiguousarray(event.meter_flows[..., stays])
            yield event


def outcomes(
    delivery: Delivery, faults: InverterFaults, *, with_optimum: bool, advance: Callable[[], None]
) -> Outcomes:
    if delivery.config.vpp:
        raise InputError(f"{delivery.config_path}: it needs a community with no `vpp`")
    history, everyone = ReplayedHandoffs(delivery), frozenset(m.id for m in delivery.config.members)
    runs = {}
    for name, own in (
        (NO_CONTROL, InverterFaults(disobedient=everyone)),
        (OBEYED, InverterFaults()),
        (FAULTY, faults),
    ):
        runs[name] = history.in_the_loop(own)[0]
        advance()
    runs[SIMULATED] = history.simulated()
    by_month = {ALONE: _by_month(runs[NO_CONTROL], "alone_micros")}
    by_month |= {name: _by_month(statements, "energy_micros") for name, statements in runs.items()}
    advance()
    optimum, warnings = history.optimum() if with_optimum else None, history.taken.warnings
    if with_optimum and optimum is None:
        warnings = [*warnings, "the optimum is left out; give it a shorter span of readings"]
    if any(t.config.sharing.allocation == "operator" for t in history.taken.terms.values()):
        warnings = [*warnings, AGREED_KEY]
    return Outcomes(by_month, optimum, warnings, optimum is not None and history.homes.is_bound)


def _by_month(statements: list[StatementRecord], field: str) -> dict[str, int]:
    return {month: getattr(own, field) for month, own in totals_by("period", statements).items()}


def _in_mode(config: Community, mode: str) -> Community:
    tables: dict[str, Any] = config.model_dump()
    changed = (member for change in tables["changes"] for member in change["members"])
    for member in (*tables["members"], *changed):
        if member.get("battery"):
            if config.sharing.by_meter and member.get("owners"):  # its meter stays under the key
                member["meters"] = member.get("meters") or [member["id"]]
            member["battery"] = member["battery"] | {"mode": mode, "meter": None}
            member["battery"] |= {"accepts": "policy"} if mode == "simulated" else {}
    # No operator has allotted flows that never were, so the key that it should follow stands in.
    now = config
    for number, change in [(-1, None), *config.changes_in_order()]:
        now = now.changed_by(change) if change else now
        if now.sharing.allocation == "operator":
            table = tables["changes"][number] if change else tables
            table["sharing"]["allocation"] = now.sharing.agreed_key
    return Community.model_validate(tables)


def _add_flows(closed: Closed, flow_wh: Ints, terms: Terms) -> None:
    if closed.meter_flows.size:
        closed.meter_flows = flows = closed.meter_flows.copy()
        gross = shifted(flows[:, :, 0], flows[:, :, 1], flow_wh, terms)
        flows[:, :, 0], flows[:, :, 1] = map(nearest, gross)
    net_wh, moved = closed.net_wh + flow_wh, flow_wh != 0
    closed.consumed_wh = np.where(
        moved, np.maximum(net_wh, 0) + closed.overlap_wh, closed.consumed_wh
    )
    closed.produced_wh = closed.consumed_wh - net_wh


def _take_out_devices(closed: Closed, terms: Terms, store: MemoryStore) -> None:
    if has_devices(terms):
        alone = singleton_labels(len(closed.hours), len(terms.ids))
        flow_wh = track_devices(closed, alone, terms, store).after[:, :, LAST_FLOW]
        _add_flows(closed, -flow_wh, terms)
    closed.battery_meters, closed.level_reported = NO_FIGURES, np.zeros_like(closed.level_reported)


def _with_devices(events: Iterable[Handoff], faults: InverterFaults) -> Iterator[Handoff]:
    forming, steering, levels = MemoryStore(), MemoryStore(), dict[str, float]()
    for event in events:
        formed = [result for result in formation(event, forming) if isinstance(result, Formed)]
        if isinstance(event, Closed) and has_devices(terms := terms_of(event.terms, forming)):
            inverters = Inverters(np.array([levels.get(member, 0.0) for member in terms.ids]))
            steered = DeviceController(event, formed[0].coalition, terms, steering)
            _run_devices(event, steered, inverters, terms, faults)
            levels = dict(zip(terms.ids, inverters.level_wh.tolist(), strict=True))
        yield event


def _run_devices(
    closed: Closed,
    steering: DeviceController,
    inverters: Inverters,
    terms: Terms,
    faults: InverterFaults,
) -> None:
    """Run the devices through a block, and write their flows and reported levels into it."""
    fleet, need_wh, seen = fleet_of(terms), closed.net_wh, figures_of(closed)
    obeys = np.array([member not in faults.disobedient for member in terms.ids])
    lag = min(faults.lag_minutes / terms.clock.interval_minutes, 1.0)
    draws = {
        day: np.random.RandomState(day).rand(len(obeys))
        for day in set((closed.hours // 24).tolist())
    }
    for hour, interval in np.argwhere(closed.closing).tolist():
        at, online = (hour, interval), draws[closed.hours[hour] // 24] >= faults.drop_out
        policy = steering.policy(hour, interval)
        seen[at][NET_WH] += inverters.run(
            policy[TARGET:], online & obeys, need_wh[at], fleet, faults.power, lag
        )
        seen[at][LEVEL_WH] = nearest(inverters.level_wh)
        seen[at][HAS_LEVEL] = online & fleet.metered
        steering.observe(hour, interval, seen[at], policy[FLOW])
    steering.save()
    closed.reported_level_wh = seen[:, :, LEVEL_WH].copy()
    closed.level_reported = seen[:, :, HAS_LEVEL] > 0
    _add_flows(closed, seen[:, :, NET_WH] - need_wh, terms)


def _statements(events: Iterable[Event]) -> list[StatementRecord]:
    stores, latest = memory_stores(), dict[tuple[str, str], StatementRecord]()
    for event in events:
        for output in through(list(STAGES)[1:], event, stores):
            if isinstance(output, Statements):
                latest |= {(s.period, s.member): s for s in output.statements}
    return list(latest.values())
