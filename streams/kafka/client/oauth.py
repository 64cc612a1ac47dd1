"""Bearer tokens for SASL/OAUTHBEARER, from a file or by OAuth's client credentials grant."""

import asyncio
import base64
import http.client
import logging
import re
import ssl
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote_plus, urlencode, urlsplit

import orjson
from aiokafka.abc import AbstractTokenProvider as AsyncProvider
from aiokafka.conn import OAuthAuthenticator
from kafka.net.sasl.oauth import AbstractTokenProvider as BlockingProvider

from streams.system.secrets import read_secret

log = logging.getLogger(__name__)

_TOKEN = re.compile(r"[\w.~+/-]+=*", re.ASCII)  # RFC 6750, section 2.1
_ERROR_CODES = (  # RFC 6749, section 5.2. Nothing else of an answer is shown, as it may echo ours.
    *("invalid_request", "invalid_client", "invalid_grant", "invalid_scope"),
    *("unauthorized_client", "unsupported_grant_type"),
)
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_TIMEOUT_S = 4  # within the time that a connection to Kafka may take
_RETRY_S = 2
_UNSTATED_LIFETIME_S = 60
_MAX_ANSWER_BYTES = 100_000


class Grant(NamedTuple):
    token: str
    lifetime_s: float


def grant_in_file(path: Path) -> Grant:
    """Read a token from a file. It has no lifetime, so each login reads the file again."""
    token = read_secret(path).strip()
    if not _TOKEN.fullmatch(token):
        raise ValueError("the file must hold one bearer token, and nothing else")
    return Grant(token, 0)


@dataclass(frozen=True)
class TokenEndpoint:
    """An OAuth server's token endpoint, and the client credentials for it. Raises `ValueError`."""

    url: str = field(repr=False)
    client_id: str
    secret: Callable[[], str] = field(repr=False)
    scope: str | None
    tls: ssl.SSLContext

    def __post_init__(self) -> None:
        try:
            url = urlsplit(self.url)
            is_private = url.scheme == "https" or (url.scheme == "http" and self._is_local)
            is_usable = is_private and url.hostname and url.port != 0 and "@" not in url.netloc
        except ValueError:  # its message would quote the address
            is_usable = False
        if not (is_usable and re.fullmatch("[!-~]+", self.url)):
            raise ValueError("must begin with https://, or http:// on loopback, and hold no login")

    @property
    def _is_local(self) -> bool:
        return urlsplit(self.url).hostname in _LOOPBACK

    def grant(self) -> Grant:
        status, answer = self._ask()
        if status != http.HTTPStatus.OK:
            code = f" ({answer['error']})" if answer.get("error") in _ERROR_CODES else ""
            raise ValueError(f"the token endpoint answered {status}{code}")
        token, lifetime = answer.get("access_token"), answer.get("expires_in")
        if not (isinstance(token, str) and _TOKEN.fullmatch(token)):
            raise ValueError("the token endpoint's answer has no usable access_token")
        is_stated = re.fullmatch(r"\d{1,9}(\.\d+)?", str(lifetime), re.ASCII)  # some send text
        return Grant(token, float(str(lifetime)) if is_stated else _UNSTATED_LIFETIME_S)

    def _ask(self) -> tuple[int, dict[str, Any]]:
        login = f"{quote_plus(self.client_id)}:{quote_plus(self.secret())}"
        form = {"grant_type": "client_credentials"} | ({"scope": self.scope} if self.scope else {})
        headers = {
            "Authorization": f"Basic {base64.b64encode(login.encode()).decode()}",
            "Accept": "application/json",
        }
        # With only these handlers no redirect is followed, which would take the secret along.
        opener = urllib.request.OpenerDirector()
        opener.add_handler(urllib.request.ProxyHandler({} if self._is_local else None))
        opener.add_handler(urllib.request.HTTPHandler())
        opener.add_handler(urllib.request.HTTPSHandler(context=self.tls))
        request = urllib.request.Request(self.url, urlencode(form).encode(), headers)
        try:
            with opener.open(request, timeout=_TIMEOUT_S) as response:
                status, body = response.status, response.read(_MAX_ANSWER_BYTES)
        except OSError as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            raise ValueError(f"no answer from the token endpoint ({cause})") from None
        except http.client.HTTPException:
            raise ValueError("the token endpoint's answer is not HTTP") from None
        try:
            answer = orjson.loads(body)
        except orjson.JSONDecodeError:
            answer = None
        return status, answer if isinstance(answer, dict) else {}


class BearerTokens(BlockingProvider):  # type: ignore[misc]
    """The token that all clients of a process log in with, renewed at half its lifetime.

    Only the first one must be had, or `ValueError` is raised. If a later one cannot, the last stays
    in use, and the clients wait as they do for a broker that is away.
    """

    def __init__(self, source: Callable[[], Grant], extensions: dict[str, str]) -> None:
        self._source, self._extensions = source, extensions
        self._renewing = threading.Lock()
        self._fault = self._refused = ""
        self._renew_at = self._expires_at = 0.0
        self._renew()

    def token(self) -> str:
        # While the old one is valid, nobody queues behind a slow endpoint.
        if self._is_due() and self._renewing.acquire(blocking=time.time() >= self._expires_at):
            try:
                if self._is_due():
                    self._renew()
            except ValueError as error:
                self._renew_at = time.time() + _RETRY_S
                if self._fault != (fault := str(error)):
                    log.warning("the token for Kafka is not renewed, and the last stays: %s", fault)
                self._fault = fault
            finally:
                self._renewing.release()
        return self._token

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def note_refusal(self) -> None:
        """Warn that a broker has refused the token, and ask for another soon."""
        self._renew_at = min(self._renew_at, time.time() + _RETRY_S)
        if self._refused != self._token:
            log.warning("Kafka has refused the token")
        self._refused = self._token

    def _is_due(self) -> bool:
        return time.time() >= self._renew_at

    def _renew(self) -> None:
        asked_at = time.time()
        self._token, lifetime_s = self._source()
        self._renew_at = asked_at + lifetime_s / 2
        self._expires_at = asked_at + lifetime_s
        if self._fault:
            log.info("the token for Kafka is renewed again")
        self._fault = ""


class AsyncBearerTokens(AsyncProvider):  # type: ignore[misc]
    """`BearerTokens` for aiokafka and Faust, whose loop must not wait for the endpoint."""

    def __init__(self, tokens: BearerTokens) -> None:
        self._tokens = tokens

    async def token(self) -> str:
        return await asyncio.to_thread(self._tokens.token)

    def extensions(self) -> dict[str, str]:
        return self._tokens.extensions()


class CheckedLogin(OAuthAuthenticator):  # type: ignore[misc]
    """A login that notices its refusal, which aiokafka's own takes for success."""

    def __init__(self, tokens: BearerTokens) -> None:
        super().__init__(sasl_oauth_token_provider=AsyncBearerTokens(tokens))
        self._tokens = tokens

    async def step(self, payload: bytes | None) -> Any:
        if not payload:
            return await super().step(payload)
        self._tokens.note_refusal()
        return b"\x01", True  # RFC 7628, section 3.2.3: the broker then fails the login
