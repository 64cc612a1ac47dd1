"""Generate the topics' JSON schemas and AsyncAPI file: `python -m streams.schemas DIR`."""

import json
import re
import sys
from collections.abc import Collection
from itertools import chain
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

from settlement.dispatch.controllers import CONTROLLERS
from settlement.formation.methods import METHODS
from settlement.model.base import SCHEMA_VERSION
from settlement.model.config import Community
from settlement.model.messages import INPUT_TOPICS
from settlement.model.records import OUTPUT_TOPICS, Record
from settlement.sharing.rules import RULES

Json = dict[str, Any]
# Draft 7 is the one that every AsyncAPI 3 tool must understand.
_DIALECT = "http://json-schema.org/draft-07/schema#"
_SCHEMA_FORMAT = "application/schema+json;version=draft-07"
_TOPICS: dict[str, tuple[type[BaseModel], ...]] = {
    **INPUT_TOPICS,
    **{topic: (record,) for topic, record in OUTPUT_TOPICS.items()},
}
# The models cannot list these choices, since the modules that define them import the models.
_CHOICES: dict[tuple[str, str], Collection[str]] = {
    ("FormationSettings", "method"): METHODS,
    ("DispatchSettings", "controller"): CONTROLLERS,
    ("SharingSettings", "rule"): RULES,
}


class _Untitled(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def file_name(model: type[BaseModel]) -> str:
    """Return a model's schema file name: `reading-batch.schema.json` for `ReadingBatch`."""
    return re.sub(r"(?<=.)([A-Z])", r"-\1", model.__name__).lower() + ".schema.json"


def json_schema(model: type[BaseModel]) -> Json:
    schema = model.model_json_schema(
        ref_template="#/definitions/{model}",
        schema_generator=_Untitled,
        mode="serialization" if issubclass(model, Record) else "validation",
    )
    definitions = schema.pop("$defs", {})
    for (table, key), choices in _CHOICES.items():
        if table in definitions:
            definitions[table]["properties"][key]["enum"] = sorted(choices)
    head = {"$schema": _DIALECT, "title": schema["title"], "description": schema["description"]}
    return head | schema | ({"definitions": definitions} if definitions else {})


def asyncapi() -> Json:
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "wattpool",
            "version": str(SCHEMA_VERSION),
            "description": "The public Kafka topics of wattpool, under the default prefix. "
            "Consume with `isolation.level=read_committed`.",
        },
        "defaultContentType": "application/json",
        "channels": {topic: _channel(topic) for topic in _TOPICS},
        "operations": dict(map(_operation, _TOPICS)),
        "components": {
            "messages": {m.__name__: _message(m) for models in _TOPICS.values() for m in models}
        },
    }


def _channel(topic: str) -> Json:
    names = [model.__name__ for model in _TOPICS[topic]]
    messages = {name: {"$ref": f"#/components/messages/{name}"} for name in names}
    return {"address": f"wattpool.{topic}", "messages": messages}


def _operation(topic: str) -> tuple[str, Json]:
    action = "receive" if topic in INPUT_TOPICS else "send"
    return action + topic.title(), {"action": action, "channel": {"$ref": f"#/channels/{topic}"}}


def _message(model: type[BaseModel]) -> Json:
    return {
        "summary": model.__doc__,
        "payload": {"schemaFormat": _SCHEMA_FORMAT, "schema": {"$ref": f"./{file_name(model)}"}},
        "bindings": {
            "kafka": {"key": {"type": "string", "description": "The community's id, if known."}}
        },
    }


def documents() -> dict[str, Json]:
    """Return every JSON schema and the AsyncAPI document, keyed by file name."""
    models: list[type[BaseModel]] = [Community, *chain.from_iterable(_TOPICS.values())]
    return {file_name(m): json_schema(m) for m in models} | {"asyncapi.json": asyncapi()}


def write_schemas(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, document in documents().items():
        text = json.dumps(document, indent=2, ensure_ascii=False) + "\n"
        (folder / name).write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        print("usage: python -m streams.schemas DIR", file=sys.stderr)
        sys.exit(2)
    write_schemas(Path(sys.argv[1]))
