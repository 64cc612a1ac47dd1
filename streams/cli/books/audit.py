"""The commands that account for a ledger: `verify`, `explain` and `backup`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streams.cli.options import Bootstrap, CommunityId, Ledger
from streams.cli.output import counted, print_text, progress
from streams.services.location import Location

_TOPICS = "kafka:"


def verify(
    folder: Annotated[
        str, Argument(help="A ledger's folder or address, or kafka:PREFIX for the output topics.")
    ],
    community: Annotated[str | None, Option(help="Verify only this community of a sink's.")] = None,
    bootstrap: Bootstrap = Location.bootstrap,
) -> None:
    """Recompute the whole ledger from its inputs, and check every balance."""
    from streams.services import audit

    location = Location(folder, community, bootstrap)
    if folder.startswith(_TOPICS):
        prefix = folder.removeprefix(_TOPICS) or Location.prefix
        location = Location(None, community, bootstrap, prefix)
    with progress() as show:
        found = audit.verify(location, show)
    documents = counted(found.documents, "document")
    further = {
        f" They include {counted(found.restatements, 'restatement')}.": found.restatements,
        f" The numbers and sums of {documents} are right.": found.documents,
        f" The ledger has yet to get {counted(found.to_come, 'later record')}.": found.to_come,
        f" Settling raises an error for {', '.join(found.stopped)}.": found.stopped,
    }
    print_text(
        f"{counted(found.bills, 'billing record')} and "
        f"{counted(found.statements, 'statement')} follow from the stored inputs, "
        f"and every balance holds.{''.join(text for text, some in further.items() if some)}\n"
    )


def explain(
    ledger: Ledger,
    member: Annotated[str, Argument(help="A member's id.")],
    when: Annotated[str, Argument(help="A time in the hour, such as 2026-06-15T10:00.")],
    community: CommunityId = None,
) -> None:
    """Explain one member's bill for one hour, from the readings to the amount."""
    from settlement.model.base import composed
    from streams.services.reports import Reports

    explanation = Reports(ledger, community, composed(member)).explanation(when, checked=True)
    print_text(explanation.text())


def backup(
    ledger: Annotated[str, Argument(help="A ledger's folder.")],
    file: Annotated[Path, Argument(help="The new file to write.")],
) -> None:
    """Copy a ledger safely to one file, even during a run."""
    from streams.services.audit import back_up

    back_up(Location(ledger), file)
    print_text(f"Wrote {file}. To restore it, put it in an empty folder as ledger.sqlite.\n")
