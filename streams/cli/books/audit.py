"""The commands that account for a ledger's bills: `verify` and `explain`."""

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streams.cli.live.kafka import DEFAULT_BOOTSTRAP, DEFAULT_PREFIX, Bootstrap, connect
from streams.cli.options import CommunityId, Ledger
from streams.cli.output import counted, standard_output

if TYPE_CHECKING:
    from streams.ledger.audit.verification import Verified
    from streams.ledger.database import Database

_TOPICS = "kafka:"


def verify(
    folder: Annotated[
        str, Argument(help="A ledger's folder or address, or kafka:PREFIX for the output topics.")
    ],
    community: Annotated[str | None, Option(help="Only this one, of a sink's ledger.")] = None,
    bootstrap: Bootstrap = DEFAULT_BOOTSTRAP,
) -> None:
    """Recompute the whole ledger from its inputs, and check every balance."""
    from streams.ledger.audit.verification import verify_ledger
    from streams.ledger.communities import find_community
    from streams.ledger.followed import followed_prefix
    from streams.ledger.places import open_to_read
    from streams.system.progress import progress_bar

    with progress_bar() as bar, ExitStack() as stack:
        task = bar.add_task("Verifying", total=None)
        if folder.startswith(_TOPICS):
            prefix = folder.removeprefix(_TOPICS)
            folder = stack.enter_context(TemporaryDirectory(prefix="wattpool-"))
            _sink_once(folder, bootstrap, prefix or DEFAULT_PREFIX)
        with open_to_read(folder) as database:
            if followed := followed_prefix(database):
                checked, more = _verify_sink(database, bootstrap, followed, community)
            elif community:
                find_community(database, community)  # the ledger of `run` has only one
        if not followed:
            more = ""
            checked = verify_ledger(
                Path(folder), lambda n, total: bar.update(task, completed=n, total=total)
            )
    restated = f" They include {counted(checked.restatements, 'restatement')}."
    invoiced = f" The numbers and sums of {counted(checked.documents, 'document')} are right."
    with standard_output() as output:
        output.write(
            f"{counted(checked.bills, 'billing record')} and "
            f"{counted(checked.statements, 'statement')} follow from the stored inputs, "
            f"and every balance holds.{restated * bool(checked.restatements)}"
            f"{invoiced * bool(checked.documents)}{more}\n"
        )


def _sink_once(folder: str, bootstrap: str, prefix: str) -> None:
    from streams.kafka.client.admin import existing_topics
    from streams.kafka.tools.sink import run_sink

    connection = connect(bootstrap)
    run_sink(connection, existing_topics(connection, prefix, upgraded=True), folder, follow=False)


def _verify_sink(
    database: "Database", bootstrap: str, prefix: str, community: str | None
) -> tuple["Verified", str]:
    from streams.kafka.tools.verification import verify_stream
    from streams.ledger.communities import find_community

    only = community and find_community(database, community).id
    found = verify_stream(connect(bootstrap), database, prefix, lambda one: only in (None, one))
    more = f" The ledger has yet to get {counted(found.to_come, 'later record')}."
    stopped = f" Settling raises an error for {', '.join(found.stopped)}."
    return found.checked, more * bool(found.to_come) + stopped * bool(found.stopped)


def explain(
    ledger: Ledger,
    member: Annotated[str, Argument(help="A member's id.")],
    when: Annotated[str, Argument(help="A time in the hour, such as 2026-06-15T10:00.")],
    community: CommunityId = None,
) -> None:
    """Explain one member's bill for one hour, from the readings to the amount."""
    from settlement.model.base import composed
    from streams.documents.explanation import headline, in_lines, sections
    from streams.documents.hours import find_hour
    from streams.ledger.communities import find_community
    from streams.ledger.places import open_to_read

    with open_to_read(ledger, checked=True) as database:
        hour = find_hour(database, find_community(database, community), composed(member), when)
    with standard_output() as output:
        output.write(f"{headline(hour)}\n")
        for title, parts in sections(hour).items():
            output.write(f"\n{title}\n" + "".join(f"  {line}\n" for line in in_lines(parts)))
