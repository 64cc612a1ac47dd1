"""The formation stage: decides, before each hour, which members share energy in it.

It also simulates every member's battery as if the member had never joined. That gives the `alone`
bill, and the battery levels that formation plans with, so that it never waits for dispatch.
"""

import hashlib
from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from settlement.dispatch.battery import fleet_of
from settlement.dispatch.controllers import CONTROLLERS, market_of
from settlement.dispatch.groups import singleton_groups
from settlement.dispatch.simulation import (
    load_levels,
    simulate_closed,
    update_battery_state,
    with_reported,
)
from settlement.dispatch.valuation import CostInputs, solo_costs
from settlement.formation.forming import (
    FormedCoalitions,
    form,
    grand_coalition,
    singleton_coalitions,
)
from settlement.formation.schedules import (
    as_scheduled,
    closing_trades,
    delete_schedules,
    schedule_or_request,
    store_recalled,
    store_schedule,
)
from settlement.formation.searches.blocking import Stability
from settlement.model.blocks import Block, Event
from settlement.model.clock import HOUR_S
from settlement.model.codec import encode, load, pack, unpack
from settlement.model.formats import FormatRules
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
    Substitution,
)
from settlement.model.outputs import Structures
from settlement.model.sections.settings import FormationSettings
from settlement.model.store import PeriodKeys, Store
from settlement.model.terms import Terms, store_configuration, terms_of
from settlement.numerics.arrays import Ints
from settlement.numerics.rounding import nearest
from settlement.splitting.agreement import sharing_terms_of

# Format 1 did not count an hour's revisions, so restated ones start above any that it issued.
FIRST_AFTER_UNCOUNTED = 1_000_000
_FIGURES = ("coalition", "expected_saving_micros", "upper_bound_micros", "optimal", "anarchy")
_REVISIONS = PeriodKeys("formed")


class Substitutions(Block):
    made: list[Substitution]


def formation(event: Event, store: Store) -> Iterator[Event]:
    if isinstance(event, Outlook) and event.ahead:
        yield from _form_ahead(event, store)
    elif isinstance(event, Outlook):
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
        if event.schedule:
            store_recalled(event.schedule, store)
        if event.substitution:
            made = [*_substitutions(store), event.substitution]
            store.put("substitutions", encode(Substitutions(made=made)))
    elif isinstance(event, Scheduled):
        yield from store_schedule(event, store)
    else:
        if isinstance(event, Configured):
            store_configuration(event, store)
        elif isinstance(event, Skipped):
            yield from withdrawn(event, store)
            _delete_announced(range(event.first_hour, event.end_hour), store)
        elif isinstance(event, Expired):
            _REVISIONS.delete(range(event.first_hour, event.end_hour), store)
            delete_schedules(range(event.first_hour, event.end_hour), store)
        update_battery_state(event, store)
        yield event


def settings_at(hour: int, terms: Terms, store: Store) -> FormationSettings:
    """Return the settings by which an hour is formed: its terms' own, unless substituted."""
    for one in reversed(_substitutions(store)):
        if terms.key.startswith(one.digest) and one.first_hour <= hour < one.end_hour:
            return one.formation
    return terms.config.formation


def _substitutions(store: Store) -> list[Substitution]:
    stored = load(Substitutions, store, "substitutions")
    return stored.made if stored else []


def _form_next_hour(outlook: Outlook, store: Store) -> Iterator[Event]:
    terms, hour = terms_of(outlook.terms, store), int(outlook.hours[0])
    current = load(Structures, store, "structure")
    if current is None or not outlook.begun:
        current = _announced(hour, terms, store) if outlook.superseded else None
        if current is None:
            current = _form(terms, outlook.hours, outlook, load_levels(terms, store)[None], store)
            yield from revised(current, outlook.rules, store)
        store.put("structure", encode(current))
        _delete_announced([hour], store)
    yield FormedOutlook(**dict(outlook), coalition=current.coalition)


def _form_ahead(outlook: Outlook, store: Store) -> Iterator[Event]:
    """Form an hour that billing has not reached, and store its coalitions for when it does."""
    terms, hour = terms_of(outlook.terms, store), int(outlook.hours[0])
    current = _announced(hour, terms, store) if outlook.begun else None
    if current is None:
        levels = with_reported(load_levels(terms, store), outlook.recent, terms)
        current = _form(terms, outlook.hours, outlook, levels[None], store)
        yield from revised(current, outlook.rules, store)
        store.put(f"announced/{hour}", encode(current))
    yield FormedOutlook(**dict(outlook), coalition=current.coalition)


def _announced(hour: int, terms: Terms, store: Store) -> Structures | None:
    """Return the coalitions that were announced for an hour, unless its terms now forbid them."""
    found = load(Structures, store, f"announced/{hour}") or load(Structures, store, "structure")
    if not found or found.start_s[0] != terms.clock.hour_start(hour) or terms.config.vpp:
        return None
    fits = np.bincount(found.coalition[0]).max() <= terms.largest_coalition
    method = _method(terms, settings_at(hour, terms, store))
    return found if fits and (found.members, found.methods) == (terms.ids, [method]) else None


def _delete_announced(hours: Iterable[int], store: Store) -> None:
    for hour in hours:
        if store.get(f"announced/{hour}") is not None:
            store.delete(f"announced/{hour}")


def _form_closed_hours(closed: Closed, store: Store) -> Iterator[Event]:
    """Form those hours of a closed block that were not announced, from their forecasts."""
    terms, hours = terms_of(closed.terms, store), closed.hours.tolist()
    owners = singleton_groups(len(hours), np.flatnonzero(fleet_of(terms).capacity_mwh))
    run = simulate_closed(closed, owners, terms, store, plans=False)
    current = load(Structures, store, "structure")
    assert current and current.start_s[0] == terms.clock.hour_start(hours[0])
    passed = [h for h in hours[1:] if h * terms.clock.intervals_per_hour <= closed.announced_until]
    formed = {row: _announced(hour, terms, store) for row, hour in enumerate(passed, 1)}
    _delete_announced(passed, store)
    coalition, last = np.repeat(current.coalition, len(hours), axis=0), formed.get(len(hours) - 1)
    for row, announced in formed.items():
        coalition[row] = announced.coalition[0] if announced else 0
    unformed = [row for row in range(1, len(hours)) if not formed.get(row)]
    for _, alike in groupby(unformed, lambda row: settings_at(hours[row], terms, store)):
        rows = np.array(list(alike))
        fields = closed.fields_for(PricesAndForecasts)
        known = PricesAndForecasts(
            **{name: value[rows] if len(value) else value for name, value in fields.items()}
        )
        later = _form(terms, closed.hours[rows], known, run.opening_mwh[rows], store)
        yield from revised(later, closed.rules, store)
        coalition[rows] = later.coalition
        last = formed.get(len(hours) - 1) or later.take(np.array([-1]))
    if last:
        store.put("structure", encode(last))
    trades = closing_trades(closed, terms, store)
    yield Formed(
        **dict(closed), coalition=coalition, alone_battery_wh=run.battery_wh, trades=trades
    )


def _method(terms: Terms, settings: FormationSettings) -> str:
    config = terms.config
    if config.sharing.by_meter:
        return config.sharing.allocation
    shares = CONTROLLERS[config.dispatch.controller].shares and terms.largest_coalition > 1
    return settings.method if shares else "alone"


def _form(
    terms: Terms, hours: Ints, known: PricesAndForecasts, levels: Ints, store: Store
) -> Structures:
    config, settings = terms.config, settings_at(int(hours[0]), terms, store)
    inputs = CostInputs(known.forecast_wh, levels, fleet_of(terms), market_of(terms, known))
    methods = [_method(terms, settings)] * len(hours)
    if config.vpp:
        solution, methods = as_scheduled(hours, store)
    elif config.sharing.by_meter:
        solution = grand_coalition(inputs, solo_costs(inputs))
    elif methods[0] != "alone":
        agreed = sharing_terms_of(terms, hours, known.agreed, inputs.market)
        solution = form(inputs, settings, agreed, agreed.seeds, rules=terms.rules)
    else:
        solution = singleton_coalitions(*levels.shape)
    return _structures(solution, terms.ids, methods, hours, terms)


def _structures(
    solution: FormedCoalitions, members: list[str], methods: list[str], hours: Ints, terms: Terms
) -> Structures:
    return Structures(
        community=terms.config.id,
        timezone=terms.config.timezone,
        currency=terms.config.currency,
        members=members,
        methods=methods,
        start_s=terms.clock.hour_start(hours),
        revision=np.zeros_like(hours),
        coalition=solution.coalition,
        expected_saving_micros=nearest(solution.saving_micros),
        upper_bound_micros=nearest(solution.upper_bound_micros),
        optimal=solution.optimal,
        anarchy=solution.anarchy,
        stable=[found is Stability.STABLE for found in solution.stability],
    )


class Uncounted(Block):
    end_hour: int


def revised(formed: Structures, rules: FormatRules, store: Store) -> Iterator[Structures]:
    """Yield the hours whose coalitions are new or have changed, each with its revision."""
    current, new = load(Structures, store, "structure"), []
    uncounted = _uncounted_until(current, store) if rules.restates else 0
    hours = (formed.start_s // HOUR_S).tolist()
    for row, (hour, digest) in enumerate(zip(hours, _digests(formed), strict=True)):
        if stored := store.get(_REVISIONS.at(hour)):
            number, _, last = bytes(unpack(stored)).partition(b" ")
            revision = int(number)
        elif current and current.start_s[0] == formed.start_s[row]:
            revision, last = int(current.revision[0]), next(_digests(current))
        else:
            revision, last = FIRST_AFTER_UNCOUNTED * (hour < uncounted) - 1, b""
        formed.revision[row] = revision = revision + (digest != last)
        if digest != last:
            new.append(row)
        if rules.restates and (digest != last or not stored):
            store.put(_REVISIONS.at(hour), pack(b"%d %b" % (revision, digest)))
    if new:
        yield formed.take(np.array(new))


def withdrawn(skipped: Skipped, store: Store) -> Iterator[Structures]:
    """Yield a revision with no coalitions for each hour that was formed but is not billed."""
    span = range(skipped.first_hour, skipped.end_hour)
    hours = np.array([hour for hour in span if store.get(_REVISIONS.at(hour))], np.int64)
    terms, nobody = terms_of(skipped.terms, store), singleton_coalitions(len(hours), members=0)
    formed = _structures(nobody, [], ["alone"] * len(hours), hours, terms)
    return revised(formed, skipped.rules, store)


def _uncounted_until(current: Structures | None, store: Store) -> int:
    known = load(Uncounted, store, "uncounted")
    if known is None:
        known = Uncounted(end_hour=int(current.start_s[0]) // HOUR_S + 1 if current else 0)
        store.put("uncounted", encode(known))
    return known.end_hour


def _digests(formed: Structures) -> Iterator[bytes]:
    members = hashlib.sha256("\n".join(formed.members).encode())
    # NaNs can differ in their bits, which would change the digest.
    columns = [np.nan_to_num(getattr(formed, name), nan=-1.0) for name in _FIGURES]
    by_hour = (np.ascontiguousarray(c if c.ndim > 1 else c[:, None]) for c in columns)
    rows = np.hstack([column.view(np.uint8) for column in by_hour])
    for row, method in enumerate(formed.methods):
        digest = members.copy()
        digest.update(method.encode() + rows[row].tobytes() + bytes(formed.stable[row : row + 1]))
        yield digest.digest()[:16]
