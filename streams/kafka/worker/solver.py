"""The process that a job starts: a configuration and a day in, and the day's schedule out."""

import sys

from settlement.model import codec
from settlement.model.handoffs import Configured, DayAhead
from settlement.model.store import MemoryStore
from settlement.model.terms import keep_configuration, terms_of
from settlement.plants.scheduling import schedule_day


def main() -> None:
    configured, day = map(bytes.fromhex, sys.stdin.read().split())
    store, event = MemoryStore(), codec.decode_as(DayAhead, day)
    keep_configuration(codec.decode_as(Configured, configured), store)
    sys.stdout.buffer.write(codec.encode(schedule_day(event, terms_of(event.terms, store))))


if __name__ == "__main__":
    main()
