"""Parse the bytes of an input message into a model, or into a rejection with its reason."""

from collections.abc import Iterator
from typing import Any, get_args

import orjson
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from settlement.model import messages
from settlement.model.base import SCHEMA_VERSION, key_text
from settlement.model.formats import CURRENT_RULES, FormatRules
from settlement.model.messages import INPUT_TOPICS, MAX_INPUT_BYTES, Message
from settlement.model.outputs import Rejected
from settlement.model.records import RejectionCode
from streams.wire import forms

MAX_DEPTH = 16
_EXCERPT_BYTES = 200
_BY_TYPE = {
    topic: {
        get_args(model.model_fields["type"].annotation)[0]: model
        for model in models
        if "type" in model.model_fields
    }
    for topic, models in INPUT_TOPICS.items()
}
_SINCE_FORMAT_3 = ("withdraw", "post", "unschedule", "remove")
_SINGLE_AND_BATCH: dict[str, tuple[type[Message], type[Message]]] = {
    "readings": (messages.ReadingMessage, messages.ReadingBatch),
    "forecasts": (messages.ForecastMessage, messages.ForecastBatch),
}


class UnusableError(ValueError):
    def __init__(self, code: RejectionCode, reason: str) -> None:
        super().__init__(reason)
        self.code = code


def parse(
    topic: str,
    value: bytes | None,
    source: str,
    key: bytes | None = None,
    rules: FormatRules = CURRENT_RULES,
) -> list[Message | Rejected]:
    """Return the parsed message or its rejection. A batch's bad rows are rejected one by one."""
    fields: dict[str, Any] = {}
    key = key if rules.reads_forms else None
    try:
        fields = _json_object(topic, value, rules)
        if rules.reads_forms:
            fields = forms.plain(forms.with_community(fields, key))
        return _validated(topic, fields, source, rules)
    except UnusableError as fault:
        community = forms.valid_id(fields.get("community")) or forms.community_in(key)
        return [Rejected.one(community, fault.code, str(fault), source, _excerpt(value, rules))]


def _json_object(topic: str, value: bytes | None, rules: FormatRules) -> dict[str, Any]:
    if not value:
        note = ", and a tombstone deletes nothing" if rules.reads_forms else ""
        raise UnusableError("not_json", f"the message has no value{note}")
    if len(value) > MAX_INPUT_BYTES[topic]:
        reason = f"{len(value):,} bytes; the limit is {MAX_INPUT_BYTES[topic]:,}"
        raise UnusableError("too_large", reason)
    try:
        if rules.reads_forms:
            fields = forms.unwrapped(orjson.loads(forms.unframed(value)))
        else:
            fields = orjson.loads(value)
    except orjson.JSONDecodeError as error:
        framed = rules.reads_forms and forms.unframed(value) != value
        reason = "a schema registry's framing, but no JSON; Avro and Protobuf are not read"
        raise UnusableError("not_json", reason if framed else str(error)) from None
    except ValueError as error:
        raise UnusableError("invalid", str(error)) from None
    if not isinstance(fields, dict):
        raise UnusableError("invalid", "a message is a JSON object")
    return fields


def _validated(
    topic: str, fields: dict[str, Any], source: str, rules: FormatRules
) -> list[Message | Rejected]:
    version = fields.get("schema_version")
    if isinstance(version, int) and version > SCHEMA_VERSION:
        reason = f"schema version {version}; this wattpool reads up to {SCHEMA_VERSION}"
        raise UnusableError("newer_schema", reason)
    model = _model(topic, fields, rules)
    if rules.reads_forms:
        fields = forms.without_extras(fields, model)
    # A configuration's `changes` are free-form at this point, so no model bounds their depth.
    if topic == "control" and _too_deep(fields):
        raise UnusableError("invalid", f"nested more than {MAX_DEPTH} levels deep")
    try:
        return [model.model_validate(fields)]
    except ValidationError as error:
        faults = error.errors(include_url=False, include_input=False, include_context=False)
    for fault in faults:
        if fault["loc"][:1] != (topic,) or len(fault["loc"]) < 2:
            too_many = fault["type"] == "too_long"
            raise UnusableError("too_large" if too_many else "invalid", _reason(fault))
    return list(_reject_bad_rows(topic, fields, faults, source, rules))


def _model(topic: str, fields: dict[str, Any], rules: FormatRules) -> type[Message]:
    if "type" not in fields and topic in _SINGLE_AND_BATCH:
        single, batch = _SINGLE_AND_BATCH[topic]
        return batch if topic in fields else single
    kind = fields.get("type")
    allowed = _BY_TYPE[topic]
    if not rules.reads_forms:
        allowed = {name: model for name, model in allowed.items() if name not in _SINCE_FORMAT_3}
    if isinstance(kind, str) and kind in allowed:
        return allowed[kind]
    choice = f"one of {', '.join(allowed)}" if allowed else "left out"
    raise UnusableError("invalid", f"type: on the {topic} topic it is {choice}")


def _reject_bad_rows(
    topic: str, fields: dict[str, Any], faults: list[ErrorDetails], source: str, rules: FormatRules
) -> Iterator[Message | Rejected]:
    """Yield a rejection for each bad row of a batch, and then the batch of the valid rows."""
    rows = fields[topic]
    first_faults = {int(fault["loc"][1]): fault for fault in reversed(faults)}
    community = forms.valid_id(fields.get("community"))
    for row, fault in sorted(first_faults.items()):
        payload = None if _too_deep(rows[row]) else _excerpt(orjson.dumps(rows[row]), rules)
        yield Rejected.one(community, "invalid", _reason(fault), source, payload)
    good = [item for row, item in enumerate(rows) if row not in first_faults]
    yield from _validated(topic, fields | {topic: good}, source, rules)


def _too_deep(value: object, depth: int = 0) -> bool:
    if not isinstance(value, dict | list):
        return False
    children = value.values() if isinstance(value, dict) else value
    return depth >= MAX_DEPTH or any(_too_deep(child, depth + 1) for child in children)


def _reason(fault: ErrorDetails) -> str:
    # Both parts can quote the input, which may be a megabyte long.
    place = key_text(fault["loc"])[:_EXCERPT_BYTES]
    cause = fault["msg"].removeprefix("Value error, ")[:_EXCERPT_BYTES]
    return f"{place}: {cause}" if place else cause


def _excerpt(value: bytes | None, rules: FormatRules) -> str | None:
    value = forms.unframed(value) if value and rules.reads_forms else value
    return value[:_EXCERPT_BYTES].decode(errors="replace") if value else None
