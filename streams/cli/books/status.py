"""`wattpool status`: how far each community is billed, and what it waits for."""

import json
from collections.abc import Iterator
from datetime import datetime
from shlex import quote
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streams.cli.options import AsJson, Bootstrap, Prefix
from streams.cli.output import counted, print_text
from streams.errors import escaped
from streams.services.location import Location

if TYPE_CHECKING:
    from settlement.model.status import CommunityStatus

_MOST_NAMED = 10


def status(
    ledger: Annotated[
        str | None, Argument(help="A ledger's folder or address. Without one, Kafka is asked.")
    ] = None,
    community: Annotated[str | None, Option(help="Show only this community.")] = None,
    as_json: AsJson = False,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Show how far each community is billed, and what it waits for."""
    from streams.services.status import community_statuses

    found = community_statuses(Location(ledger, community, bootstrap, prefix))
    if as_json:
        print_text(json.dumps([one.model_dump(mode="json") for one in found], indent=2) + "\n")
    else:
        blocks = ("\n".join(map(escaped, _lines(one))) for one in found)
        print_text(("\n\n".join(blocks) or "No community has a status yet.") + "\n")


def _lines(status: "CommunityStatus") -> Iterator[str]:
    yield status.community
    yield f"  Last reading   {_time(status.last_reading, 'none')}"
    yield f"  Billed until   {_time(status.billed_until, 'never billed')}"
    yield f"  Waiting for    {status.waiting_for or 'nothing'}"
    if count := status.silent_meter_count:
        more = f" and {count - _MOST_NAMED:,} more" * (count > _MOST_NAMED)
        yield f"  Silent meters  {', '.join(status.silent_meters[:_MOST_NAMED])}{more}"
    if status.quarantined_readings:
        yield f"  Quarantined    {counted(status.quarantined_readings, 'reading')}"
    if terms := status.terms:
        members = counted(terms.members, "member")
        yield f"  Terms          since {_time(terms.since, 'the start')}, with {members}"
    for terms in status.scheduled_terms:
        changes = "; ".join(terms.changes) or "nothing that a bill depends on"
        yield f"  Scheduled      from {_time(terms.since, 'the start')}: {changes}"
        if terms.can_be_withdrawn and terms.since:
            flag = f"--effective-from {terms.since:%Y-%m-%dT%H:%MZ}"
            yield f"{'':17}To withdraw it: wattpool unschedule {quote(status.community)} {flag}"


def _time(moment: datetime | None, otherwise: str) -> str:
    return f"{moment:%Y-%m-%d %H:%M} UTC" if moment else otherwise
