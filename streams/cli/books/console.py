"""The command that opens the console."""

from typing import Annotated

from typer import Argument, Option

from streams.cli.books.serve import TokenFile, run_server
from streams.cli.options import Bootstrap, Prefix
from streams.cli.output import print_text
from streams.services.location import Location


def console(
    folder: Annotated[
        str, Argument(help="The community's folder, which may be new; or a sink's ledger.")
    ],
    host: Annotated[str, Option(help="The address to serve at.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="The port; by default a free one.")] = 0,
    browser: Annotated[bool, Option(help="Open a browser, signed in.")] = True,
    token_file: TokenFile = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Keep the books in a browser, until stopped."""
    import secrets
    import threading
    import webbrowser

    from streams.monitoring.logs import log_to_stderr
    from streams.services.access import operators_token
    from streams.services.workspace import Workspace
    from streams.system.listening import address_of, listener
    from streams.web.console.app import create_console
    from streams.web.sign_in import Sessions

    lasting = operators_token(token_file)
    sessions = Sessions(lasting or secrets.token_urlsafe(24))
    workspace = Workspace.at(Location(folder, None, bootstrap, prefix))
    log_to_stderr()
    app = create_console(workspace, sessions, signs_links=lasting is not None)
    with listener(host, port) as bound:
        address = f"http://{address_of(host, bound)}/"
        link = address if lasting else f"{address}?token={sessions.secret}"
        print_text(f"The console is at {link}\nKeep this window open. Ctrl-C ends it.\n")
        if browser:  # other users can see a program's arguments, so this link works only once
            once = f"{address}?token={sessions.ticket()}"
            threading.Thread(target=webbrowser.open, args=[once], daemon=True).start()
        run_server(app, bound)
