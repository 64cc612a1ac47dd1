"""Word error messages. A pydantic error becomes one key and one cause that a user can act on."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from settlement.errors import InputError
from settlement.model.base import ConfigError, Key

_Model = TypeVar("_Model", bound=BaseModel)
CONFIG_FAULTS = (ValidationError, ConfigError)
_SHOWN_CHARACTERS = 60
# Pydantic adds these steps to a value's path, but they are not keys in the file.
_NOT_KEYS = ("<fixed>", "<series>", "<bands>", "[key]")
_CAUSES = {
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "list_type": "must be a list; a list of tables has headers in [[double brackets]]",
    "string_type": "must be text, in quotes",
    "float_type": "must be a number, without quotes",
    "int_type": "must be a whole number, without quotes",
    "bool_type": "must be true or false, without quotes",
    "too_short": "must not be empty",
    "string_too_short": "must not be empty",
    "too_long": "has at most {max_length:,} entries",
    "string_too_long": "has at most {max_length:,} characters",
}
_PATTERNS = {
    "currency": 'three capital letters, such as "EUR"',
    "cancel": "a number such as 2026-000001",
    "number_prefix": "up to eight letters, and perhaps a hyphen",
}


def unknown_name(name: str, names: Collection[str]) -> str:
    hint = "".join(f"did you mean {close!r}? " for close in get_close_matches(name, names, n=1))
    return f"{name!r} is unknown; {hint}the choices are: {', '.join(sorted(names)) or 'none'}"


def abridged(names: Iterable[str], most: int) -> str:
    """List the first few names, and count the rest: `a, b and 3 more`."""
    listed = list(names)
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more


def joined(statements: Iterable[str], most: int = 5) -> str:
    """Join the first few distinct statements with semicolons, and count the rest."""
    distinct = list(dict.fromkeys(statements))
    more = [f"and {len(distinct) - most:,} more"] * (len(distinct) > most)
    return "; ".join(distinct[:most] + more)


def validated(model: type[_Model], **fields: object) -> _Model:
    """Build a model from the fields that are not None. Raises `InputError` on the first fault."""
    try:
        return model.model_validate({k: v for k, v in fields.items() if v is not None})
    except ValidationError as error:
        fault = first_fault(error, model)
        raise InputError(fault.cause, field=str(fault.key[0]) if fault.key else None) from None


@contextmanager
def as_config_error(*key: str | int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ConfigError(key, str(error)) from None


def first_fault(error: ValidationError | ConfigError, model: type[BaseModel]) -> ConfigError:
    if isinstance(error, ConfigError):
        return error
    # A misspelt key is both unknown and missing, and the unknown one is what the user wrote.
    found = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
    key = tuple(part for part in found["loc"] if part not in _NOT_KEYS)
    if found["type"] == "missing":
        return ConfigError(key, "is missing")
    if found["type"] == "extra_forbidden":
        table = tuple(part for part in found["loc"][:-1] if part not in _NOT_KEYS)
        name = str(found["loc"][-1])
        return ConfigError((*table, name[:_SHOWN_CHARACTERS]), _unknown(name, table, model))
    if found["type"] == "string_pattern_mismatch" and key[-1] in _PATTERNS:
        cause = f"must be {_PATTERNS[str(key[-1])]}"
    elif found["type"] in _CAUSES:
        cause = _CAUSES[found["type"]].format_map(found.get("ctx", {}))
    else:
        cause = found["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if isinstance(found["input"], str | int | float):
        cause += f" (found {repr(found['input'])[:_SHOWN_CHARACTERS]})"
    return ConfigError(key, cause)


def _unknown(name: str, table: Key, model: type[BaseModel]) -> str:
    fields = _fields(model)
    for part in table:
        if isinstance(part, str) and part in fields:
            fields = _fields(fields[part])
    if name in _all_keys(model):
        return "does not belong in this table"
    close = get_close_matches(name.lower(), list(fields), n=1)
    hint = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(fields)}"
    return f"is no known key; {hint}"


def _fields(annotation: Any) -> dict[str, Any]:
    """The keys and types of the table that the annotation holds, perhaps in a list or a union."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return {f.alias or name: f.annotation for name, f in annotation.model_fields.items()}
    return {key: kind for inner in get_args(annotation) for key, kind in _fields(inner).items()}


def _all_keys(annotation: Any) -> Iterator[str]:
    for key, kind in _fields(annotation).items():
        yield key
        yield from _all_keys(kind)
