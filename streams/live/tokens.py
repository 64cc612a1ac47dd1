"""The communities' HTTP tokens, which follow their files while the bridge runs."""

import asyncio
import hashlib
import hmac
import logging

from streams.errors import InputError
from streams.live.settings import HttpSettings, read_tokens

log = logging.getLogger(__name__)

_READ_EVERY_S = 2


class CommunityTokens:
    def __init__(self, settings: HttpSettings) -> None:
        self._path = settings.path
        self._digests = _digests(settings.tokens)
        self._last_read: dict[str, bytes] | str = self._digests  # or the fault
        self._reported = ""

    def allow(self, community: str, token: str) -> bool:
        return hmac.compare_digest(self._digests.get(community, b""), _digest(token))

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(_READ_EVERY_S)
            await asyncio.to_thread(self.read_again)

    def read_again(self) -> None:
        """Take what two reads in a row agree on, since half a token can look like a whole one."""
        found: dict[str, bytes] | str
        try:
            found = _digests(read_tokens(self._path))
        except InputError as error:
            found = str(error)
        before, self._last_read = self._last_read, found
        if found != before:
            return
        if isinstance(found, str):
            if found != self._reported:
                log.warning("the old tokens stay in force: %s", found)
            self._reported = found
        elif found != self._digests or self._reported:
            changed = {community for community, _ in found.items() ^ self._digests.items()}
            self._digests, self._reported = found, ""
            names = (name if name in found else f"{name} (removed)" for name in sorted(changed))
            log.info("the tokens are read again; changed: %s", ", ".join(names) or "none")


def _digests(tokens: dict[str, str]) -> dict[str, bytes]:
    return {community: _digest(token) for community, token in tokens.items()}


def _digest(token: str) -> bytes:
    """Hash a token to a fixed length, so that comparing it does not reveal its own length."""
    return hashlib.sha256(token.encode()).digest()
