"""The commands that show a ledger to people: `serve`, `links` and `statements`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streams.cli.options import Bootstrap, CommunityId, Ledger, Prefix
from streams.cli.output import print_csv, print_text
from streams.errors import AwayError, InputError
from streams.services.location import Location

if TYPE_CHECKING:
    import socket

    from fastapi import FastAPI

TokenFile = Annotated[
    Path | None, Option(help="A file with the operator's token. Default: $WATTPOOL_TOKEN.")
]


def serve(
    ledger: Ledger,
    host: Annotated[
        str, Option(help="The address to serve at. Any but loopback needs a token.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="The port; 0 takes a free one.")] = 8000,
    token_file: TokenFile = None,
    behind_proxy: Annotated[
        bool, Option("--behind-proxy", help="Without a token: a proxy decides who may see all.")
    ] = False,
) -> None:
    """Serve a dashboard and a read-only API over a ledger, until stopped."""
    from streams.monitoring.logs import log_to_stderr
    from streams.services.access import TOKEN_VARIABLE, operators_token
    from streams.services.reports import Reports
    from streams.system.listening import address_of, listener
    from streams.web.app import create_app, is_loopback

    token = operators_token(token_file)
    if token is None and not is_loopback(host):
        raise InputError(f"--host {host} needs a token: set {TOKEN_VARIABLE} or --token-file")
    log = log_to_stderr()
    try:
        Reports(ledger, waits=True).communities()
    except AwayError as error:
        log.warning("%s", error)
    app = create_app(ledger, token, behind_proxy=behind_proxy)
    with listener(host, port) as bound:
        log.info("the dashboard is at http://%s/", address_of(host, bound))
        run_server(app, bound)


def run_server(app: "FastAPI", bound: "socket.socket") -> None:
    import uvicorn

    # No log of requests: a member's link has its token in the address.
    settings = uvicorn.Config(
        app, log_config=None, access_log=False, server_header=False, ws="none"
    )
    uvicorn.Server(settings).run([bound])


def links(
    ledger: Ledger,
    url: Annotated[str, Option(help="The dashboard's address.")] = "http://127.0.0.1:8000",
    community: CommunityId = None,
    token_file: TokenFile = None,
    revoke: Annotated[
        str | None, Option(help="End this member's link, and print only its new one.")
    ] = None,
    treasurer: Annotated[
        bool, Option("--treasurer", help="Print only the link that shows the whole community.")
    ] = False,
    renew: Annotated[
        bool, Option("--renew", help="With --treasurer: end that link, and print a new one.")
    ] = False,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Print each member's private link to the dashboard, as CSV."""
    from streams.services import access

    token = access.operators_token(token_file)
    if token is None:
        cause = f"links are signed with a token: set {access.TOKEN_VARIABLE} or --token-file"
        raise InputError(cause)
    if (treasurer and revoke is not None) or (renew and not treasurer):
        raise InputError("--revoke ends a member's link, and --treasurer --renew the treasurer's")
    location = Location(ledger, community, bootstrap, prefix)
    if treasurer:
        print_text(f"{access.treasurers_link(location, token, url, renew=renew)}\n")
        return
    found = access.members_links(location, token, url, revoke)
    print_csv(["member", "link"], ({"member": m, "link": found[m]} for m in found))


def statements(
    ledger: Ledger,
    period: Annotated[
        str | None, Option(help="A month, such as 2026-03. Default: the latest.")
    ] = None,
    member: Annotated[
        str | None, Option(help="A member's id. Default: everyone, a page each.")
    ] = None,
    community: CommunityId = None,
) -> None:
    """Print a month's statements as a web page, ready for paper."""
    from settlement.model.base import composed
    from streams.services.reports import Reports

    page = Reports(ledger, community, member and composed(member)).statements_page(period)
    print_text(page)
