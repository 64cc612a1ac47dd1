"""The commands that show a ledger to people: `serve`, `links` and `statements`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from streams.cli.options import CommunityId, Ledger
from streams.cli.output import standard_output
from streams.errors import InputError

TokenFile = Annotated[
    Path | None, Option(help="Holds the operator's token. Default: the variable WATTPOOL_TOKEN.")
]


def serve(
    ledger: Ledger,
    host: Annotated[str, Option(help="Any but loopback needs a token.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes a free one.")] = 8000,
    token_file: TokenFile = None,
) -> None:
    """Serve a dashboard and a read-only API over a ledger, until stopped."""
    import uvicorn

    from streams.ledger.database import AwayError
    from streams.ledger.places import open_to_read
    from streams.monitoring.logs import log_to_stderr
    from streams.system.listening import address_of, listener
    from streams.web.access import TOKEN_VARIABLE, operators_token
    from streams.web.app import create_app, is_loopback

    token = operators_token(token_file)
    if token is None and not is_loopback(host):
        raise InputError(f"--host {host} needs a token: set {TOKEN_VARIABLE} or --token-file")
    log = log_to_stderr()
    try:
        with open_to_read(ledger):
            pass
    except AwayError as error:
        log.warning("%s", error)
    # No log of requests: a member's link has its token in the address.
    settings = uvicorn.Config(
        create_app(ledger, token), log_config=None, access_log=False, server_header=False, ws="none"
    )
    with listener(host, port) as bound:
        log.info("the dashboard is at http://%s/", address_of(host, bound))
        uvicorn.Server(settings).run([bound])


def links(
    ledger: Ledger,
    url: Annotated[str, Option(help="Where members reach it.")] = "http://127.0.0.1:8000",
    community: CommunityId = None,
    token_file: TokenFile = None,
    revoke: Annotated[
        str | None, Option(help="End this member's link, and print only its new one.")
    ] = None,
) -> None:
    """Print each member's private link to the dashboard, as CSV."""
    from settlement.model.base import composed
    from streams.ledger.communities import (
        find_community,
        link_generations,
        member_names,
        revoke_link,
    )
    from streams.ledger.exports import write_csv
    from streams.ledger.places import open_to_append, open_to_read
    from streams.web.access import TOKEN_VARIABLE, members_token, operators_token

    token = operators_token(token_file)
    if token is None:
        raise InputError(f"links are signed with a token: set {TOKEN_VARIABLE} or --token-file")
    with open_to_read(ledger) as database:
        name = find_community(database, community).id
        members = list(member_names(database, name))
    if revoke is not None:
        if composed(revoke) not in members:
            raise InputError(f"--revoke: no member {revoke!r} has been billed")
        members = [composed(revoke)]
        with open_to_append(ledger) as database:
            revoke_link(database, name, members[0])
    with open_to_read(ledger) as database:
        revoked = link_generations(database, name)
    start = f"{url.rstrip('/')}/?token="
    tokens = {m: members_token(token, name, m, revoked.get(m, 0)) for m in members}
    rows = ({"member": member, "link": start + own} for member, own in tokens.items())
    with standard_output() as output:
        write_csv(["member", "link"], rows, output)


def statements(
    ledger: Ledger,
    period: Annotated[str | None, Option(help="Such as 2026-03. Default: the latest.")] = None,
    member: Annotated[str | None, Option(help="Default: everyone, a page each.")] = None,
    community: CommunityId = None,
) -> None:
    """Print a month's statements as a web page, ready for paper."""
    from settlement.model.base import composed
    from streams.documents.calendar import checked_period
    from streams.documents.page import statements_html
    from streams.ledger.communities import find_community
    from streams.ledger.places import open_to_read
    from streams.ledger.queries import latest_statements

    month = None if period is None else checked_period(period)
    with open_to_read(ledger) as database:
        listed = find_community(database, community)
        found = latest_statements(database, listed.id, member and composed(member), month)
        if not found:
            whose = "".join(f" for {part!r}" for part in (member, period) if part is not None)
            raise InputError(f"the ledger has no statement{whose}")
        page = statements_html(database, listed, [s for s in found if s.period == found[-1].period])
    with standard_output() as output:
        output.write(page)
