"""Hand messages to a mail server, over one connection that is opened again when it drops."""

import base64
import re
import smtplib
import ssl
from contextlib import suppress
from pathlib import Path

from settlement.model.mail import MailSettings
from streams.errors import InputError
from streams.invoicing.mail.message import NotSentError, one_line
from streams.system.secrets import client_tls

PASSWORD_VARIABLE = "WATTPOOL_SMTP_PASSWORD"
_PORTS = {"starttls": 587, "tls": 465, "none": 25}
_GREETING_S, _REPLY_S = 20, 120
_MOST_DROPS = 5  # in a row; a server that hangs would otherwise be awaited for every member
_CLOSING = 421


class ServerError(InputError):
    """The server takes no message at all."""

    code = "not_sent"


class MailServer:
    def __init__(self, settings: MailSettings, password: str | None, ca_file: Path | None) -> None:
        """Check the settings. Nothing is connected before the first message."""
        self._host, self._user, self._password = settings.server, settings.user, password or ""
        self._security = settings.security or ("tls" if settings.port == 465 else "starttls")
        self._port = settings.port or _PORTS[self._security]
        if not re.fullmatch(
            r"[\w-]{1,63}(\.[\w-]{1,63})*\.?|[\da-fA-F]*(:[\da-fA-F]*){2,7}", self._host
        ):
            cause = "give only a name, such as smtp.example.org; the port is the option `port`"
            raise InputError(cause, field="server")
        if self._user and self._security == "none":
            raise InputError("a password is never sent without TLS", field="security")
        if self._user and not password:
            raise InputError(
                f"there is no password: set {PASSWORD_VARIABLE}, or the option `password_file`"
            )
        try:
            self._tls = client_tls(ca_file, None, None)
        except ValueError as error:
            raise InputError(str(error), field="ca_file") from None
        self._smtp: smtplib.SMTP | None = None
        self._drops = 0

    def send(self, sender: str, recipient: str, content: bytes) -> None:
        """Return once the server has taken the message. Raises `NotSentError` or `ServerError`."""
        if self._drops >= _MOST_DROPS:
            raise self._error(f"it has dropped {_MOST_DROPS} connections in a row")
        try:
            self._send(sender, recipient, content)
        except NotSentError:
            self.close()  # the next message must not meet half of this one
            raise
        self._drops = 0

    def close(self) -> None:
        if smtp := self._smtp:
            self._smtp = None
            with suppress(OSError):
                smtp.quit()
            smtp.close()

    def _send(self, sender: str, recipient: str, content: bytes) -> None:
        try:
            smtp = self._begin(sender, recipient)
        except OSError:
            # Servers close a connection after so many messages. Nothing of this one has gone yet.
            self.close()
            try:
                smtp = self._begin(sender, recipient)
            except OSError:
                self._drops += 1
                raise NotSentError("the server dropped the connection") from None
        try:
            code, reply = smtp.data(content)
        except smtplib.SMTPDataError as error:
            code, reply = error.smtp_code, b"it takes no content"
        except OSError:
            self._drops += 1
            raise NotSentError(
                "the connection dropped before the server's answer, so the message may have gone"
            ) from None
        if code != 250:
            raise NotSentError(f"the server refused the message: {_said(code, reply, recipient)}")

    def _begin(self, sender: str, recipient: str) -> smtplib.SMTP:
        smtp = self._smtp = self._smtp or self._connect()
        code, reply = smtp.mail(f"<{sender}>")
        if code not in (250, _CLOSING):
            raise self._error(f"it refused the sender: {_said(code, reply)}")
        if code == 250:
            code, reply = smtp.rcpt(f"<{recipient}>")
        if code == _CLOSING:
            raise smtplib.SMTPServerDisconnected
        if code not in (250, 251):
            raise NotSentError(f"the server refused the address: {_said(code, reply, recipient)}")
        return smtp

    def _connect(self) -> smtplib.SMTP:
        try:
            return self._log_in(self._secure())
        except ssl.SSLCertVerificationError as error:
            advice = "the option `ca_file` names an authority of your own"
            cause = f"its certificate is not trusted: {error.verify_message}; {advice}"
        except ssl.SSLError:
            cause = "TLS failed; see that the option `security` suits the port"
        except smtplib.SMTPAuthenticationError as error:
            cause = f"it refused the user or the password ({error.smtp_code})"
        except smtplib.SMTPResponseException as error:
            cause = f"it refused the connection: {_said(error.smtp_code, error.smtp_error)}"
        except smtplib.SMTPServerDisconnected:
            cause = "it hung up, or does not answer; see that the option `security` suits the port"
        except smtplib.SMTPException:
            cause = "it offers no login by password"
        except (OSError, UnicodeError) as error:
            cause = f"cannot connect: {getattr(error, 'strerror', None) or error}"
        raise self._error(cause)

    def _secure(self) -> smtplib.SMTP:
        # By default smtplib would look up this computer's name, and tell it to the server.
        place = self._host, self._port, "[127.0.0.1]"
        if self._security == "tls":
            self._smtp = smtplib.SMTP_SSL(*place, timeout=_GREETING_S, context=self._tls)
        else:
            self._smtp = smtplib.SMTP(*place, timeout=_GREETING_S)
        smtp = self._smtp
        smtp.ehlo_or_helo_if_needed()
        if self._security == "starttls":
            if not smtp.has_extn("starttls"):
                raise self._error("it does not offer STARTTLS, so it was sent nothing")
            smtp.starttls(context=self._tls)
            smtp.ehlo_or_helo_if_needed()
        if smtp.sock:
            smtp.sock.settimeout(_REPLY_S)
        return smtp

    def _log_in(self, smtp: smtplib.SMTP) -> smtplib.SMTP:
        login = f"\0{self._user}\0{self._password}"
        if self._user and login.isascii():
            smtp.login(self._user, self._password)
        elif self._user:  # smtplib takes only ASCII, and RFC 4616 says UTF-8
            encoded = base64.b64encode(login.encode(errors="surrogateescape")).decode()
            code, reply = smtp.docmd("AUTH", f"PLAIN {encoded}")
            if code != 235:
                raise smtplib.SMTPAuthenticationError(code, reply)
        return smtp

    def _error(self, cause: str) -> ServerError:
        return ServerError(f"the mail server {self._host}, port {self._port}: {cause}")


def _said(code: int, reply: bytes | str, address: str = "") -> str:
    """Return a server's reply without the member's address, since messages end up in logs."""
    text = one_line(reply if isinstance(reply, str) else reply.decode(errors="replace"))
    return f"{code} {re.sub(re.escape(address), '…', text, flags=re.I) if address else text}"[:200]
