"""P1 telegrams of Dutch, Belgian and Luxembourg meters (DSMR 2.2 to 5), and captures of them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from functools import cache
from io import BytesIO

import numpy as np

from settlement.intake.metering.registers import spans_between
from settlement.model.clock import utc_text
from settlement.model.inputs import IN, OUT
from settlement.model.sections.settings import IntakeSettings
from streams.errors import InputError
from streams.inputs.formats.builder import FileBuilder
from streams.inputs.series.spans import MeterFile, Spans, new_spans
from streams.inputs.tables.sources import Source

MAX_TELEGRAM_BYTES = 32_768

_FRAME = re.compile(rb"(/[^!]*!)([0-9A-Fa-f]{0,4})")
_LINE = re.compile(r"^(\d-\d:[\d.]+)(\([^\r\n]*)", re.ASCII | re.MULTILINE)
_ENERGY = re.compile(r"\((\d{1,12})(?:\.(\d{1,3}))?\*(k?Wh)\)", re.ASCII)
_TIME = re.compile(r"\((\d{12})([WS])\)", re.ASCII)
_EQUIPMENT_CODES = ("0-0:96.1.1", "0-0:42.0.0", "0-0:96.1.0")
_TIME_CODE = "0-0:1.0.0"
_PADDING = b" \t\r\n\0"

_Lines = dict[str, list[str]]  # the values, with their brackets, by OBIS code

MAX_BYTES = 500 * 10**6
_Reading = tuple[int, int, int, float]  # line, time, import and export


@dataclass(frozen=True)
class Telegram:
    equipment_id: str | None
    at: datetime | None  # in UTC; there is no clock before DSMR 4
    import_wh: int
    export_wh: int | None  # some meters that cannot export have no register for it


def parse_telegram(data: bytes) -> Telegram:
    """Parse one P1 telegram, and verify its checksum if it has one. Raises `ValueError`."""
    lines: _Lines = {}
    for code, value in _LINE.findall(_checked_text(data.strip(_PADDING))):
        lines.setdefault(code, []).append(value.rstrip())
    exports = any(code.startswith("1-0:2.8.") for code in lines)
    return Telegram(
        _equipment_id(lines),
        _time(lines),
        _total_wh(lines, "1-0:1.8"),
        _total_wh(lines, "1-0:2.8") if exports else None,
    )


def telegrams(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield each telegram of a capture, even one cut short, with its first line's number.

    What lies between telegrams is skipped, such as the end of the one in which the capture began.
    """
    first = 0
    lines: list[bytes] = []
    for number, line in enumerate(BytesIO(data.removeprefix(b"\xef\xbb\xbf")), 1):
        if line.lstrip(_PADDING).startswith(b"/"):
            if lines:
                yield first, b"".join(lines)
            first, lines = number, [line]
        elif lines:
            lines.append(line)
            if line.startswith(b"!"):
                yield first, b"".join(lines)
                lines = []
    if lines:
        yield first, b"".join(lines)


def _checked_text(data: bytes) -> str:
    if len(data) > MAX_TELEGRAM_BYTES:
        raise ValueError(f"a telegram has at most {MAX_TELEGRAM_BYTES:,} bytes")
    if not data.startswith(b"/"):
        raise ValueError("a telegram starts with '/'")
    frame = _FRAME.fullmatch(data)
    if not frame:
        raise ValueError("a telegram ends with '!' and its checksum; this is cut short or runs on")
    text, stated = frame.groups()
    # Loggers often change the line ends, which the meter sends, and sums, as CR LF.
    if stated and int(stated, 16) != (computed := _crc(re.sub(rb"\r?\n", b"\r\n", text))):
        raise ValueError(f"the checksum is {stated.decode()}, but the text gives {computed:04X}")
    return text.decode("latin-1")


def _crc(data: bytes) -> int:
    """Return the CRC-16/ARC checksum of some bytes."""
    crc = 0
    for byte in data:
        crc = (crc >> 8) ^ _crc_of_byte((crc ^ byte) & 0xFF)
    return crc


@cache
def _crc_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = (crc >> 1) ^ (0xA001 if crc & 1 else 0)
    return crc


def _value(lines: _Lines, code: str) -> str | None:
    values = lines.get(code, [])
    if len(values) > 1:
        raise ValueError(f"{code} appears {len(values)} times")
    return values[0] if values else None


def _equipment_id(lines: _Lines) -> str | None:
    value = next(filter(None, (_value(lines, code) for code in _EQUIPMENT_CODES)), "").strip("()")
    # The standard writes the label's characters in hexadecimal; old meters write them plainly.
    if re.fullmatch(r"(?:[2-6][0-9A-Fa-f]|7[0-9A-Ea-e])+", value):
        value = bytes.fromhex(value).decode()
    if not (value.isascii() and value.isprintable()):
        raise ValueError(f"the equipment id is not text: {value[:40]!r}")
    return value.strip() or None


def _time(lines: _Lines) -> datetime | None:
    value = _value(lines, _TIME_CODE)
    if value is None:
        return None
    fault = ValueError(f"{_TIME_CODE} is not a time as YYMMDDhhmmss and W or S: {value[:40]!r}")
    if not (found := _TIME.fullmatch(value)):
        raise fault
    year, month, day, hour, minute, second = (int(found[1][n : n + 2]) for n in range(0, 12, 2))
    zone = timezone(timedelta(hours=2 if found[2] == "S" else 1))
    try:
        return datetime(2000 + year, month, day, hour, minute, second, 0, zone).astimezone(UTC)
    except ValueError:
        raise fault from None


def _total_wh(lines: _Lines, register: str) -> int:
    # One tariff alone would look like a register that fell.
    has_tariffs = f"{register}.1" in lines and f"{register}.2" in lines
    if f"{register}.0" in lines and ((total := _wh(lines, f"{register}.0")) or not has_tariffs):
        return total
    return sum(
        _wh(lines, f"{register}.{n}") for n in range(1, 10) if n <= 2 or f"{register}.{n}" in lines
    )


def _wh(lines: _Lines, code: str) -> int:
    value = _value(lines, code)
    if value is None:
        raise ValueError(f"the register {code} is missing")
    if not (found := _ENERGY.fullmatch(value)):
        raise ValueError(f"{code} is not an amount of kWh: {value[:40]!r}")
    whole, fraction, unit = found.groups("")
    return int(whole + fraction.ljust(3, "0")) if unit == "kWh" else int(whole)


def recognises(source: Source) -> bool:
    head = source.head()
    return bool(
        re.search(rb"(^|\n|\xbf)/[A-Za-z]{3}", head) and re.search(rb"\n1-0:[12]\.8\.", head)
    )


def read(into: FileBuilder) -> MeterFile:
    """Read a capture of telegrams. A garbled one is skipped, as the next makes up for it."""
    source = into.source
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
            if not (name := into.hints.meter or telegram.equipment_id):
                raise ValueError("the telegram names no meter; add the option `meter` ID")
            meter = into.names.number(name)
        except ValueError as error:
            faults.append(f"{source}:{line}: {error}")
            continue
        export_wh = np.nan if telegram.export_wh is None else telegram.export_wh
        readings[meter].append((line, int(telegram.at.timestamp()), telegram.import_wh, export_wh))
    if not readings:
        raise InputError(faults[0] if faults else f"{source}: there is no telegram in it")
    for own in readings.values():
        if len({reading[2:] for reading in own}) > 1 == len({reading[1] for reading in own}):
            raise InputError(
                f"{source}:{own[0][0]}: all {len(own):,} telegrams have one time, "
                f"{utc_text(own[0][1])}: the meter's clock stands still"
            )
    file = MeterFile("dsmr-p1", timezone="Europe/Amsterdam")
    if faults:
        file.notes.append(f"{len(faults):,} telegrams were left out, such as {faults[0]}")
    if all(len(own) == 1 for own in readings.values()):
        file.notes.append("one telegram gives only the registers' counts; usage takes two")
    file.spans = [
        _usage(m, np.array(own), p, file)
        for m, own in readings.items()
        for p in (IN, OUT)
        if not all(np.isnan(reading[2 + p]) for reading in own)
    ]
    return file


def _usage(meter: int, readings: np.ndarray, place: int, file: MeterFile) -> Spans:
    counts = readings[:, 2 + place].astype(np.float64)
    energy_spans, closing, notes = spans_between(
        readings[:, 1].astype(np.int64), counts, IntakeSettings().max_power_kw
    )
    spans = new_spans(len(closing))
    spans["start_s"], spans["end_s"], spans["wh"][:, place] = energy_spans[:3]
    spans["meter"], spans["part"], spans["line"] = meter, 1, readings[closing, 0]
    file.notes += notes
    return spans
