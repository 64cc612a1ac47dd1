"""What may be wrong about a file of any format, judged by the spans that its reader gives."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from settlement.model.clock import HOUR_S
from settlement.model.inputs import IN, OUT
from settlement.model.sections.settings import IntakeSettings
from settlement.numerics.arrays import Floats
from streams.errors import InputError
from streams.inputs.hints import OPTIONS, Hints, WatchedHints
from streams.inputs.series.spans import (
    CHANNEL_NAMES,
    KIND,
    MeterFile,
    Spans,
    grouped,
)
from streams.inputs.series.spool import MeterNames
from streams.inputs.tables.sources import Source

_HOUSEHOLD_KW = 30.0
_SAMPLED_SPANS = 500_000
_SHORTEST_S = 300  # a register that is polled every second moves in jumps
_MADE_UP = re.compile(r"\D+|meter-\d+")  # an operator's id has digits


@dataclass
class Evidence:
    """Of one file. It is complete once its spans have been read through."""

    source: Source
    file: MeterFile
    hints: WatchedHints
    may_be_registers: bool = False  # `--values registers` applies to it
    vague: bool = False  # nothing in its header says that a row is an interval
    meters: set[int] = field(default_factory=set)
    channels: set[str] = field(default_factory=set)
    first_s: int = 2**62
    end_s: int = 0


class Doubts:
    """For files that are read together. It adds to their `doubts` and `notes`."""

    def __init__(self, names: MeterNames, for_all: Hints, *, has_limits: bool) -> None:
        """`has_limits` says that intake will hold each reading against its member's power."""
        self._names, self._for_all, self._has_limits = names, for_all, has_limits
        self._seen: list[Evidence] = []

    def watch(self, seen: Evidence) -> MeterFile:
        self._seen.append(seen)
        seen.file.spans = self._watched(seen, seen.file.spans)
        return seen.file

    def settle(self, *, other_files: bool = False) -> None:
        """Once all have been read. `other_files`, which are not among them, may need an option."""
        self._doubt_made_up_names()
        for option in OPTIONS:
            given = [seen for seen in self._seen if seen.hints.stated(option) is not None]
            general = getattr(self._for_all, option)
            sharing = [seen for seen in given if seen.hints.stated(option) == general]
            idle = [seen for seen in given if seen.hints.stated(option) != general]
            if not any(self._heeds(seen, option) for seen in sharing):
                idle += sharing[:1]
            for seen in idle:
                if not self._heeds(seen, option):
                    self._tell_unused(seen, option, other_files and seen is [*sharing, None][0])

    def refuse(self) -> None:
        for seen in self._seen:
            refuse_doubts(seen.source, seen.file)

    def _watched(self, seen: Evidence, blocks: Iterable[Spans]) -> Iterator[Spans]:
        sample: list[Spans] = []
        room, peak = _SAMPLED_SPANS, (0.0, 0, 0)
        for spans in blocks:
            if len(spans):
                _tally(seen, spans)
                power_kw = _power_kw(spans)
                top = spans[row := int(power_kw.argmax())]
                peak = max(peak, (float(power_kw[row]), int(top["meter"]), int(top["line"])))
                if room > 0 and (seen.vague or power_kw[row] > _HOUSEHOLD_KW):
                    large = np.isin(spans["meter"], spans["meter"][power_kw > _HOUSEHOLD_KW])
                    sample.append(spans[large | seen.vague][:room])
                    room -= len(sample[-1])
            yield spans
        if not (sample and self._doubt_registers(seen, np.concatenate(sample))):
            self._doubt_power(seen, *peak)

    def _name(self, meter: int) -> str:
        return list(self._names.numbers)[meter]

    def _doubt_registers(self, seen: Evidence, spans: Spans) -> bool:
        if seen.hints.stated("values") == "registers" and seen.may_be_registers:
            return False
        spans = spans[np.argsort(spans["start_s"], kind="stable")]
        kind = spans["flags"] & KIND
        series = (spans["part"].astype(np.int64) << 20 | spans["meter"]) * (KIND + 1) + kind
        for own in grouped(spans, series):
            for place in (IN, OUT):
                given = own[~np.isnan(own["wh"][:, place])]
                if not _only_rises(given, place, seen.vague):
                    continue
                if seen.hints.values == "intervals":
                    return False
                kwh, flag = given["wh"][[0, -1], place] / 1000, int(own["flags"][0] & KIND)
                channel = CHANNEL_NAMES[place, flag]
                seen.file.doubts.append(
                    f"the {channel} of {self._name(own['meter'][0])!r} keeps rising, "
                    f"from {kwh[0]:,.3f} to {kwh[1]:,.3f} kWh, as a register does; add "
                    + "--values registers, or " * seen.may_be_registers
                    + "--values intervals if each value is the energy of its own interval"
                )
                return True
        return False

    def _doubt_power(self, seen: Evidence, peak_kw: float, meter: int, line: int) -> None:
        if self._has_limits or seen.hints.max_power or peak_kw <= IntakeSettings().max_power_kw:
            return
        seen.file.doubts.append(
            f"{self._name(meter)!r} seems to reach {peak_kw:,.0f} kW on line {line}; check the "
            "unit, and if that is right, add --max-power KW with the rating of its connection"
        )

    def _doubt_made_up_names(self) -> None:
        earlier: dict[int, list[Evidence]] = {}
        for seen in self._seen:
            unnamed = "meter" in seen.hints.asked and not seen.hints.stated("meter")
            if not (unnamed and len(seen.meters) == 1 and not seen.file.doubts):
                continue
            [meter] = seen.meters
            if not _MADE_UP.fullmatch(name := self._name(meter)):
                continue
            others = earlier.setdefault(meter, [])
            rival = next((other for other in others if _overlap(seen, other)), None)
            if rival or len(others) == 1:
                (seen.file.doubts if rival else seen.file.notes).append(
                    f"it and {(rival or others[0]).source} both call their meter {name!r}; add "
                    "--meter FILE=ID for each, or --meter ID if they are of one meter"
                )
            others.append(seen)

    def _heeds(self, seen: Evidence, option: str) -> bool:
        """Whether its reader needed the option, or the file says the same."""
        value = seen.hints.stated(option)
        if option == "meter":
            return self._names.numbers.get(value) in seen.meters
        if option == "channel":
            wanted = {"import", "export"} if value == "net" else {value}
            return wanted <= seen.channels or not seen.channels
        return option in seen.hints.asked or (option == "timezone" and value == seen.file.timezone)

    def _tell_unused(self, seen: Evidence, option: str, excused: bool) -> None:
        """The file's own word counts, unless the two differ on what is to be billed."""
        text = f"--{option.replace('_', '-')} {seen.hints.stated(option)} was not used: "
        cause, differs = "the file, its format or the configuration settles that", False
        if option == "channel":
            cause, differs = f"the file says it has {' and '.join(sorted(seen.channels))}", True
        elif option == "meter" and seen.meters:
            named = ", ".join(repr(self._name(meter)) for meter in sorted(seen.meters)[:3])
            cause, differs = f"the file names {named}", len(seen.meters) > 1
        elif option == "profile":
            cause = f"the file lacks its columns, and was read as {seen.file.format}"
        if differs and not excused:
            advice = "leave the option out, or describe the table in a --profile"
            seen.file.doubts.append(f"{text}{cause}; {advice}")
        else:
            seen.file.notes.append(text + cause)


def refuse_doubts(source: Source, file: MeterFile) -> None:
    if file.doubts:
        raise InputError(f"{source}: " + ". Also, ".join(file.doubts))


def _tally(seen: Evidence, spans: Spans) -> None:
    """Only what an option or a made-up name will be held against, as files may be huge."""
    hints = seen.hints
    if hints.stated("meter") or hints.stated("channel") or "meter" in hints.asked:
        seen.meters.update(np.unique(spans["meter"]).tolist())
        seen.first_s = min(seen.first_s, int(spans["start_s"].min()))
        seen.end_s = max(seen.end_s, int(spans["end_s"].max()))
        for place in (IN, OUT):
            kinds = np.unique(spans["flags"][~np.isnan(spans["wh"][:, place])] & KIND)
            seen.channels.update(CHANNEL_NAMES[place, kind] for kind in kinds.tolist())


def _overlap(one: Evidence, other: Evidence) -> bool:
    return one.first_s < other.end_s and other.first_s < one.end_s


def _power_kw(spans: Spans) -> Floats:
    wh = np.fmax(np.fmax(spans["wh"][:, IN], spans["wh"][:, OUT]), 0)
    power_kw: Floats = wh / np.maximum(spans["end_s"] - spans["start_s"], _SHORTEST_S)
    return power_kw * (HOUR_S / 1000)


def _only_rises(spans: Spans, place: int, vague: bool) -> bool:
    """Use falls about as often as it rises. A register falls only at a dropout or a reset."""
    wh = spans["wh"][:, place]
    steps = np.diff(wh)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if rises < 2 or 6 * falls > rises:
        return False
    level_wh = float(np.median(wh))
    far_above_steps = level_wh > 10 * np.median(steps[steps > 0])
    hours = float(np.median(spans["end_s"] - spans["start_s"])) / HOUR_S
    too_much = level_wh > 1000 * _HOUSEHOLD_KW * hours
    if vague:
        return bool(rises >= 6 or far_above_steps)
    return bool(too_much and far_above_steps)
