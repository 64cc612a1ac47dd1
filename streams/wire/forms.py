"""Bring the forms that Kafka Connect and schema registries write into wattpool's plain JSON."""

import base64
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any, get_args

import orjson
from pydantic import BaseModel, TypeAdapter

from settlement.model.base import END_S, FIRST_S, Id

Fields = dict[str, Any]
_EXTRA_FIELDS = "extra_fields"
_FRAME_BYTES = 5  # a zero, and the schema's id
_MAX_KEY_BYTES, _MAX_SCHEMA_DEPTH, _MAX_DECIMAL_BYTES, _MAX_SCALE = 2000, 16, 32, 64
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ID = TypeAdapter(Id)
_TIMES = frozenset(("start", "end", "at", "issued_at", "updated_at", "effective_from"))
_ROWS = ("readings", "forecasts", "prices")


def unframed(data: bytes) -> bytes:
    """Drop a schema registry's framing. No JSON text starts with a zero byte."""
    return data[_FRAME_BYTES:] if data[:1] == b"\0" else data


def unwrapped(document: Any) -> Any:
    """Take the payload out of Kafka Connect's envelope. Raises `ValueError`."""
    if isinstance(document, dict) and document.keys() == {"schema", "payload"}:
        payload = document["payload"]
        if isinstance(payload, str) and payload.lstrip().startswith("{"):  # a line of a file
            return orjson.loads(payload)
        return _decoded(payload, document["schema"], "payload", 0)
    return document


def valid_id(value: object) -> str | None:
    try:
        return _ID.validate_python(value)
    except ValueError:
        return None


def community_in(key: bytes | None) -> str | None:
    """Return the community that a message's key names, as text, JSON or a field `community`."""
    return _community_in(key) if key and len(key) <= _MAX_KEY_BYTES else None


@lru_cache(maxsize=4096)
def _community_in(key: bytes) -> str | None:
    try:
        found: Any = unframed(key).decode()
        if found.startswith(('"', "{")):
            found = unwrapped(orjson.loads(found))
    except ValueError:
        return None
    return valid_id(found.get("community") if isinstance(found, dict) else found)


def with_community(fields: Fields, key: bytes | None) -> Fields:
    if fields.get("community") is None and (keyed := community_in(key)):
        return fields | {"community": keyed}
    return fields


def plain(fields: Fields) -> Fields:
    """Drop nulls and write epoch milliseconds as text, in a message and in its rows."""
    fields = _plain_row(fields)
    for name in _ROWS:
        if isinstance(rows := fields.get(name), list):
            fields[name] = [_plain_row(row) if isinstance(row, dict) else row for row in rows]
    return fields


def without_extras(fields: Fields, model: type[BaseModel]) -> Fields:
    """Drop the fields that a model lacks, if the message asks for that."""
    if fields.get(_EXTRA_FIELDS) != "ignore":
        return fields
    kept = {name: value for name, value in fields.items() if name in model.model_fields}
    for name in _ROWS:
        if isinstance(rows := kept.get(name), list):
            known = set(get_args(model.model_fields[name].annotation)[0].model_fields)
            kept[name] = [_known_of(row, known, fields.get("community")) for row in rows]
    return kept


def _known_of(row: Any, known: set[str], community: object) -> Any:
    if not isinstance(row, dict):
        return row
    # A row that names another community keeps that field, and so is rejected.
    return {n: v for n, v in row.items() if n in known or (n == "community" and v != community)}


def _plain_row(row: Fields) -> Fields:
    row = {name: value for name, value in row.items() if value is not None}
    for name in _TIMES.intersection(row):
        # Seconds and microseconds fall outside these years, and stay numbers, which are refused.
        if type(row[name]) is int and 1000 * FIRST_S <= row[name] < 1000 * END_S:
            row[name] = _after_epoch(milliseconds=row[name])
    if isinstance(fractions := row.get("fractions_mwh"), dict):
        row["fractions_mwh"] = {name: mwh for name, mwh in fractions.items() if mwh is not None}
    return row


def _after_epoch(**elapsed: int) -> str:
    return (_EPOCH + timedelta(**elapsed)).isoformat()


def _decimal(value: Any, schema: Fields) -> Any:
    if not isinstance(value, str):  # under `decimal.format=NUMERIC`
        return value
    digits, scale = base64.b64decode(value, validate=True), int(schema["parameters"]["scale"])
    if not 0 < len(digits) <= _MAX_DECIMAL_BYTES or abs(scale) > _MAX_SCALE:
        raise ValueError
    number = Decimal(f"{int.from_bytes(digits, signed=True)}e{-scale}")
    return int(number) if number == int(number) and abs(number) < 2**63 else float(number)


# Connect's `Timestamp` needs no entry, as it is in epoch milliseconds.
_LOGICAL_TYPES: dict[str, Callable[[Any, Fields], Any]] = {
    "org.apache.kafka.connect.data.Decimal": _decimal,
    "org.apache.kafka.connect.data.Date": lambda days, _: _after_epoch(days=days)[:10],
    "io.debezium.time.MicroTimestamp": lambda micros, _: _after_epoch(microseconds=micros),
}


def _decoded(value: Any, schema: Any, field: str, depth: int) -> Any:
    """Convert the logical types within a value. What its schema does not describe is left."""
    if value is None or not isinstance(schema, dict) or depth > _MAX_SCHEMA_DEPTH:
        return value
    if isinstance(name := schema.get("name"), str) and name in _LOGICAL_TYPES:
        with suppress(ValueError, TypeError, LookupError, OverflowError):
            return _LOGICAL_TYPES[name](value, schema)
        raise ValueError(f"{field[:64]}: is no {name}, as its schema says")
    if isinstance(value, list):
        return [_decoded(item, schema.get("items"), field, depth + 1) for item in value]
    if isinstance(value, dict):
        parts, other = _fields_of(schema), schema.get("values")
        return {n: _decoded(v, parts.get(n, other), n, depth + 1) for n, v in value.items()}
    return value


def _fields_of(schema: Fields) -> Any:
    """Key a struct's fields by name, in place, so that all rows of a batch share the work."""
    if not isinstance(listed := schema.get("fields"), dict):
        parts = listed if isinstance(listed, list) else []
        schema["fields"] = {str(p.get("field")): p for p in parts if isinstance(p, dict)}
    return schema["fields"]
