"""A message to one member, and its bytes. It is plain text, so no name can become markup."""

import re
from dataclasses import dataclass, field
from email import policy, utils
from email.charset import QP, Charset
from email.header import Header
from email.mime.application import MIMEApplication
from email.mime.multipart import MIMEMultipart
from email.mime.nonmultipart import MIMENonMultipart
from pathlib import Path
from urllib.parse import quote

_ATOM = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]+"
_ADDRESS = re.compile(rf"{_ATOM}(\.{_ATOM})*@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*")
_NEEDS_NO_ENCODING = re.compile(r"[A-Za-z0-9 .,:()'/-]{0,150}")
# The newer policies decode what looks like an encoded word in a name, line breaks included.
_POLICY = policy.compat32.clone(linesep="\r\n")
_UTF_8 = Charset("utf-8")
_UTF_8.body_encoding = QP


class NotSentError(Exception):
    """One member's message has not gone. The others' may."""


@dataclass(frozen=True)
class Mailbox:
    name: str
    address: str  # as `plain_address` returns it


@dataclass(frozen=True)
class Email:
    key: str  # the same for a message that is repeated because it is not on record
    to: Mailbox
    subject: str
    text: str
    attachments: dict[str, bytes] = field(repr=False)  # PDFs, by name


def plain_address(text: str) -> str | None:
    """Return one address with its domain in ASCII, or None if the text is anything else."""
    local, _, domain = text.strip().rpartition("@")
    try:
        address = f"{local}@{domain.encode('idna').decode()}"
    except UnicodeError:
        return None
    if "ß" in domain:  # Python's IDNA would make it ss, which is another domain
        return None
    is_plain = len(address) <= 254 and "=?" not in address and _ADDRESS.fullmatch(address)
    return address if is_plain else None


def one_line(text: str) -> str:
    """Return users' text without line breaks and control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def message_bytes(
    message: Email, sender: Mailbox | None, reply_to: str | None, *, draft: bool = False
) -> bytes:
    """Encode a message. A draft may lack a sender, which the mail program then fills in."""
    mail = MIMEMultipart()
    domain = sender.address.partition("@")[2] if sender else "wattpool.invalid"
    headers = {
        "From": sender and _mailbox(sender),
        "To": _mailbox(message.to),
        "Reply-To": reply_to,
        "Subject": _encoded(message.subject, "Subject"),
        "Date": utils.formatdate(localtime=True),
        "Message-ID": f"<{message.key[:32]}@{domain}>",
        **({"X-Unsent": "1"} if draft else {"Auto-Submitted": "auto-generated"}),
    }
    for name, value in headers.items():
        if value:
            mail[name] = value
    body = MIMENonMultipart("text", "plain")
    body.set_payload(message.text, _UTF_8)
    mail.attach(body)
    for name, content in message.attachments.items():
        part = MIMEApplication(content, "pdf")
        part.add_header("Content-Disposition", "attachment", filename=name)
        mail.attach(part)
    return mail.as_bytes(policy=_POLICY)


def draft_name(member: str, key: str) -> str:
    return f"mail-{quote(member, safe='')[:200]}-{key[:12]}.eml"


def drafts_of(member: str, folder: Path) -> list[Path]:
    """Return the `.eml` files in a folder that were written for a member."""
    paths = sorted(folder.glob("*.eml"))
    return [path for path in paths if path.name == draft_name(member, path.stem[-12:])]


def _mailbox(mailbox: Mailbox) -> str:
    name = one_line(mailbox.name)
    shown = f'"{name}"' if _NEEDS_NO_ENCODING.fullmatch(name) else _encoded(name, "From")
    return f"{shown} <{mailbox.address}>"


def _encoded(text: str, header: str) -> str:
    text = one_line(text)
    if _NEEDS_NO_ENCODING.fullmatch(text):
        return text
    return Header(text, "utf-8", header_name=header).encode()
