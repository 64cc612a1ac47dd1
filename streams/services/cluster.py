"""Look after a Kafka prefix: create and read its topics, resume a community, or rebuild it all."""

import asyncio
from collections.abc import Collection, Iterator
from typing import NamedTuple

from settlement.model.base import composed
from settlement.model.clock import utc_text
from settlement.model.faults import validated
from settlement.model.messages import ResumeMessage
from streams.errors import CheckFailedError, InputError
from streams.kafka.client import admin
from streams.kafka.client.connection import KAFKA_ERRORS, Connection, refuse_if_not_allowed
from streams.kafka.client.topics import Topics, full_name, topic_settings
from streams.kafka.tools import tail
from streams.kafka.tools.replay import send_control
from streams.services.location import Location


class SetAside(NamedTuple):
    """The communities that the workers have set aside, or found slow."""

    named: list[tuple[str, str, str]]  # the community, the stage and the cause
    unnamed: int  # only the workers' logs name these


def create_topics(
    location: Location, partitions: int | None, replication: int | None
) -> list[admin.TopicInfo]:
    """Create the topics that are missing, make them safe, and list them all."""
    connection = Connection.from_environment(location.bootstrap)
    topics = admin.create_topics(connection, location.prefix, partitions, replication)
    return admin.list_topics(connection, topics)


def read_topic(location: Location, topic: str, *, follow: bool) -> Iterator[bytes]:
    """All committed records of a topic, named by its short or full name, as lines of JSON."""
    connection = Connection.from_environment(location.bootstrap)
    name = full_name(location.prefix, topic) if topic in topic_settings() else topic
    return map(tail.json_line, tail.read_topic(connection, name, follow=follow))


def fill_ledger(location: Location) -> None:
    """Copy all that the output topics have now into the ledger."""
    from streams.kafka.tools.sink import run_sink

    run_sink(*_connected(location), location.address, follow=False)


def set_aside(location: Location) -> SetAside:
    from streams.kafka.worker.lag import LagWatcher

    try:
        stages = asyncio.run(LagWatcher(*_connected(location)).measure_once())
    except KAFKA_ERRORS as error:
        refuse_if_not_allowed(error, location.prefix)
        cause = f"Kafka at {location.bootstrap}: {str(error) or 'no answer'}"
        raise InputError(cause, code="no_answer") from None
    notes = [(stage, backlog.noted) for stage, backlogs in stages.items() for backlog in backlogs]
    named = [(one, stage, cause) for stage, note in notes for one, cause in note.causes.items()]
    for stage, note in notes:
        slow = note.slow_since.items()
        named += [(one, stage, f"slow since {utc_text(since)}") for one, since in slow]
    return SetAside(sorted(named), sum(note.aside + note.slow for _, note in notes) - len(named))


def resume(location: Location, community: str) -> None:
    """Ask the workers to go on with a community that they have set aside, or found slow."""
    named, unnamed = set_aside(location)
    if not unnamed and composed(community) not in {one for one, *_ in named}:
        cause = f"{community!r} is not set aside or slow; `wattpool resume` lists those that are"
        raise InputError(cause).about("not_found", "community")
    send_control(
        *_connected(location), validated(ResumeMessage, community=community, type="resume")
    )


def rebuild(
    location: Location,
    new_prefix: str,
    partitions: int | None,
    replication: int | None,
    without: Collection[str],
) -> tuple[int, int]:
    """Make a new prefix from the inputs, and move the location's ledger to it, if it has one.

    Returns the number of inputs that were copied, and that of the new partitions.
    """
    from streams.kafka.tools import rebuild as rebuilding
    from streams.kafka.tools.verification import verify_sink
    from streams.ledger import followed
    from streams.ledger.places import open_to_append, open_to_read, scrub

    full_name(new_prefix, "")
    connection, prefix = Connection.from_environment(location.bootstrap), location.prefix
    ledger, erased = location.ledger, {composed(name) for name in without}
    if ledger:  # it keeps the records that it has, so those of the new prefix must be the same
        with open_to_read(ledger) as database:
            if followed.followed_prefix(database) != prefix:
                raise InputError(
                    f"it is not the ledger of a sink that follows {prefix}", field="ledger"
                )
            _, faults = verify_sink(database, connection, prefix, lambda one: one not in erased)
            if faults:
                raise CheckFailedError("\n".join(faults))
    new, count = rebuilding.rebuild(connection, prefix, new_prefix, partitions, replication, erased)
    if ledger:
        with open_to_append(ledger) as database:
            followed.switch_prefix(database, new.places("billing"), erased)
        if erased:
            scrub(ledger)
    return count, new.partitions


def _connected(location: Location) -> tuple[Connection, Topics]:
    connection = Connection.from_environment(location.bootstrap)
    return connection, admin.existing_topics(connection, location.prefix, upgraded=True)
