"""The ways back on Kafka: `resume` and `rebuild`."""

from typing import Annotated

import typer
from typer import Argument, Option

from streams.cli.live.kafka import DEFAULT_BOOTSTRAP, DEFAULT_PREFIX, Bootstrap, Prefix, connect
from streams.cli.output import counted
from streams.errors import InputError, escaped


def resume(
    community: Annotated[
        str | None, Argument(help="Default: list those that are set aside.")
    ] = None,
    bootstrap: Bootstrap = DEFAULT_BOOTSTRAP,
    prefix: Prefix = DEFAULT_PREFIX,
) -> None:
    """Go on with a community that the workers have set aside."""
    import asyncio

    from settlement.model.base import composed
    from settlement.model.messages import ResumeMessage
    from streams.cli.options import checked
    from streams.kafka.client.admin import existing_topics
    from streams.kafka.client.connection import KAFKA_ERRORS, refuse_if_not_allowed
    from streams.kafka.tools.replay import send_control
    from streams.kafka.worker.lag import LagWatcher

    connection = connect(bootstrap)
    topics = existing_topics(connection, prefix, upgraded=True)
    try:
        notes = asyncio.run(LagWatcher(connection, topics).notes())
    except KAFKA_ERRORS as error:
        refuse_if_not_allowed(error, prefix)
        raise InputError(f"Kafka at {bootstrap}: {str(error) or 'no answer'}") from None
    named = [(one, stage, cause) for stage, note in notes for one, cause in note.causes.items()]
    unnamed = sum(note.aside for _, note in notes) - len(named)
    if community is None:
        lines = ["\t".join(map(escaped, row)) for row in sorted(named)]
        lines += [f"The workers' logs name {unnamed:,} more."] * bool(unnamed)
        typer.echo("\n".join(lines) or "No community is set aside.")
    elif unnamed or composed(community) in {one for one, *_ in named}:
        send_control(connection, topics, checked(ResumeMessage, community=community, type="resume"))
        typer.echo(f"Asked the workers to go on with {escaped(community)}.")
    else:
        raise InputError(f"{community!r} is not set aside; `wattpool resume` lists those that are")


def rebuild(
    new_prefix: Annotated[str, Argument(help="It must have no topics yet.")],
    partitions: Annotated[
        int | None, Option(min=1, max=10_000, help="Default: as many as before.")
    ] = None,
    replication: Annotated[
        int | None, Option(min=1, max=100, help="Default: as many as before.")
    ] = None,
    without: Annotated[
        list[str] | None, Option(help="A community to leave out; may be repeated.")
    ] = None,
    ledger: Annotated[
        str | None, Option(help="A sink's ledger, to verify and to move to the new prefix.")
    ] = None,
    bootstrap: Bootstrap = DEFAULT_BOOTSTRAP,
    prefix: Prefix = DEFAULT_PREFIX,
) -> None:
    """Make a new prefix from the inputs of --prefix. Its workers then issue the same records."""
    from settlement.model.base import composed
    from streams.kafka.client.topics import full_name
    from streams.kafka.tools import rebuild as rebuilding
    from streams.kafka.tools.verification import verify_stream
    from streams.ledger import followed
    from streams.ledger.places import open_to_append, open_to_read, scrub

    full_name(new_prefix, "")
    connection, erased = connect(bootstrap), {composed(name) for name in without or ()}
    if ledger:  # it keeps the records that it has, so those of the new prefix must be the same
        with open_to_read(ledger) as database:
            if followed.followed_prefix(database) != prefix:
                raise InputError(f"--ledger: it is not the ledger of a sink that follows {prefix}")
            verify_stream(connection, database, prefix, lambda one: one not in erased)
    done = rebuilding.rebuild(connection, prefix, new_prefix, partitions, replication, erased)
    if ledger:
        with open_to_append(ledger) as database:
            followed.switch(database, done.topics.places("billing"), erased)
        if erased:
            scrub(ledger)
    typer.echo(
        f"{new_prefix} has {counted(done.messages, 'input')} on "
        f"{counted(done.topics.partitions, 'partition')}. Start its workers"
        f"{' and the sink' * bool(ledger)} with --prefix {new_prefix}, and move the producers."
    )
