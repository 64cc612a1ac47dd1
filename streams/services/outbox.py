"""Hand messages over one by one, to a mail server or as files, and post each that has gone."""

import hashlib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from settlement.model.base import composed
from settlement.model.faults import validated
from settlement.model.mail import MailSettings
from settlement.model.postings import Posting
from streams.errors import InputError, NotFoundError
from streams.invoicing.mail.history import AS_FILE, BY_SERVER, MailHistory, mail_histories
from streams.invoicing.mail.message import (
    Email,
    Mailbox,
    NotSentError,
    draft_name,
    message_bytes,
    plain_address,
)
from streams.invoicing.mail.smtp import PASSWORD_VARIABLE, MailServer, ServerError
from streams.invoicing.mail.wording import Wording
from streams.invoicing.view import Letter
from streams.ledger.postings import postings_after
from streams.ledger.progress import OnProgress, no_progress
from streams.services.access import TOKEN_VARIABLE, checked_token, members_link
from streams.services.bookkeeping import Bookkeeping
from streams.services.location import Location
from streams.services.parties import Parties, register_for
from streams.system.files import make_folder, replacing
from streams.system.secrets import read_secret

_OTHER_SENDER = "another command is sending, or the sink is still catching up"


@dataclass(frozen=True)
class MailOptions:
    """How messages go out. Where one of the first six is None, `[invoicing.mail]` gives it."""

    server: str | None = None
    port: int | None = None
    security: str | None = None
    user: str | None = None
    sender: str | None = None
    url: str | None = None
    token: str | None = field(default=None, repr=False)  # the operator's, which signs the links
    password_file: Path | None = None  # by default, the environment has the password
    ca_file: Path | None = None
    eml: bool = False  # write files, in place of sending
    out: Path | None = None  # their folder
    member: str | None = None  # only this one
    preview: bool = False
    on_progress: OnProgress = no_progress
    password: str | None = field(default=None, repr=False)  # in place of a file or the environment


@dataclass
class Mailing:
    """A message to one member, and what has become of it."""

    member: str
    status: Literal["preview", "sent", "written", "failed", "no_address"]
    cause: str = ""  # why it has not gone
    address: str = ""
    subject: str = ""
    text: str = field(default="", repr=False)
    attachments: list[str] = field(default_factory=list)
    documents: list[str] = field(default_factory=list)
    step: int | None = None  # of a reminder
    micros: int = 0  # what a reminder asks for
    file: Path | None = None


@dataclass
class MailReport:
    currency: str
    messages: list[Mailing] = field(default_factory=list)
    by_hand: list[str] = field(default_factory=list)  # the documents that count as delivered
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def causes(self, status: str) -> list[str]:
        return [f"{m.member!r}: {m.cause}" for m in self.messages if m.status == status]


@dataclass(frozen=True)
class Draft:
    posting: Posting  # which says that it has gone
    subject: str
    text: str
    attachments: dict[str, bytes]


class Outbox:
    def __init__(self, location: Location, parties: Parties, options: MailOptions) -> None:
        self._options = options
        self._read(location)
        self.register = register_for(self.books.location, parties)
        self.report = MailReport(self.books.community.currency, notes=self.register.notes)
        given = {name: getattr(options, name) for name in MailSettings.model_fields}
        configured = dict(self.register.issuer.mail or MailSettings())
        settings = validated(
            MailSettings, **configured | {k: v for k, v in given.items() if v is not None}
        )
        self._url = _checked_url(settings.url, options.token)
        self._sender, self._reply_to = self._origin(settings)
        self._server = _server(settings, options)
        if self._server and not self._sender:
            raise InputError(
                "there is no sender: give `email` in [invoicing], or the option `sender`"
            )
        member = None if options.member is None else composed(str(options.member))
        if member is not None and member not in self.histories:
            raise NotFoundError(f"{member!r} has no document and no posting", field="member")
        everyone = sorted(self.histories) if member is None else [member]
        self.members = [name for name in everyone if not self.books.items.account(name).erased]
        if member is not None and not self.members:
            raise NotFoundError(f"{member!r} has been erased", field="member")
        self._stopped = ""  # why no further message may go

    def deliver(
        self, has_mail: Callable[[str], bool], drafts: Callable[[str], list[Draft]]
    ) -> MailReport:
        """Hand over the drafts of each member that has mail. They are made at the last moment."""
        waiting = list(filter(has_mail, self.members))
        try:
            for done, member in enumerate(waiting):
                self._options.on_progress("Sending", done, len(waiting))
                self._catch_up()
                if has_mail(member) and not self.books.items.account(member).erased:
                    self._serve(member, drafts)
        finally:
            if self._server:
                self._server.close()
        return self.report

    def wording(self, member: str) -> Wording:
        link, books = None, self.books
        if self._url and (token := self._options.token):
            generation = len(self.histories[member].of_kind("link_revoked"))
            link = members_link(self._url, token, books.community.id, member, generation)
        letter = Letter(self.register.community, self.register.members[member])
        return Wording(letter, books.community.currency, link, books.today)

    def post(self, postings: list[Posting]) -> None:
        """Post what has been delivered; a preview only goes on as if it had."""
        records = self.books.add_all(postings)
        if not self._options.preview:
            self.books.commit(whole=False)
        for record in records:
            self.histories[record.member or ""].postings.append(record)

    def _read(self, location: Location) -> None:
        self.books = Bookkeeping.at(location).checked(mail=self._options.out)
        self.histories: dict[str, MailHistory] = mail_histories(
            self.books.items, self.books.documents
        )

    def _catch_up(self) -> None:
        """Read the accounts again if anybody else has posted, such as a payment or a new link."""
        if self._options.preview or self._stopped:
            return
        with self.books.location.reading() as (database, community):
            newer = postings_after(database, community.id, self.books.items.counts.postings)
        if newer:
            self._read(self.books.location)
        if any(posting.kind in ("mailed", "reminded") for posting in newer):
            self._stopped = _OTHER_SENDER

    def _serve(self, member: str, drafts: Callable[[str], list[Draft]]) -> None:
        party, messages = self.register.members.get(member), self.report.messages
        if party is None or not party.email:
            cause = (
                f"{party.place}: email: is empty, or no address"
                if party
                else f"{self.register.name} has no row for it"
            )
            messages.append(Mailing(member, "no_address", cause))
            return
        try:
            if (address := plain_address(party.email)) is None:
                raise NotSentError(f"{party.place}: email: give one address, as name@example.org")
            if self._stopped:
                raise NotSentError(self._stopped)
            for draft in drafts(member):
                messages.append(self._hand_over(draft, Mailbox(party.name, address)))
                if self._stopped:
                    break
        except NotSentError as error:
            messages.append(Mailing(member, "failed", str(error), party.email))

    def _hand_over(self, draft: Draft, to: Mailbox) -> Mailing:
        posting, member = draft.posting, draft.posting.member or ""
        message = Email(self._key(draft, to), to, draft.subject, draft.text, draft.attachments)
        mailing = Mailing(member, "preview", "", to.address, draft.subject, draft.text)
        mailing.attachments, mailing.documents = list(draft.attachments), posting.documents
        mailing.step, mailing.micros = posting.step, posting.micros
        if self._options.preview:
            return mailing
        content = message_bytes(message, self._sender, self._reply_to, draft=self._options.eml)
        if self._server and self._sender:
            try:
                self._server.send(self._sender.address, to.address, content)
            except ServerError as error:
                if not any(m.status != "no_address" for m in self.report.messages):
                    raise
                self._stopped = str(error)
                raise NotSentError(self._stopped) from None
            mailing.status = "sent"
        else:
            make_folder(self.books.folders["mail"])
            mailing.file = self.books.folders["mail"] / draft_name(member, message.key)
            with replacing(mailing.file) as path:
                path.touch(0o600)  # it has the private link
                path.write_bytes(content)
            mailing.status = "written"
        self._record(
            posting.model_copy(update={"reference": BY_SERVER if self._server else AS_FILE})
        )
        return mailing

    def _record(self, posting: Posting) -> None:
        """Post a message that has gone. If that cannot be done, no other may follow it."""
        for attempts_left in (2, 1, 0):
            seen = self.books.items.counts.postings
            try:
                return self.post([posting])
            except InputError as error:
                if error.code != "not_posted" or not attempts_left:
                    again = f"the message to {posting.member!r} has gone, and may go again"
                    raise InputError(
                        f"{again}, since it is not on record: {error}", code=error.code
                    ) from None
            self._read(self.books.location)
            if any(s.record.number > seen for s in self.books.items.standing("mailed", "reminded")):
                self._stopped = _OTHER_SENDER
        return None

    def _key(self, draft: Draft, to: Mailbox) -> str:
        """Return a message's id. One that is sent again on request must not pass for a copy."""
        history = self.histories[draft.posting.member or ""]
        content = draft.posting.model_dump_json(exclude={"date"})
        earlier = len(history.of_kind("mailed", "reminded"))
        digests = [p.sha256 for p in history.of_kind("rendered")[:1]]  # tells ledgers apart
        facts = self.books.community.id, to.address, earlier, content, digests
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def _origin(self, settings: MailSettings) -> tuple[Mailbox | None, str | None]:
        """Return the sender, and the address for replies if that is another."""
        community = self.register.community
        own = plain_address(community.email)
        if not (given := settings.sender or community.email):
            return None, None
        if (address := plain_address(given)) is None:
            cause = "give one address, as name@example.org"
            raise (
                InputError(cause, field="sender")
                if settings.sender
                else InputError(f"{community.place}: email: {cause}")
            )
        return Mailbox(community.name, address), own if own != address else None


def _checked_url(url: str, token: str | None) -> str:
    if url and not re.fullmatch(r"https?://[^\s/?#]+(/[^\s?#]*)?", url):
        raise InputError("give an address such as https://energy.example.org", field="url")
    if url and token is None:
        raise InputError(f"links are signed with the operator's token: set {TOKEN_VARIABLE}")
    if url and token is not None:
        checked_token(token)
    return url


def _server(settings: MailSettings, options: MailOptions) -> MailServer | None:
    if options.eml and options.server:
        raise InputError("give the option `server` or the option `eml`, and not both")
    if options.out and not options.eml:
        raise InputError("it is the folder for the option `eml`", field="out")
    if options.eml or options.preview:
        return None
    if not settings.server:
        raise InputError(
            "name a mail server with the option `server` or in [invoicing.mail], "
            "or write files with the option `eml`"
        )
    try:
        file = options.password_file
        stored = read_secret(file) if file else os.environ.get(PASSWORD_VARIABLE)
    except ValueError as error:
        raise InputError(str(error), field="password_file") from None
    if file and not settings.user:
        raise InputError("a password needs the option `user`")
    password = stored if options.password is None else options.password
    return MailServer(settings, password, options.ca_file)
