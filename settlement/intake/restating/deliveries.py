"""Buffer a delivery's events until its flush, so that half a delivery changes nothing."""

from collections.abc import Iterator

from settlement.model.blocks import Block, Input
from settlement.model.codec import encode, load, put_block
from settlement.model.inputs import Configure, Forecasts, Prices, Readings, Withdrawal
from settlement.model.store import Store

# An unfinished delivery is dropped when one that began more than this many later has ended.
_MAX_OVERTAKEN = 16
CONTROL_KINDS = (Configure, Withdrawal, Prices)
_KINDS = (*CONTROL_KINDS, Forecasts, Readings)


class BufferedDeliveries(Block):
    """The number of buffered events of each kind, by delivery, oldest delivery first."""

    deliveries: dict[str, dict[str, int]] = {}


def buffer_event(event: Input, store: Store) -> None:
    buffered = load(BufferedDeliveries, store, "deliveries") or BufferedDeliveries()
    kind = type(event).__name__
    counts = buffered.deliveries.setdefault(event.delivery, {})
    number = counts.setdefault(kind, 0)
    if not _only_opens(event):
        put_block(store, _key(event.delivery, kind, number), event)
        counts[kind] += 1
    store.put("deliveries", encode(buffered))


def is_opened_on_control(delivery: str, store: Store) -> bool:
    """Tell whether an unfinished delivery has a message of a kind that only `control` carries."""
    buffered = load(BufferedDeliveries, store, "deliveries") or BufferedDeliveries()
    return any(kind.__name__ in buffered.deliveries.get(delivery, {}) for kind in CONTROL_KINDS)


def _only_opens(event: Input) -> bool:
    return isinstance(event, Prices) and not len(event.price) and event.rules.reads_forms


def take_buffered(delivery: str, store: Store) -> list[str]:
    """Take a delivery off the list, and return the keys of its events in the order of `_KINDS`."""
    buffered = load(BufferedDeliveries, store, "deliveries") or BufferedDeliveries()
    if delivery not in buffered.deliveries:
        return []
    names = list(buffered.deliveries)
    for abandoned in names[: max(names.index(delivery) - _MAX_OVERTAKEN, 0)]:
        for key in _keys(abandoned, buffered.deliveries.pop(abandoned)):
            store.delete(key)
    keys = list(_keys(delivery, buffered.deliveries.pop(delivery)))
    store.put("deliveries", encode(buffered))
    return keys


def is_key_of(key: str, kind: type[Input]) -> bool:
    return key.startswith(f"pending/{kind.__name__}/")


def _keys(delivery: str, counts: dict[str, int]) -> Iterator[str]:
    for kind in (kind.__name__ for kind in _KINDS):
        yield from (_key(delivery, kind, number) for number in range(counts.get(kind, 0)))


def _key(delivery: str, kind: str, number: int) -> str:
    return f"pending/{kind}/{number}/{delivery}"
