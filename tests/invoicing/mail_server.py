"""A real SMTP server on loopback, which can be told to misbehave."""

import socket
import ssl
from contextlib import contextmanager
from email import message_from_bytes, policy

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

USER, PASSWORD = "treasurer", "correct horse"


def parsed(content):
    return message_from_bytes(content, policy=policy.default)


def body(message):
    return " ".join(message.get_body().get_content().split())


def attached(message):
    return {part.get_filename(): part.get_content() for part in message.iter_attachments()}


class Inbox:
    """`on_address` and `on_message` may return a reply, or drop the connection."""

    def __init__(self):
        self.raw, self.recipients, self.logins, self.flags = [], [], [], []
        self.password = PASSWORD
        self.on_address = self.on_message = lambda address, connection: None

    @property
    def messages(self):
        return [parsed(content) for content in self.raw]

    def log_in(self, server, session, envelope, mechanism, login):
        self.logins.append(login.login.decode())
        return AuthResult(success=login == (USER.encode(), self.password.encode()), handled=False)

    async def handle_RCPT(self, server, session, envelope, address, options):
        envelope.rcpt_tos.append(address)
        return self.on_address(address, server.transport) or "250 OK"

    async def handle_DATA(self, server, session, envelope):
        self.raw.append(envelope.content)
        self.recipients += envelope.rcpt_tos
        return self.on_message(envelope.rcpt_tos[0], server.transport) or "250 OK"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def mail_server(certificates, security="starttls", certificate="server"):
    """Yield its inbox, whose `flags` lead to it. It offers a login even without TLS."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(*(certificates / f"{certificate}.{end}" for end in ("pem", "key")))
    tls = {"starttls": {"tls_context": context}, "tls": {"ssl_context": context}}.get(security, {})
    inbox, port = Inbox(), free_port()
    login = {"authenticator": inbox.log_in, "auth_require_tls": False}
    server = Controller(inbox, "127.0.0.1", port, server_hostname="mail.test", **login, **tls)
    server.start()
    inbox.port = port
    inbox.flags = ["--server", "127.0.0.1", "--port", port, "--ca-file", certificates / "ca.pem"]
    try:
        yield inbox
    finally:
        server.stop()
