"""Field types and limits that the configuration, messages and records have in common."""

import unicodedata
from datetime import UTC, date, datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

SCHEMA_VERSION = 1
MAX_MEMBERS = 10_000
MAX_METERS = 20_000
MAX_ID_LENGTH = 64
MAX_PRICE_PER_KWH = 100_000
FIRST_YEAR, LAST_YEAR = 2000, 2199
FIRST_S = int(datetime(FIRST_YEAR, 1, 1, tzinfo=UTC).timestamp())
END_S = int(datetime(LAST_YEAR + 1, 1, 1, tzinfo=UTC).timestamp())

Key = tuple[str | int, ...]  # the path to a value through tables and lists


class Model(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        serialize_by_alias=True,
    )


def added(default: Any, **options: Any) -> Any:
    """Declare a key that format 1 lacks. At its default, it changes no configuration's digest."""
    return Field(default, exclude_if=lambda value: value == default, **options)


class ConfigError(ValueError):
    """A fault in a configuration that shows only when its parts are read together."""

    def __init__(self, key: Key, cause: str) -> None:
        super().__init__(f"{key_text(key)}: {cause}")
        self.key = key
        self.cause = cause


def key_text(key: Key) -> str:
    """Format a key as `members[2].battery`, counting from 1 as a reader of the file would."""
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key)
    return "".join(parts).lstrip(".")


def _plain_text(text: str) -> str:
    if not text.isprintable() or text != text.strip():
        raise ValueError("an id has no control characters and no spaces at its ends")
    return composed(text)


def composed(text: str) -> str:
    """Normalise text to Unicode NFC, so that both encodings of ü give the same id."""
    return unicodedata.normalize("NFC", text)


def not_a_number(value: Any) -> Any:
    # pydantic would read 20260315 as seconds since 1970.
    if isinstance(value, int | float) or (isinstance(value, str) and "-" not in value[1:]):
        raise ValueError("write a date or time as in 2026-03-15 or 2026-03-15T10:00:00Z")
    return value


def false_is_none(value: Any) -> Any:
    """Read `false` as None, since TOML has no null."""
    return None if value is False else value


def plausible_year(moment: datetime) -> datetime:
    if not FIRST_YEAR <= moment.year <= LAST_YEAR:
        raise ValueError(f"the year must be from {FIRST_YEAR} to {LAST_YEAR}")
    return moment


Id = Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH), AfterValidator(_plain_text)]
Number = Annotated[float, Field(strict=True)]
Count = Annotated[int, Field(strict=True)]
PerKwh = Annotated[float, Field(strict=True, ge=-MAX_PRICE_PER_KWH, le=MAX_PRICE_PER_KWH)]
Fee = Annotated[Number, Field(ge=0, le=1e9)]
VatRate = Annotated[Number, Field(ge=0, lt=1)]
Day = Annotated[
    date,
    # After a validator, the bounds would be shown as Python objects, and go into the schema.
    Field(ge=date(FIRST_YEAR, 1, 1), le=date(LAST_YEAR, 12, 31)),
    BeforeValidator(not_a_number),
]
Moment = Annotated[
    datetime,
    BeforeValidator(not_a_number),
    AfterValidator(plausible_year),
    # JSON Schema's `date-time` would demand both a time and an offset.
    WithJsonSchema({"type": "string", "pattern": r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?$"}),
]
"""A moment is a date or a whole hour, on the community's clock unless it has an offset."""
