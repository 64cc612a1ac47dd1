"""The steps of intake: consume its inputs in order, continue parked work, and send ticks."""

import time
from collections import deque
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from functools import partial

from settlement.intake.stage import wants_tick
from settlement.model.messages import TickMessage
from streams.kafka.client.batches import Received
from streams.kafka.client.inputs import Feed
from streams.kafka.worker.parking import Parking
from streams.kafka.worker.routing import route
from streams.kafka.worker.transaction import Step, Transaction

TICK_S = 60
# Ticks come this long after each full minute, so that punctual meters move control on first.
_TICK_DELAY_S = 10


async def intake_steps(feed: Feed, parking: Parking) -> AsyncIterator[Step]:
    def take(waiting: deque[Received], transaction: Transaction) -> None:
        route(waiting, transaction, parking)
        if not waiting:
            transaction.checkpoint.advance_to(feed.positions)

    next_tick = time.monotonic()
    while True:
        waiting = deque(await feed.take(parking.poll_s()))
        yield partial(take, waiting)
        while waiting:
            yield partial(take, waiting)
        if parking.has_its_turn():
            yield parking.continue_work
        # A tick ahead of a backlog would come too early for its configurations.
        if time.monotonic() >= next_tick + (0 if feed.has_caught_up else TICK_S):
            next_tick = time.monotonic() + TICK_S - (time.time() - _TICK_DELAY_S) % TICK_S
            yield partial(send_ticks, parking=parking)


def send_ticks(transaction: Transaction, parking: Parking) -> None:
    """Publish ticks to `readings`, which fixes their order among the readings for any replay."""
    now = datetime.now(UTC).replace(microsecond=0)
    for community in transaction.copy.communities():
        store = transaction.store(community)
        if not parking.is_set_aside(community) and wants_tick(int(now.timestamp()), store):
            tick = TickMessage(community=community, type="tick", at=now)
            transaction.send("readings", community, tick.model_dump_json().encode(), [])
