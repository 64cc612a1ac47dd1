"""Signing in and out. The dashboard's cookie is the token itself; the console's is a session."""

import asyncio
import hmac
import secrets
from time import monotonic

from fastapi import HTTPException, Request

from streams.documents.language import _

_MOST_SESSIONS, _IDLE_S = 10_000, 12 * 3600
_FIRST_DELAY_S, _LONGEST_DELAY_S, _FORGIVEN_S = 0.1, 3.0, 60


class TokenCookies:
    """The cookie holds the token, so a member stays signed in when the server starts again."""

    name = "wattpool"
    max_age_s: int | None = 365 * 86_400

    def __init__(self, secret: str | None) -> None:
        self.secret = secret

    def redeemed(self, given: str) -> str:
        """Return the token that a link's text stands for."""
        return given

    def open(self, token: str) -> str:
        return token

    def token_of(self, cookie: str) -> str:
        return cookie

    def close(self, cookie: str) -> None:
        pass

    def csrf_token(self, cookie: str) -> str:
        key = f"csrf/{self.secret}".encode()
        return hmac.digest(key, cookie.encode(errors="replace"), "sha256").hex()[:32]

    def check_form(self, request: Request, csrf_token: object) -> None:
        """Refuse a form that no page of this sign-in has shown."""
        refuse_other_sites(request)
        cookie = request.cookies.get(self.name, "")
        given = str(csrf_token).encode(errors="replace")
        if not (cookie and hmac.compare_digest(given, self.csrf_token(cookie).encode())):
            cause = _(
                "This form is from an earlier sign-in. Nothing was done; open the page again."
            )
            raise HTTPException(403, cause)


class Sessions(TokenCookies):
    """The cookie names a session, which signing out ends for good."""

    max_age_s = None

    def __init__(self, secret: str) -> None:
        super().__init__(secret)
        # Browsers send a host's cookies to all of its ports, where other consoles may run.
        self.name = f"wattpool-{self.csrf_token('name')[:8]}"
        self._open: dict[str, tuple[str, float]] = {}
        self._tickets: set[str] = set()

    def ticket(self) -> str:
        """Return a stand-in for the operator's token that works once, to open a browser with."""
        self._tickets.add(ticket := secrets.token_urlsafe(24))
        return ticket

    def redeemed(self, given: str) -> str:
        if given not in self._tickets:
            return given
        self._tickets.remove(given)
        return self.secret or ""

    def open(self, token: str) -> str:
        if len(self._open) >= _MOST_SESSIONS:
            self.close(next(iter(self._open)))
        self._open[cookie := secrets.token_urlsafe(24)] = token, monotonic()
        return cookie

    def token_of(self, cookie: str) -> str:
        token, used = self._open.pop(cookie, ("", 0.0))
        if not token or monotonic() - used > _IDLE_S:
            return ""
        self._open[cookie] = token, monotonic()
        return token

    def close(self, cookie: str) -> None:
        self._open.pop(cookie, None)


class Throttle:
    """Answers wrong tokens one at a time, and more slowly the more there have been."""

    def __init__(self) -> None:
        self._delay_s, self._free_at = 0.0, 0.0

    async def wait(self) -> None:
        now = monotonic()
        earlier_s = self._delay_s if now - self._free_at < _FORGIVEN_S else 0
        self._delay_s = min(earlier_s + _FIRST_DELAY_S, _LONGEST_DELAY_S)
        self._free_at = min(max(now, self._free_at) + self._delay_s, now + _FORGIVEN_S)
        await asyncio.sleep(self._free_at - now)


def refuse_other_sites(request: Request) -> None:
    if request.headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
        raise HTTPException(403, _("Another site has sent this form. Nothing was done."))


def refuse_larger(request: Request, limit_bytes: int) -> None:
    """Refuse a request by its stated length, before any of it is read."""
    length = request.headers.get("content-length", "")
    if not (length.isascii() and length.isdigit()) or "transfer-encoding" in request.headers:
        raise HTTPException(411, _("The request does not state its length."))
    if len(length) > 12 or int(length) > limit_bytes:
        size = f"{limit_bytes / 1e6:g}"
        cause = _("That is more than the limit of %(size)s MB.", size=size)
        raise HTTPException(413, cause)
