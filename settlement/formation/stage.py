"""The formation stage: decides, before each hour, which members share energy in it.

It also simulates every member's battery as if the member had never joined. That gives the `alone`
bill, and the battery levels that formation plans with, so that it never waits for dispatch.
"""

from collections.abc import Iterator

import numpy as np

from settlement.dispatch.battery import fleet_of
from settlement.dispatch.controllers import CONTROLLERS, market_of
from settlement.dispatch.groups import singleton_labels
from settlement.dispatch.simulation import load_levels, simulate_closed, update_snapshots
from settlement.dispatch.valuation import CostInputs, solo_costs
from settlement.formation.forming import form, grand_coalition, singleton_coalitions
from settlement.formation.revisions import delete_revisions, revised, withdrawn
from settlement.formation.schedules import (
    as_scheduled,
    closing_trades,
    delete_schedules,
    schedule_or_request,
    store_recalled,
    store_schedule,
)
from settlement.formation.searches.blocking import Stability
from settlement.model.blocks import Event
from settlement.model.clock import HOUR_S
from settlement.model.codec import encode, load
from settlement.model.handoffs import (
    Closed,
    Configured,
    DayAhead,
    Expired,
    Formed,
    FormedOutlook,
    Outlook,
    PricesAndForecasts,
    Recalled,
    Scheduled,
    Skipped,
)
from settlement.model.outputs import Structures
from settlement.model.store import Store
from settlement.model.terms import Terms, store_configuration, terms_of
from settlement.numerics.arrays import Ints
from settlement.numerics.rounding import nearest
from settlement.splitting.agreement import sharing_terms_of


def formation(event: Event, store: Store) -> Iterator[Event]:
    if isinstance(event, Outlook):
        yield from _form_next_hour(event, store)
    elif isinstance(event, Closed):
        yield from _form_closed_hours(event, store)
    elif isinstance(event, DayAhead):
        day = schedule_or_request(event, store)
        if isinstance(day, DayAhead):
            # SciPy and the solvers are slow to import, and only alliances of plants need them.
            from settlement.plants.scheduling import schedule_day

            day = schedule_day(day, terms_of(day.terms, store))
        yield from store_schedule(day, store)
    elif isinstance(event, Recalled):
        store_recalled(event, store)
    elif isinstance(event, Scheduled):
        yield from store_schedule(event, store)
    else:
        if isinstance(event, Configured):
            store_configuration(event, store)
        elif isinstance(event, Skipped):
            yield from withdrawn(event, store)
        elif isinstance(event, Expired):
            delete_revisions(range(event.first_hour, event.end_hour), store)
            delete_schedules(range(event.first_hour, event.end_hour), store)
        update_snapshots(event, store)
        yield event


def _form_next_hour(outlook: Outlook, store: Store) -> Iterator[Event]:
    terms = terms_of(outlook.terms, store)
    current = load(Structures, store, "structure")
    if current is None or not outlook.begun:
        levels = load_levels(terms, store)[None]
        current = _form(terms, outlook.hours, outlook, levels, store)
        yield from revised(current, outlook.rules, store)
        store.put("structure", encode(current))
    yield FormedOutlook(**dict(outlook), coalition=current.coalition)


def _form_closed_hours(closed: Closed, store: Store) -> Iterator[Event]:
    """Form a closed block's later hours from their forecasts; its first was formed in advance."""
    terms = terms_of(closed.terms, store)
    run = simulate_closed(closed, singleton_labels(len(closed.hours), len(terms.ids)), terms, store)
    current = load(Structures, store, "structure")
    assert current and current.start_s[0] == terms.clock.hour_start(int(closed.hours[0]))
    coalition = current.coalition
    if len(closed.hours) > 1:
        known = PricesAndForecasts(
            **{name: value[1:] for name, value in closed.fields_for(PricesAndForecasts).items()}
        )
        later = _form(terms, closed.hours[1:], known, run.opening_mwh[1:], store)
        yield from revised(later, closed.rules, store)
        store.put("structure", encode(later.take(np.array([-1]))))
        coalition = np.concatenate([coalition, later.coalition])
    trades = closing_trades(closed, terms, store)
    yield Formed(
        **dict(closed), coalition=coalition, alone_battery_wh=run.battery_wh, trades=trades
    )


def _form(
    terms: Terms, hours: Ints, known: PricesAndForecasts, levels: Ints, store: Store
) -> Structures:
    config = terms.config
    inputs = CostInputs(known.forecast_wh, levels, fleet_of(terms), market_of(terms, known))
    shares = CONTROLLERS[config.dispatch.controller].shares and terms.largest_coalition > 1
    methods = [config.formation.method if shares else "alone"] * len(hours)
    if config.vpp:
        solution, methods = as_scheduled(hours, store)
    elif config.sharing.by_meter:
        solution = grand_coalition(inputs, solo_costs(inputs))
        methods = [config.sharing.allocation] * len(hours)
    elif shares:
        agreed = sharing_terms_of(terms, hours, known.agreed, inputs.market)
        solution = form(inputs, config.formation, agreed, agreed.seeds, rules=terms.rules)
    else:
        solution = singleton_coalitions(*levels.shape)
    return Structures(
        community=config.id,
        timezone=config.timezone,
        currency=config.currency,
        members=terms.ids,
        methods=methods,
        start_s=hours * HOUR_S + terms.clock.phase_s,
        revision=np.zeros_like(hours),
        coalition=solution.coalition,
        expected_saving_micros=nearest(solution.saving_micros),
        upper_bound_micros=nearest(solution.upper_bound_micros),
        optimal=solution.optimal,
        anarchy=solution.anarchy,
        stable=[found is Stability.STABLE for found in solution.stability],
    )
