"""Take readings and forecasts by HTTP POST, with a bearer token for each community."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from fastapi import FastAPI, HTTPException, Request
from starlette.requests import ClientDisconnect

from settlement.model.base import composed
from settlement.model.records import RejectedRecord
from streams.live.payloads import MAX_PAYLOAD_BYTES, from_json
from streams.live.publisher import KafkaUnavailableError, Publisher
from streams.live.settings import HttpSettings
from streams.live.tokens import CommunityTokens
from streams.system.listening import address_of, listener

log = logging.getLogger(__name__)

_BODY_TIMEOUT_S = 30
_SHUTDOWN_S = 3
_SHOWN_FAULTS = 10
_STATUS = {"not_json": 400, "too_large": 413}


async def serve_http(settings: HttpSettings, tokens: CommunityTokens, publisher: Publisher) -> None:
    config = uvicorn.Config(
        _app(tokens, publisher),
        log_config=None,
        access_log=False,  # a careless client puts its token in the address
        server_header=False,
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=_SHUTDOWN_S,
    )
    config.load()
    config.ssl = settings.tls
    server = _Server(config)
    with listener(settings.host, settings.port) as bound:
        scheme = "https" if settings.tls else "http"
        log.info("listening at %s://%s", scheme, address_of(settings.host, bound))
        serving = asyncio.create_task(server.serve([bound]))
        try:
            await asyncio.shield(serving)
        finally:
            server.should_exit = True  # requests under way still get their answers
            await serving


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave signals to the bridge, which must stop MQTT too."""
        yield


def _app(tokens: CommunityTokens, publisher: Publisher) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)

    @app.post("/communities/{community:path}/readings", status_code=202)
    async def readings(community: str, request: Request) -> dict[str, str]:
        return await ingest(composed(community), "readings", request)

    @app.post("/communities/{community:path}/forecasts", status_code=202)
    async def forecasts(community: str, request: Request) -> dict[str, str]:
        return await ingest(composed(community), "forecasts", request)

    async def ingest(community: str, topic: str, request: Request) -> dict[str, str]:
        _check_token(request, community, tokens)
        body = await _body(request)
        outcomes = await asyncio.to_thread(from_json, community, topic, body, "http")
        if faults := [outcome for outcome in outcomes if isinstance(outcome, RejectedRecord)]:
            reasons = "; ".join(fault.reason for fault in faults[:_SHOWN_FAULTS])
            raise HTTPException(_STATUS.get(faults[0].code, 422), reasons)
        try:
            await publisher.write(outcomes)
        except KafkaUnavailableError:
            cause = "Kafka did not acknowledge it; send it again"
            raise HTTPException(503, cause, {"Retry-After": "5"}) from None
        return {"detail": "accepted"}

    return app


def _check_token(request: Request, community: str, tokens: CommunityTokens) -> None:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    # An unknown community gets the same answer, which thus does not say which ones exist.
    if not tokens.allow(community, token.strip()) or scheme.lower() != "bearer":
        raise HTTPException(401, "send this community's token", {"WWW-Authenticate": "Bearer"})


async def _body(request: Request) -> bytes:
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_TIMEOUT_S):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_PAYLOAD_BYTES:
                    raise HTTPException(413, f"a message has at most {MAX_PAYLOAD_BYTES:,} bytes")
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, "the body did not arrive in time") from None
    return bytes(body)
