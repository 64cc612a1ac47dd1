"""Free a slow community: form its waiting hours by the method of a configuration behind them.

Which hours were still waiting depends on timing, so the decision goes on record in `order`, in the
transaction that acts on it. `verify` and `rebuild` take it ahead of all inputs. That gives the same
records, because it covers only hours that had never been formed under the slow configuration.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable

from settlement.checks import checked_schedule
from settlement.formation.stage import settings_at
from settlement.model import codec
from settlement.model.base import ConfigError
from settlement.model.blocks import Event
from settlement.model.clock import HOUR_S
from settlement.model.handoffs import Closed, Configured, Outlook, Recalled, Substitution
from settlement.model.outputs import Structures
from settlement.model.sections.settings import FormationSettings
from settlement.model.store import Store
from settlement.model.terms import EARLIEST, Terms, TermsSchedule, store_configuration, terms_of
from streams.kafka.client.topics import ORDER
from streams.kafka.worker.transaction import Transaction

log = logging.getLogger(__name__)

_FORMED_UNTIL = "formed_until"


def note_formed(event: Event, transaction: Transaction) -> None:
    """Keep up to which hour each configuration has been used. Call it before adopting the event."""
    community = event.community
    if isinstance(event, Configured):
        if transaction.store(community).get(f"config/{event.digest}") is None:
            _store_formed_until(EARLIEST, event.digest, community, transaction)
    elif isinstance(event, Outlook | Closed):
        digest, end = event.terms.partition("@")[0], int(event.hours[-1]) + 1
        if end > _formed_until(digest, community, transaction):
            _store_formed_until(end, digest, community, transaction)


def substitute(community: str, waiting: Iterable[Event], transaction: Transaction) -> bool:
    """Give waiting hours the method of the last waiting configuration. Return whether any was."""
    hours: dict[str, set[int]] = defaultdict(set)  # by the key of their terms
    latest, seen = None, transaction.effects(community).store
    for event in waiting:
        if isinstance(event, Configured):
            store_configuration(latest := event, seen)
        elif isinstance(event, Outlook | Closed):
            hours[event.terms].update(event.hours.tolist())
    if latest is None:
        return False
    later, made = TermsSchedule(latest.config_json), False
    for key, own in hours.items():
        digest, last = key.partition("@")[0], max(own)
        first = max(min(own), _formed_until(digest, community, transaction))
        if digest == latest.digest or first > last:
            continue
        wanted = later.terms(later.epoch_at(last)).config.formation
        if formation := _instead(terms_of(key, seen), wanted, first, seen):
            span = {"first_hour": first, "end_hour": last + 1}
            _record(
                Substitution(community=community, digest=digest, formation=formation, **span),
                transaction,
            )
            made = True
    return made


def _instead(
    terms: Terms, wanted: FormationSettings, hour: int, store: Store
) -> FormationSettings | None:
    """Return the wanted method within the terms' own limits, if it is new and can form them."""
    own = terms.config.formation
    cap = min(filter(None, (own.max_size, wanted.max_size)), default=None)
    changes = {"method": wanted.method, "search": wanted.search, "max_size": cap}
    formation = own.model_copy(update=changes)
    if formation.model_dump() == settings_at(hour, terms, store).model_dump():
        return None
    try:
        checked_schedule(terms.config.model_copy(update={"formation": formation, "changes": []}))
    except ConfigError as error:
        log.warning("the waiting hours of %r keep their method: %s", terms.config.id, error)
        return None
    return formation


def _record(made: Substitution, transaction: Transaction) -> None:
    effects = transaction.effects(made.community)
    effects.process(Recalled(community=made.community, substitution=made))
    transaction.adopt(effects)
    transaction.send(ORDER, made.community, made.model_dump_json().encode(), [])
    words, hours = "%d waiting hours of %r are formed by `%s`", made.end_hour - made.first_hour
    fields = transaction.shard.log_fields
    log.warning(words, hours, made.community, made.formation.method, extra=fields)


def _formed_until(digest: str, community: str, transaction: Transaction) -> int:
    store = transaction.store(community)
    if stored := store.get(f"{_FORMED_UNTIL}/{digest}"):
        return int(codec.unpack(stored))
    if store.get(f"config/{digest}") is None:  # it is waiting itself
        return EARLIEST
    # Earlier formats kept no count, so any hour that has been formed may have been under it.
    names = (key.partition("/") for key in transaction.copy.keys_of(community))
    hours = [int(hour) for kind, _, hour in names if kind == "formed"]
    if current := codec.load(Structures, store, "structure"):
        hours.append(int(current.start_s[0]) // HOUR_S)
    _store_formed_until(end := max(hours, default=EARLIEST) + 1, digest, community, transaction)
    return end


def _store_formed_until(hour: int, digest: str, community: str, transaction: Transaction) -> None:
    transaction.write(community, f"{_FORMED_UNTIL}/{digest}", codec.pack(b"%d" % hour))
