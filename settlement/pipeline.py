"""The four stages, in order. Each is a function of an event and its own store."""

from collections.abc import Callable, Iterator, Mapping

from settlement.billing.stage import settlement
from settlement.dispatch.stage import dispatch
from settlement.formation.stage import formation
from settlement.intake.stage import intake, is_busy
from settlement.model.blocks import Event, Input, Output
from settlement.model.inputs import Continue
from settlement.model.store import MemoryStore, Store

Stage = Callable[[Event, Store], Iterator[Event]]
STAGES: dict[str, Stage] = {
    "intake": intake,
    "formation": formation,
    "dispatch": dispatch,
    "settlement": settlement,
}


def memory_stores() -> dict[str, MemoryStore]:
    return {stage: MemoryStore() for stage in STAGES}


def process(
    event: Input, stores: Mapping[str, Store], before_part: Callable[[], None] = lambda: None
) -> Iterator[Output]:
    """Take one input through every stage in this process. `stores` has one for each stage."""
    yield from through(list(STAGES), event, stores)
    while is_busy(stores["intake"]):
        before_part()
        yield from through(list(STAGES), Continue(community=event.community), stores)


def through(stages: list[str], event: Event, stores: Mapping[str, Store]) -> Iterator[Output]:
    """Take an event through the named stages in order, and yield their outputs."""
    for result in STAGES[stages[0]](event, stores[stages[0]]):
        if isinstance(result, Output):
            yield result
        else:
            yield from through(stages[1:], result, stores)
