"""A capture of DSMR P1 telegrams."""

import re
from collections import defaultdict

import numpy as np

from settlement.intake.registers import stretches_of
from settlement.model.inputs import IN, OUT
from settlement.model.settings import IntakeSettings
from streams.errors import InputError
from streams.meters.dsmr import parse_telegram, telegrams
from streams.meters.hints import Hints
from streams.meters.sources import Source
from streams.meters.spans import MeterFile, Spans, new_spans
from streams.meters.spool import MeterNames

MAX_BYTES = 500 * 10**6
_Reading = tuple[int, int, int, int]  # line, time, import and export


def recognises(source: Source) -> bool:
    head = source.head()
    return bool(
        re.search(rb"(^|\n|\xbf)/[A-Za-z]{3}", head) and re.search(rb"\n1-0:[12]\.8\.", head)
    )


def read(source: Source, names: MeterNames, hints: Hints) -> MeterFile:
    """A serial line garbles a telegram now and then, and the next one makes up for it."""
    data = source.head(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{source}: a capture has at most {MAX_BYTES:,} bytes; split it")
    readings: dict[int, list[_Reading]] = defaultdict(list)
    faults = []
    for line, text in telegrams(data):
        try:
            telegram = parse_telegram(text)
            if telegram.at is None:
                raise ValueError(
                    "the telegram has no time; only `wattpool bridge` can take it, live"
                )
            meter = names.number(hints.meter or telegram.equipment_id or "")
        except ValueError as error:
            faults.append(f"{source}:{line}: {error}")
            continue
        readings[meter].append(
            (line, int(telegram.at.timestamp()), telegram.import_wh, telegram.export_wh)
        )
    if not readings:
        raise InputError(faults[0] if faults else f"{source}: there is no telegram in it")
    file = MeterFile("dsmr-p1", timezone="Europe/Amsterdam")
    file.notes += [
        f"{len(faults):,} telegrams were left out, such as {fault}" for fault in faults[:1]
    ]
    if all(len(own) == 1 for own in readings.values()):
        file.notes.append("one telegram gives only the registers' counts; usage takes two")
    file.spans = [
        _usage(m, np.array(own), p, file) for m, own in readings.items() for p in (IN, OUT)
    ]
    return file


def _usage(meter: int, readings: np.ndarray, place: int, file: MeterFile) -> Spans:
    counts = readings[:, 2 + place].astype(np.float64)
    stretches, closing, notes = stretches_of(readings[:, 1], counts, IntakeSettings().max_power_kw)
    spans = new_spans(len(closing))
    spans["start_s"], spans["end_s"], spans["wh"][:, place] = stretches[:3]
    spans["meter"], spans["part"], spans["line"] = meter, 1, readings[closing, 0]
    file.notes += notes
    return spans
