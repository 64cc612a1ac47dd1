"""The commands that write to the members: `send` and `remind`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streams.cli.books.invoices import DateOrder, Encoding, IssuerFile, RegisterFile
from streams.cli.books.serve import TokenFile
from streams.cli.options import Bootstrap, CommunityId, Ledger, Prefix
from streams.cli.output import counted, money, print_notes, print_text, progress, warn
from streams.errors import CheckFailedError, InputError, escaped
from streams.services.location import Location

if TYPE_CHECKING:
    from streams.services.outbox import MailReport

_MOST_LISTED = 25
Preview = Annotated[bool, Option("--preview", help="Show what would be sent, and send nothing.")]
Member = Annotated[str | None, Option(help="A member's id. Default: everyone.")]
Eml = Annotated[bool, Option("--eml", help="Write drafts for your mail program; use no server.")]
Out = Annotated[Path | None, Option(help="With --eml: the folder. Default: LEDGER/mail.")]
Server = Annotated[str | None, Option(help="The SMTP server. Default: [invoicing.mail]'s.")]
Port = Annotated[int | None, Option(help="Default: 587, or 465 for --security tls.")]
Security = Annotated[str | None, Option(help="starttls (default), tls, or none without a login.")]
User = Annotated[str | None, Option(help="The name to log in with.")]
PasswordFile = Annotated[
    Path | None, Option(help="A file with the password. Default: $WATTPOOL_SMTP_PASSWORD.")
]
CaFile = Annotated[
    Path | None, Option(help="The server's authority, as PEM. Default: the system's.")
]
Sender = Annotated[str | None, Option(help="The address that mail is from. Default: `email`.")]
Url = Annotated[str | None, Option(help="The dashboard's address, to add the private links.")]


def send(
    ledger: Ledger,
    members: RegisterFile,
    preview: Preview = False,
    since: Annotated[
        str | None, Option(help="A date or a period. Earlier documents count as delivered by hand.")
    ] = None,
    again: Annotated[
        bool, Option("--again", help="Repeat the last message; with --since, all from then on.")
    ] = False,
    member: Member = None,
    eml: Eml = False,
    out: Out = None,
    server: Server = None,
    port: Port = None,
    security: Security = None,
    user: User = None,
    password_file: PasswordFile = None,
    ca_file: CaFile = None,
    sender: Sender = None,
    url: Url = None,
    token_file: TokenFile = None,
    community: CommunityId = None,
    config: IssuerFile = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """E-mail each member its new documents, and its private link."""
    from streams.services.access import operators_token
    from streams.services.mail import send_documents
    from streams.services.outbox import MailOptions
    from streams.services.parties import Parties

    location = Location(ledger, community, bootstrap, prefix)
    parties, token = Parties(members, config, encoding, date_order), operators_token(token_file)
    with progress() as on_progress:
        login = server, port, security, user, sender, url, token, password_file, ca_file
        options = MailOptions(*login, eml, out, member, preview, on_progress)
        report = send_documents(location, parties, options, since=since, again=again)
    _print(report, preview=preview)


def remind(
    ledger: Ledger,
    members: RegisterFile,
    preview: Preview = False,
    days: Annotated[int, Option(help="The days between a member's reminders.")] = 14,
    member: Member = None,
    eml: Eml = False,
    out: Out = None,
    server: Server = None,
    port: Port = None,
    security: Security = None,
    user: User = None,
    password_file: PasswordFile = None,
    ca_file: CaFile = None,
    sender: Sender = None,
    url: Url = None,
    token_file: TokenFile = None,
    community: CommunityId = None,
    config: IssuerFile = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """E-mail a reminder to each member that has not paid in time."""
    from streams.services.access import operators_token
    from streams.services.mail import send_reminders
    from streams.services.outbox import MailOptions
    from streams.services.parties import Parties

    location = Location(ledger, community, bootstrap, prefix)
    parties, token = Parties(members, config, encoding, date_order), operators_token(token_file)
    with progress() as on_progress:
        login = server, port, security, user, sender, url, token, password_file, ca_file
        options = MailOptions(*login, eml, out, member, preview, on_progress)
        report = send_reminders(location, parties, options, days=days)
    _print(report, preview=preview)


def _print(report: "MailReport", *, preview: bool) -> None:
    print_notes(report.notes)
    warn([*report.warnings, *(f"no e-mail for {cause}" for cause in report.causes("no_address"))])
    done = [message for message in report.messages if not message.cause]
    lines = []
    for message in done if preview else done[:_MOST_LISTED]:
        what = ", ".join(message.documents or message.attachments)
        if message.step:
            amount = money(message.micros, report.currency)
            what = f"reminder {message.step}, {amount} {report.currency}"
        lines.append(f"{message.member}: {what}")
    if preview and done:
        first = done[0]
        lines += ["", f"To: {first.address}", f"Subject: {first.subject}"]
        lines += [f"Attached: {', '.join(first.attachments)}", "", *first.text.split("\n")]
    elif len(done) > _MOST_LISTED:
        lines.append(f"and {len(done) - _MOST_LISTED:,} more")
    if report.by_hand:
        earlier = counted(len(report.by_hand), "earlier document")
        lines.append(f"{'Would record' if preview else 'Recorded'} {earlier} as delivered by hand.")
    messages = counted(len(done), "message")
    if done and done[0].file:
        lines.append(f"Wrote {messages} to {done[0].file.parent}. They count as sent.")
    else:
        lines.append(f"{'Would send' if preview else 'Sent'} {messages}.")
    # A message's text has no-break spaces, and nothing that a terminal would obey.
    print_text("".join(f"{escaped(' '.join(line.split()))}\n" for line in lines))
    if failed := report.causes("failed"):
        lead = "would not be sent to " if preview else "not sent to "
        raise CheckFailedError(str(InputError.listing(failed, lead)))
