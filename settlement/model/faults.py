"""Turn pydantic's findings into one key and one cause that a person can act on."""

from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from settlement.model.base import ConfigError

_SHOWN_CHARACTERS = 60


def first_fault(error: ValidationError, model: type[BaseModel]) -> ConfigError:
    # A misspelt key is both unknown and missing, and the unknown one is what the user wrote.
    found = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
    key = tuple(part for part in found["loc"] if not str(part).startswith(("<", "[")))
    if found["type"] == "missing":
        return ConfigError(key, "is missing")
    if found["type"] == "extra_forbidden":
        close = get_close_matches(str(key[-1]), sorted(_key_names(model)), n=1)
        if close == [key[-1]]:
            return ConfigError(key, "does not belong in this table")
        return ConfigError(key, "is no known key" + "".join(f"; did you mean {k}?" for k in close))
    cause = found["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if isinstance(found["input"], str | int | float):
        cause += f" (found {repr(found['input'])[:_SHOWN_CHARACTERS]})"
    return ConfigError(key, cause)


def _key_names(annotation: Any) -> set[str]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields
        names = {field.alias or name for name, field in fields.items()}
        return names.union(*(_key_names(field.annotation) for field in fields.values()))
    return set().union(*map(_key_names, get_args(annotation)))
