"""A fast path that turns many valid readings into a block without building a model per row.

Rows repeat their meters, their starts and their fields, so the models check each of those once.
Anything unusual is left to `parsing.parse`, which also says what is wrong with it.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import orjson
from pydantic import TypeAdapter

from settlement.model.base import Id, plausible_year
from settlement.model.inputs import IN, LEVEL, OUT, Readings
from settlement.model.messages import (
    MAX_BATCH,
    MAX_INPUT_BYTES,
    MAX_WH,
    Instant,
    Reading,
    ReadingBatch,
    ReadingMessage,
    Start,
)
from settlement.numerics.arrays import Ints
from streams.wire.forms import with_community

_MIN_BYTES = 4_000
_MAX_ROW_SHAPES = 16
_FAULTS = (ValueError, TypeError, LookupError, AttributeError, OverflowError)
_IDS, _STARTS = TypeAdapter(list[Id]), TypeAdapter(list[Start])
_INSTANTS = TypeAdapter(list[Instant | None])
_UNUSUAL = {"shared_in_wh", "shared_out_wh", "fractions_mwh"}
_COLUMNS = {
    "import_wh": IN,
    "load_wh": IN,
    "export_wh": OUT,
    "generation_wh": OUT,
    "battery_level_wh": LEVEL,
}


def parse_batch(
    value: bytes | None, origin: tuple[str, int], key: bytes | None = None
) -> Readings | None:
    if not value or not _MIN_BYTES <= len(value) <= MAX_INPUT_BYTES["readings"]:
        return None
    try:
        fields = with_community(orjson.loads(value), key)
        rows, head = fields["readings"], ReadingBatch.model_validate(fields | {"readings": []})
        block = _block(head.community, rows, Reading, origin[0], [origin[1]] * len(rows))
    except _FAULTS:
        return None
    block.more, block.delivery = head.more, head.delivery or ""
    block.files = [head.file] if head.file else []
    return block


def parse_singles(values: Iterable[bytes], place: str, offsets: Iterable[int]) -> list[Readings]:
    """Parse one-reading messages into a block per community, or return [] if any is unusual."""
    rows, lines = defaultdict(list), defaultdict(list)
    try:
        for row, offset in zip(map(orjson.loads, values), offsets, strict=True):
            rows[row["community"]].append(row)
            lines[row["community"]].append(offset)
        if _IDS.validate_python(list(rows)) != list(rows):
            return []
        blocks = [_block(name, rows[name], ReadingMessage, place, lines[name]) for name in rows]
    except _FAULTS:
        return []
    for block in blocks:
        block.separate = True
    return blocks


def _block(
    community: str, rows: list[dict[str, Any]], model: type[Reading], place: str, lines: list[int]
) -> Readings:
    kinds = defaultdict(list)
    for number, row in enumerate(rows):
        kinds[(row.get("quality"), repr(row.get("schema_version"))), *row].append(number)
    if not 0 < len(rows) <= MAX_BATCH or len(kinds) > _MAX_ROW_SHAPES:
        raise ValueError("no plain batch")
    if any(_UNUSUAL.intersection(kind[1:]) for kind in kinds):
        raise ValueError("a row may become two, or have flags of its own")
    examples = [model.model_validate(rows[numbers[0]]) for numbers in kinds.values()]
    example_flags = Readings.of(community, examples, [(place, 0)] * len(examples)).flags
    flags, values = np.zeros(len(rows), np.int64), np.zeros((len(rows), 3), np.int64)
    for (kind, numbers), flag in zip(kinds.items(), example_flags, strict=True):
        places = np.array(numbers)
        flags[places] = flag
        for name in _COLUMNS.keys() & kind[1:]:
            values[places, _COLUMNS[name]] = _whole_wh([rows[number][name] for number in numbers])
    names, meter = _distinct([row["meter"] for row in rows])
    stamps, stamp = _distinct([row["start"] for row in rows])
    if _IDS.validate_python(names) != names:
        raise ValueError("an id is not in its composed form")
    starts_s = np.array([start.timestamp() for start in _STARTS.validate_python(stamps)], np.int64)
    dated = any("updated_at" in kind[1:] for kind in kinds)
    return Readings(
        updated_s=_updated_s(rows) if dated else None,
        community=community,
        meters=names,
        meter=meter,
        start_s=starts_s[stamp],
        values=values,
        flags=flags,
        sources=[place],
        source=np.zeros_like(meter),
        line=np.array(lines, np.int64),
    )


def _updated_s(rows: list[dict[str, Any]]) -> Ints | None:
    stamps, stamp = _distinct([row.get("updated_at") for row in rows])
    moments = _INSTANTS.validate_python(stamps)
    times_s = [plausible_year(moment).timestamp() if moment else 0 for moment in moments]
    return np.array(times_s, np.int64)[stamp] if any(moments) else None


def _whole_wh(column: list[Any]) -> Ints:
    if set(map(type, column)) != {int} or min(column) < -MAX_WH or max(column) > MAX_WH:
        raise ValueError("not all are whole Wh")
    return np.array(column, np.int64)


def _distinct(column: list[Any]) -> tuple[list[Any], Ints]:
    numbers = {value: number for number, value in enumerate(dict.fromkeys(column))}
    return list(numbers), np.fromiter(map(numbers.__getitem__, column), np.int64, len(column))
