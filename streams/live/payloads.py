"""Turn what a meter sent into records for Kafka: its readings, or why they are rejected."""

import re
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

import orjson

from settlement.model.base import composed
from settlement.model.messages import MAX_INPUT_BYTES, Message
from settlement.model.outputs import Rejected, rejection
from settlement.model.records import RejectedRecord
from streams.inputs.formats.dsmr import parse_telegram
from streams.live.config import InputRoute
from streams.wire.events import json_bytes
from streams.wire.parsing import UnusableError, parse

MAX_PAYLOAD_BYTES = MAX_INPUT_BYTES["readings"]
_EXCERPT = 200
_NUMBER = re.compile(rb"\d{1,20}(\.\d{1,20})?([eE][+-]?\d{1,2})?")
_WH_PER = {"Wh": 1, "kWh": 1000, "MWh": 1_000_000}


class Accepted(NamedTuple):
    topic: str  # `readings` or `forecasts`
    community: str
    value: bytes


Outcome = Accepted | RejectedRecord


def from_json(community: str, topic: str, payload: bytes, source: str) -> list[Outcome]:
    try:
        return _validated(community, topic, _json_fields(payload), source)
    except ValueError as error:
        return [_rejection(community, error, source, payload)]


def from_mqtt(
    entry: InputRoute | None, topic: str, payload: bytes, arrived: datetime
) -> list[Outcome]:
    # The time keeps apart the ids of two rejections of the same payload.
    source = f"mqtt:{topic[:_EXCERPT]} at {arrived.isoformat()}"
    try:
        if entry is None:
            raise ValueError("no input has this topic; an earlier subscription is still in force")
        match entry.format:
            case "json":
                fields = _json_fields(payload)
            case "number":
                fields = _number_fields(entry, payload, arrived)
            case "dsmr":
                fields = _telegram_fields(entry, payload, arrived)
        kind = "forecasts" if "forecasts" in fields or "issued_at" in fields else "readings"
        return _validated(entry.community, kind, fields, source)
    except ValueError as error:
        return [_rejection(entry.community if entry else None, error, source, payload)]


def _json_fields(payload: bytes) -> dict[str, Any]:
    _check_size(payload)
    try:
        fields = orjson.loads(payload)
    except orjson.JSONDecodeError as error:
        raise UnusableError("not_json", str(error)) from None
    if not isinstance(fields, dict):
        raise ValueError("a message is a JSON object")
    if fields.get("type", "registers") != "registers":
        raise ValueError("type: only readings, registers and forecasts pass the bridge")
    if fields.get("delivery") is not None:
        raise ValueError("delivery: it would wait for a flush, and none passes the bridge")
    return fields


def _number_fields(entry: InputRoute, payload: bytes, arrived: datetime) -> dict[str, Any]:
    assert entry.unit, "the configuration demands one"
    if not _NUMBER.fullmatch(text := payload.strip()):
        raise ValueError("a register is a number such as 1234.567, with no sign, comma or unit")
    total_wh = round(Decimal(text.decode()) * _WH_PER[entry.unit])
    if total_wh >= 2**63:
        raise ValueError("the number is too large for a register")
    head = {"type": "registers", "meter": entry.meter, "at": arrived}
    return head | {f"{entry.channel}_wh": total_wh}


def _telegram_fields(entry: InputRoute, payload: bytes, arrived: datetime) -> dict[str, Any]:
    telegram = parse_telegram(payload)
    if not (at := arrived if entry.timed_by_arrival else telegram.at):
        raise ValueError('the telegram has no time; give its input clock = "arrival"')
    if not (meter := entry.meter or telegram.equipment_id):
        raise ValueError("the telegram has no equipment id; give its input a meter")
    totals = {"import_wh": telegram.import_wh, "export_wh": telegram.export_wh}
    return {"type": "registers", "meter": meter, "at": at} | {
        name: wh for name, wh in totals.items() if wh is not None
    }


def _validated(community: str, topic: str, fields: dict[str, Any], source: str) -> list[Outcome]:
    named = fields.get("community", community)
    if not isinstance(named, str) or composed(named) != community:
        raise ValueError(f"community: only {community!r} can be written to from here")
    try:
        value = json_bytes(fields | {"community": community})
    except orjson.JSONEncodeError:
        raise ValueError("the message is nested too deeply") from None
    outcomes: list[Outcome] = []
    for result in parse(topic, value, source):
        if isinstance(result, Rejected):
            outcomes += result.rejections
        else:
            outcomes.append(Accepted(topic, community, _encoded(result)))
    return outcomes


def _encoded(message: Message) -> bytes:
    value = message.model_dump_json(exclude_unset=True).encode()
    _check_size(value)  # it may have grown, and what Kafka refuses would be retried for ever
    return value


def _check_size(value: bytes) -> None:
    if len(value) > MAX_PAYLOAD_BYTES:
        raise UnusableError("too_large", f"a message has at most {MAX_PAYLOAD_BYTES:,} bytes")


def _rejection(
    community: str | None, error: ValueError, source: str, payload: bytes
) -> RejectedRecord:
    code = error.code if isinstance(error, UnusableError) else "invalid"
    excerpt = payload[:_EXCERPT].decode(errors="replace")
    return rejection(community, code, str(error), source, payload=excerpt or None)
