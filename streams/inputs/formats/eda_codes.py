"""Austria's meter codes and qualities, which EDA's workbook and ConsumptionRecord share."""

from collections.abc import Mapping
from zoneinfo import ZoneInfo

import numpy as np

from settlement.model.inputs import ESTIMATED, IN, SUBSTITUTE
from streams.inputs.formats.builder import (
    MEASURED,
    PROVISIONAL,
    REPLACED,
    FileBuilder,
    joined,
    overlapping,
)
from streams.inputs.series.merging import is_firm, precedence_order
from streams.inputs.series.spans import Spans, new_spans

VIENNA = ZoneInfo("Europe/Vienna")
# A code that ends in T is after the participation factor: the part that is in this community.
IMPORT, IMPORT_PART, FROM_GRID = "1.9.0 G.01", "1.9.0 G.01T", "1.9.0 P.01"
OFFERED, RECEIVED, RECEIVED_RENEWABLE = "2.9.0 G.02", "2.9.0 G.03", "2.9.0 G.03R"
EXPORT, EXPORT_PART = "2.9.0 G.01", "2.9.0 G.01T"
SURPLUS, SURPLUS_PART = "2.9.0 P.01", "2.9.0 P.01T"
OF_CONSUMERS = (IMPORT, IMPORT_PART, FROM_GRID, OFFERED, RECEIVED, RECEIVED_RENEWABLE)
OF_PRODUCERS = (EXPORT, EXPORT_PART, SURPLUS, SURPLUS_PART)
_QUALITIES = {"": MEASURED, "L1": MEASURED, "L2": REPLACED, "L3": PROVISIONAL}
_QUALITIES |= {"01": MEASURED, "02": MEASURED, "03": REPLACED, "04": REPLACED}  # read; calculated
_ROUNDING_WH = 1.0  # export has three decimals of a kWh where surplus has six


def code_in(text: str) -> str | None:
    """Return the known code, such as `1.9.0 G.01`, within `1-1:1.9.0 G.01`; otherwise None."""
    medium, _, code = " ".join(text.upper().split()).partition(":")
    return code if medium == "1-1" and code in OF_CONSUMERS + OF_PRODUCERS else None


def quality_flags(text: str, count: int, into: FileBuilder) -> int:
    """Return the span flags of a quality code. If it is unknown, note its `count` values."""
    if text.upper() not in _QUALITIES:
        into.count(f"values of the unknown quality {text[:20]!r}, taken as estimates", count)
    return _QUALITIES.get(text.upper(), PROVISIONAL)


def add_meter(meter: str, series: Mapping[str, Spans], into: FileBuilder) -> None:
    """Add one meter's channels to the file, from its series by meter code."""
    of = {code: series.get(code, new_spans(0)) for code in OF_CONSUMERS + OF_PRODUCERS}

    def filled(channel: str, whole: str, part: str, rest: str, shared: str) -> Spans:
        parts = _outside(of[part], of[whole])
        # What went through the grid is all there was, but only where nothing was shared.
        rests = _outside(of[rest], of[whole], parts, of[shared])
        for code, spans in ((part, parts), (rest, rests)):
            into.count(f"values of {code} taken as {channel}, for lack of {whole}", len(spans))
        return joined([of[whole], parts, rests])

    imported = filled("import", IMPORT, IMPORT_PART, FROM_GRID, RECEIVED)
    into.add(meter, "import", imported)
    into.add(meter, "export", filled("export", EXPORT, EXPORT_PART, SURPLUS, SURPLUS_PART))
    into.add(meter, "shared_in", of[RECEIVED])
    into.add(meter, "shared_out", _supplied(of, into))
    for code in (OFFERED, RECEIVED_RENEWABLE):
        alone = _outside(of[code], of[RECEIVED])
        into.count(f"values of {code} left out, which do not replace {RECEIVED}", len(alone))
    alone = _outside(of[FROM_GRID], imported)
    into.count(f"values of {FROM_GRID} left out, which do not replace {IMPORT}", len(alone))


def _outside(spans: Spans, *others: Spans) -> Spans:
    return spans[~overlapping(spans, joined(others))]


def _supplied(of: Mapping[str, Spans], into: FileBuilder) -> Spans:
    """Return `shared_out`: export less surplus, after the participation factor where given."""
    export = _latest(joined([of[EXPORT_PART], _outside(of[EXPORT], of[EXPORT_PART])]))
    surplus = _latest(joined([of[SURPLUS_PART], _outside(of[SURPLUS], of[SURPLUS_PART])]))
    _, ours, theirs = np.intersect1d(export["start_s"], surplus["start_s"], return_indices=True)
    alike = export["end_s"][ours] == surplus["end_s"][theirs]
    spans, less = export[ours[alike]], surplus[theirs[alike]]
    lone = len(export) - len(spans) + len(_outside(of[SURPLUS_PART], spans))
    into.count("intervals with no `shared_out`, which needs export and surplus in one file", lone)
    mixed = overlapping(spans, of[EXPORT_PART]) != overlapping(spans, of[SURPLUS_PART])
    remark = "intervals in which only one of export and surplus is after the participation factor"
    into.count(remark, int(mixed.sum()))
    wh = spans["wh"][:, IN] - less["wh"][:, IN]
    firm, estimated = is_firm(spans) & is_firm(less), (spans["flags"] | less["flags"]) & ESTIMATED
    spans["flags"] = estimated | SUBSTITUTE * (firm & (estimated > 0))
    spans["updated_s"] = np.maximum(spans["updated_s"], less["updated_s"])
    spans["wh"][:, IN] = wh.round(9).clip(0)
    sound = wh >= -_ROUNDING_WH
    into.count("intervals with no `shared_out`, since surplus exceeds export", int((~sound).sum()))
    supplied: Spans = spans[sound]
    return supplied


def _latest(spans: Spans) -> Spans:
    """Keep, for each start, only the span whose value counts."""
    spans = spans[precedence_order(spans, spans["start_s"])]
    return spans.compress(np.diff(spans["start_s"], append=-1) != 0)
