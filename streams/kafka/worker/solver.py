"""The solver subprocess, which reads a configuration and a day, and writes the day's schedule.

Its arguments are the brokers and the prefix, by which it reaches external plants.
"""

import os
import sys
from contextlib import ExitStack
from functools import partial

from settlement.model import codec
from settlement.model.handoffs import Configured, DayAhead
from settlement.model.store import MemoryStore
from settlement.model.terms import Terms, store_configuration, terms_of
from settlement.plants.scheduling import ConnectPlant, refuse_external, schedule_day
from streams.kafka.client.connection import Connection, NoAnswerError
from streams.kafka.exchange.messages import ExchangeTopics
from streams.kafka.exchange.remote import RemotePlant


def main() -> None:
    configured, day = map(bytes.fromhex, sys.stdin.read().split())
    store, event = MemoryStore(), codec.decode_as(DayAhead, day)
    store_configuration(codec.decode_as(Configured, configured), store)
    terms = terms_of(event.terms, store)
    try:
        with ExitStack() as stack:
            scheduled = schedule_day(event, terms, _plant_connector(event, terms, stack))
    except NoAnswerError:
        sys.exit(os.EX_TEMPFAIL)
    sys.stdout.buffer.write(codec.encode(scheduled))


def _plant_connector(event: DayAhead, terms: Terms, stack: ExitStack) -> ConnectPlant:
    if not (sys.argv[1:] and terms.has_external_plants):
        return refuse_external
    bootstrap, prefix = sys.argv[1:]
    channel = ExchangeTopics(
        Connection.from_environment(bootstrap), prefix, event.community, asks=True
    )
    stack.enter_context(channel.opened())
    return partial(RemotePlant, channel, event, terms)


if __name__ == "__main__":
    main()
