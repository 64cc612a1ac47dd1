"""A delivery's events wait here for its flush, so that half a delivery changes nothing."""

from collections.abc import Iterator
from typing import TypeVar

from settlement.model.blocks import Block, Input
from settlement.model.codec import encode, load
from settlement.model.inputs import Configure, Forecasts, Prices, Readings
from settlement.model.store import Store

# A delivery that was broken off is dropped once one that began so much later has ended.
_MOST_OVERTAKEN = 16
_KINDS = (Configure, Prices, Forecasts, Readings)
_Input = TypeVar("_Input", bound=Input)


class BufferedDeliveries(Block):
    """By delivery, in the order in which they began: how many events it has of each kind."""

    deliveries: dict[str, dict[str, int]] = {}


def buffer_event(event: Input, store: Store) -> None:
    pending, kind = (
        load(BufferedDeliveries, store, "deliveries") or BufferedDeliveries(),
        type(event).__name__,
    )
    counts = pending.deliveries.setdefault(event.delivery, {})
    store.put(_key(event.delivery, kind, counts.setdefault(kind, 0)), encode(event))
    counts[kind] += 1
    store.put("deliveries", encode(pending))


def take_buffered(delivery: str, store: Store) -> list[str]:
    """The keys of its events: the configuration, prices, forecasts and readings, in that order."""
    pending = load(BufferedDeliveries, store, "deliveries") or BufferedDeliveries()
    if delivery not in pending.deliveries:
        return []
    names = list(pending.deliveries)
    for abandoned in names[: max(names.index(delivery) - _MOST_OVERTAKEN, 0)]:
        for key in _keys(abandoned, pending.deliveries.pop(abandoned)):
            store.delete(key)
    keys = list(_keys(delivery, pending.deliveries.pop(delivery)))
    store.put("deliveries", encode(pending))
    return keys


def is_key_of(key: str, kind: type[Input]) -> bool:
    return key.startswith(f"pending/{kind.__name__}/")


def event_at(kind: type[_Input], key: str, store: Store) -> _Input:
    event = load(kind, store, key)
    assert event is not None
    return event


def _keys(delivery: str, counts: dict[str, int]) -> Iterator[str]:
    for kind in (kind.__name__ for kind in _KINDS):
        yield from (_key(delivery, kind, number) for number in range(counts.get(kind, 0)))


def _key(delivery: str, kind: str, number: int) -> str:
    return f"pending/{kind}/{number}/{delivery}"
