"""Infer a column's channel, phase or tariff from its name, where no profile describes it."""

import re
from typing import NamedTuple

from settlement.model.inputs import IN, OUT

_CHANNELS = {
    "import": re.compile(r"\b(import(s|ed)?|(netz)?bezug|offtake|afname|from (the )?grid)\b"),
    "export": re.compile(
        r"\b(export(s|ed)?|(netz)?einspeisung|injecti(on|e)|teruglevering|fe?ed ?in"
        r"|to (the )?grid)\b"
    ),
}
# These give a side, but not whether it is measured at the grid or behind the meter.
_SIDES = {
    IN: re.compile(r"\b(consum(ption|ed|o)|usage|used|load|verbrauch|verbruik|consommation)\b"),
    OUT: re.compile(r"\b(produc(tion|ed)|generat(ion|ed)|erzeugung|yield|ertrag|solar|pv)\b"),
}
_PART = re.compile(r"\b(l|phase ?|t|tariff? ?)([1-4])\b")
_FILLER = re.compile(
    r"\b(energy|energie|electricity|power|active|total|gesamt|grid|value|reading|meter|in|[km]?wh?)\b"
)


class ColumnMeaning(NamedTuple):
    channel: str | None
    side: int | None
    part: int  # a phase from 1, a tariff from 11, or else 0
    names_a_meter: bool  # it has other words too


def meaning_of(name: str) -> ColumnMeaning:
    text = re.sub(r"[\W_]+", " ", name.lower()).strip()
    channels = [channel for channel, words in _CHANNELS.items() if words.search(text)]
    sides = [side for side, words in _SIDES.items() if words.search(text)]
    part = _PART.search(text)
    rest = text
    for words in (*_CHANNELS.values(), *_SIDES.values(), _PART, _FILLER):
        rest = words.sub("", rest)
    return ColumnMeaning(
        channels[0] if len(channels) == 1 else None,
        sides[0] if len(sides) == 1 else None,
        int(part[2]) + 10 * part[1].startswith("t") if part else 0,
        bool(rest.strip()) or bool(_PART.fullmatch(text)),  # a flat may be called T1
    )
