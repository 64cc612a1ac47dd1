"""The public surface, a line for each thing that a program may rely on.

`python -m tests.release.surface` adds what is new to surface.txt. Nothing is ever taken out of it.
"""

import inspect
from enum import EnumType
from pathlib import Path
from typing import get_args

from prometheus_client import REGISTRY
from typer.main import get_command

import settlement.sharing
import streams.monitoring.figures
import streams.monitoring.health  # noqa: F401
import wattpool
from settlement.model.config import Community
from settlement.model.messages import INPUT_TOPICS
from settlement.model.records import OUTPUT_TOPICS
from settlement.planning.investment.costs import Costs
from settlement.planning.weather import SitedAssets
from streams.cli.main import app
from streams.inputs.formats.tabular.profile import Profile
from streams.kafka.client.topics import topic_settings
from streams.ledger.exports import EXPORTS
from streams.live import http
from streams.live.config import BridgeConfig
from streams.monitoring.trouble import TROUBLE
from streams.schemas import json_schema
from streams.web import pages
from streams.web.app import create_app

RECORDED = Path(__file__).with_name("surface.txt")
FILES = {
    "community.toml": Community,
    "bridge.toml": BridgeConfig,
    "profile": Profile,
    "shared assets": SitedAssets,
    "investment": Costs,
}


def choices(annotation):
    if isinstance(annotation, EnumType):
        return list(annotation)
    return [choice for inner in get_args(annotation) for choice in choices(inner)]


def commands(command, name):
    """What is required is one line, so that requiring more takes that line away."""
    yield f"{name} requires {[p.name for p in command.params if p.required]}"
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    yield from (f"{name} argument {n}: {p.name}" for n, p in enumerate(arguments, 1))
    for parameter in command.params:
        flag = max(parameter.opts, key=len)
        if parameter not in arguments:
            yield from (f"{name} {option} = {parameter.default}" for option in parameter.opts)
        yield from (
            f"{name} {flag} {choice}" for choice in choices(parameter.type_descriptor.annotation)
        )
        if parameter.envvar:
            yield f"{name} ${parameter.envvar}"
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {word}")


def fields(schema, name, tables, *, taken_in):
    """An input may come to accept more. An output may gain fields, but none may change its type."""
    if "$ref" in schema:
        schema = tables[schema["$ref"].rpartition("/")[2]] | {
            k: v for k, v in schema.items() if k == "default"
        }
    if taken_in and "properties" in schema:
        yield f"{name} requires {schema.get('required', [])}"
    if "type" in schema:
        default = schema.get("default", {})
        shown = taken_in and isinstance(default, str | int | float)
        yield f"{name}: {schema['type']}{f' = {default}' if shown else ''}"
    yield from (f"{name} may be {choice}" for choice in schema.get("enum", []))
    inner = [(f"{name}.{key}", part) for key, part in schema.get("properties", {}).items()]
    inner += [(name, part) for key in ("anyOf", "oneOf") for part in schema.get(key, [])]
    inner += [(f"{name}[]", schema.get(key)) for key in ("items", "additionalProperties")]
    for place, part in inner:
        if isinstance(part, dict) and not place.endswith(".config"):  # listed as community.toml
            yield from fields(part, place, tables, taken_in=taken_in)


def model(kind, name, *, taken_in):
    schema = json_schema(kind) if kind.__doc__ else kind.model_json_schema()
    return fields(schema, name, schema.get("definitions") or schema.get("$defs"), taken_in=taken_in)


def routes():
    described = (app := create_app("", None)).openapi()
    for path, methods in described["paths"].items():
        parameters, tables = methods["get"]["parameters"], described["components"]["schemas"]
        yield f"GET {path} requires {[p['name'] for p in parameters if p['required']]}"
        yield from (f"GET {path}?{p['name']}" for p in parameters)
        answer = methods["get"]["responses"]["200"]["content"]["application/json"]["schema"]
        yield from fields(answer, f"GET {path} gives ", tables, taken_in=False)
    yield from (f"GET {route.path}" for route in pages.router.routes)
    yield from ("GET /" for route in app.routes if getattr(route, "path", "") == "/")
    yield from (f"POST {route.path}" for route in http._app({}, None).routes)


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    yield f"{name} requires {[p.name for p in parameters if p.default is p.empty]}"
    for place, p in enumerate(parameters):
        where = "by name" if p.kind is p.KEYWORD_ONLY else f"at {place}"
        yield f"{name} takes {p.name} {where}"


def python():
    for package in (settlement.sharing, wattpool):
        for name in package.__all__:
            public, full_name = getattr(package, name), f"{package.__name__}.{name}"
            if public is wattpool.InputError:
                yield full_name
            elif public is wattpool.Result:  # only a `Ledger` makes one, so it may gain fields
                yield from (f"wattpool.Result.{field}" for field in public.__annotations__)
            elif public is wattpool.Books:  # only `settle` makes one, so it may gain fields
                yield from (f"{full_name}.{field}" for field in public.__annotations__)
            else:
                yield from signature(full_name, public)
    yield from signature("wattpool.Stream.send", wattpool.Stream.send)
    for name, method in inspect.getmembers(wattpool.Ledger, inspect.isfunction):
        if not name.startswith("_"):
            yield from signature(f"wattpool.Ledger.{name}", method)
    yield from (f"wattpool.InputError.{name}" for name in ("code", "field", "cause"))


def surface():
    lines = {*commands(get_command(app), "wattpool"), *routes(), *python()}
    for name, kind in FILES.items():
        lines.update(model(kind, name, taken_in=True))
    for topic, kinds in INPUT_TOPICS.items():
        for kind in kinds:
            lines.update(model(kind, f"topic {topic} {kind.__name__}", taken_in=True))
    for topic, kind in OUTPUT_TOPICS.items():
        lines.update(model(kind, f"topic {topic}", taken_in=False))
    lines.update(f"topic {topic}" for topic in topic_settings())
    for name, (columns, _) in EXPORTS.items():
        lines.update(f"export {name} column {n}: {column}" for n, column in enumerate(columns, 1))
    families = (*REGISTRY.collect(), *TROUBLE.collect())  # only a worker registers the latter
    ours = (family for family in families if family.name.startswith("wattpool"))
    return lines | {f"metric {family.name}: {family.type}" for family in ours}


def recorded():
    return set(RECORDED.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    RECORDED.write_text("".join(f"{line}\n" for line in sorted(recorded() | surface())), "utf-8")
