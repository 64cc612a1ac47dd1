"""Plausibility checks on a meter file of any format, from the spans that its reader gives."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from settlement.model.clock import HOUR_S
from settlement.model.inputs import IN, OUT
from settlement.model.sections.settings import IntakeSettings
from settlement.numerics.arrays import Floats
from streams.errors import InputError
from streams.inputs.hints import OPTIONS, Hints, TrackedHints
from streams.inputs.series.spans import CHANNEL_NAMES, KIND, MeterFile, Spans, grouped
from streams.inputs.series.spool import MeterNames
from streams.inputs.tables.sources import Source

_HOUSEHOLD_KW = 30.0
_SAMPLED_SPANS = 500_000
_ENOUGH_ROWS = 12  # to tell what is usual for a meter
_SHORTEST_S = 300  # a register that is polled every second moves in jumps
_PLACEHOLDER_ID = re.compile(r"\D+|meter-\d+")  # an operator's id has digits


@dataclass
class FileFacts:
    """What the checks know about one file. It is complete once its spans have been read."""

    source: Source
    file: MeterFile
    hints: TrackedHints
    may_be_registers: bool = False  # the option `values` can make registers of its columns
    ambiguous: bool = False  # nothing in its header says that a row is an interval
    meters: set[int] = field(default_factory=set)
    channels: set[str] = field(default_factory=set)
    first_s: int = 2**62
    end_s: int = 0


class FileChecks:
    """Checks files that are read together, and adds to each one's `doubts` and `notes`."""

    def __init__(self, names: MeterNames, for_all: Hints, *, has_limits: bool) -> None:
        """Start with no files. `has_limits` says that intake will check each member's power."""
        self._names, self._for_all, self._has_limits = names, for_all, has_limits
        self._facts: list[FileFacts] = []
        self._series: dict[bytes, int] = {}  # the first meter with each fingerprint

    def watch(self, facts: FileFacts) -> MeterFile:
        self._facts.append(facts)
        facts.file.spans = self._checked(facts, facts.file.spans)
        return facts.file

    def check_ids_and_options(self, *, other_files: bool = False) -> None:
        """Check ids and unused options, after all files are read. `other_files` may use some."""
        self._check_placeholder_ids()
        for option in OPTIONS:
            given = [facts for facts in self._facts if facts.hints.stated(option) is not None]
            general = getattr(self._for_all, option)
            for facts in given:
                if facts.hints.stated(option) != general and not self._uses(facts, option):
                    self._report_unused(facts, option, excused=False)
            sharing = [facts for facts in given if facts.hints.stated(option) == general]
            if sharing and not any(self._uses(facts, option) for facts in sharing):
                self._report_unused(sharing[0], option, excused=other_files)

    def _checked(self, facts: FileFacts, blocks: Iterable[Spans]) -> Iterator[Spans]:
        sample: list[Spans] = []
        room, peak = _SAMPLED_SPANS, (0.0, 0, 0)
        for spans in blocks:
            if len(spans):
                _record_coverage(facts, spans)
                power_kw = _power_kw(spans)
                top = spans[row := int(power_kw.argmax())]
                peak = max(peak, (float(power_kw[row]), int(top["meter"]), int(top["line"])))
                if power_kw[row] > _HOUSEHOLD_KW:
                    self._check_spike(facts, power_kw[spans["meter"] == top["meter"]], top)
                if facts.file.format != "csv":
                    self._check_copies(facts, spans)
                if room > 0 and (facts.ambiguous or power_kw[row] > _HOUSEHOLD_KW):
                    large = np.isin(spans["meter"], spans["meter"][power_kw > _HOUSEHOLD_KW])
                    sample.append(spans[large | facts.ambiguous][:room])
                    room -= len(sample[-1])
            yield spans
        if not (sample and self._check_registers(facts, np.concatenate(sample))):
            self._check_power(facts, *peak)

    def _name(self, meter: int) -> str:
        return list(self._names.numbers)[meter]

    def _check_spike(self, facts: FileFacts, power_kw: Floats, top: np.void) -> None:
        """Note a meter's highest row if it dwarfs all others, as one that lost its comma does."""
        if len(power_kw) < _ENOUGH_ROWS:
            return
        second_kw, first_kw = np.partition(power_kw, -2)[-2:].tolist()
        if first_kw > 20 * second_kw:
            facts.file.notes.append(
                f"{self._name(top['meter'])!r} has {first_kw:,.0f} kW on line {top['line']}, and "
                f"at most {second_kw:,.1f} kW in the rows around it; check that value"
            )

    def _check_copies(self, facts: FileFacts, spans: Spans) -> None:
        """Note an export that an operator gives under two meters, as it would count twice."""
        spans = spans[(spans["wh"][:, OUT] > 0) & (spans["flags"] & KIND == 0)]
        for own in grouped(spans, spans["meter"]):
            if len(own) < _ENOUGH_ROWS:
                continue
            values = np.column_stack([own["start_s"], own["wh"][:, OUT]])
            meter = int(own["meter"][0])
            first = self._series.setdefault(hashlib.sha256(values.tobytes()).digest(), meter)
            if first == meter:
                continue
            note = (
                f"the export of {self._name(meter)!r} repeats that of {self._name(first)!r}, value "
                "for value, and both count; if it is one plant's, leave one out"
            )
            if note not in facts.file.notes:
                facts.file.notes.append(note)

    def _check_registers(self, facts: FileFacts, spans: Spans) -> bool:
        if facts.hints.stated("values") == "registers" and facts.may_be_registers:
            return False
        spans = spans[np.argsort(spans["start_s"], kind="stable")]
        kind = spans["flags"] & KIND
        series = (spans["part"].astype(np.int64) << 20 | spans["meter"]) * (KIND + 1) + kind
        for own in grouped(spans, series):
            for place in (IN, OUT):
                given = own[~np.isnan(own["wh"][:, place])]
                if not _only_rises(given, place, facts.ambiguous):
                    continue
                if facts.hints.values == "intervals":
                    return False
                kwh, flag = given["wh"][[0, -1], place] / 1000, int(own["flags"][0] & KIND)
                channel = CHANNEL_NAMES[place, flag]
                advice = "the option `values` intervals if each value is its own interval's energy"
                if facts.may_be_registers:
                    advice = f"the option `values` registers, or {advice}"
                facts.file.doubts.append(
                    f"the {channel} of {self._name(own['meter'][0])!r} keeps rising, "
                    f"from {kwh[0]:,.3f} to {kwh[1]:,.3f} kWh, as a register does; add {advice}"
                )
                return True
        return False

    def _check_power(self, facts: FileFacts, peak_kw: float, meter: int, line: int) -> None:
        if self._has_limits or facts.hints.max_power or peak_kw <= IntakeSettings().max_power_kw:
            return
        facts.file.doubts.append(
            f"{self._name(meter)!r} seems to reach {peak_kw:,.0f} kW on line {line}; check the "
            "unit, and if that is right, add the option `max_power` KW with the rating of its "
            "connection"
        )

    def _check_placeholder_ids(self) -> None:
        earlier: dict[int, list[FileFacts]] = {}
        for facts in self._facts:
            unnamed = "meter" in facts.hints.asked and not facts.hints.stated("meter")
            if not (unnamed and len(facts.meters) == 1 and not facts.file.doubts):
                continue
            [meter] = facts.meters
            if not _PLACEHOLDER_ID.fullmatch(name := self._name(meter)):
                continue
            others = earlier.setdefault(meter, [])
            clash = next((other for other in others if _overlap(facts, other)), None)
            if clash or len(others) == 1:
                (facts.file.doubts if clash else facts.file.notes).append(
                    f"it and {(clash or others[0]).source} both call their meter {name!r}; add "
                    "option `meter` FILE=ID for each, or option `meter` ID if they are of one meter"
                )
            others.append(facts)

    def _uses(self, facts: FileFacts, option: str) -> bool:
        """Whether a file's reader needed an option, or the file says the same as the option."""
        value = facts.hints.stated(option)
        if option == "meter":
            return self._names.numbers.get(value) in facts.meters
        if option == "channel":
            wanted = {"import", "export"} if value == "net" else {value}
            return wanted <= facts.channels or not facts.channels
        same_zone = option == "timezone" and value == facts.file.timezone
        return option in facts.hints.asked or same_zone

    def _report_unused(self, facts: FileFacts, option: str, excused: bool) -> None:
        """Note an unused option, or record a doubt if it contradicts what the file would bill."""
        text = f"the option `{option}` {facts.hints.stated(option)} was not used: "
        cause, differs = "the file, its format or the configuration settles that", False
        if option == "channel":
            cause, differs = f"the file says it has {' and '.join(sorted(facts.channels))}", True
        elif option == "meter" and facts.meters:
            named = ", ".join(repr(self._name(meter)) for meter in sorted(facts.meters)[:3])
            cause, differs = f"the file names {named}", len(facts.meters) > 1
        elif option == "profile":
            cause = f"the file lacks its columns, and was read as {facts.file.format}"
        if differs and not excused:
            advice = "leave the option out, or describe the table with the option `profile`"
            facts.file.doubts.append(f"{text}{cause}; {advice}")
        else:
            facts.file.notes.append(text + cause)


def refuse_ambiguous(source: Source, file: MeterFile) -> None:
    if file.doubts:
        raise InputError(f"{source}: " + ". Also, ".join(file.doubts))


def _record_coverage(facts: FileFacts, spans: Spans) -> None:
    """Record a file's meters, channels and period, but only if a later check will need them."""
    hints = facts.hints
    if hints.stated("meter") or hints.stated("channel") or "meter" in hints.asked:
        facts.meters.update(np.unique(spans["meter"]).tolist())
        facts.first_s = min(facts.first_s, int(spans["start_s"].min()))
        facts.end_s = max(facts.end_s, int(spans["end_s"].max()))
        for place in (IN, OUT):
            kinds = np.unique(spans["flags"][~np.isnan(spans["wh"][:, place])] & KIND)
            facts.channels.update(CHANNEL_NAMES[place, kind] for kind in kinds.tolist())


def _overlap(one: FileFacts, other: FileFacts) -> bool:
    return one.first_s < other.end_s and other.first_s < one.end_s


def _power_kw(spans: Spans) -> Floats:
    wh = np.fmax(np.fmax(spans["wh"][:, IN], spans["wh"][:, OUT]), 0)
    power_kw: Floats = wh / np.maximum(spans["end_s"] - spans["start_s"], _SHORTEST_S)
    return power_kw * (HOUR_S / 1000)


def _only_rises(spans: Spans, place: int, ambiguous: bool) -> bool:
    """Whether values look like a register's, which falls only at a dropout or a reset."""
    wh = spans["wh"][:, place]
    steps = np.diff(wh)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if rises < 2 or 6 * falls > rises:
        return False
    level_wh = float(np.median(wh))
    far_above_steps = level_wh > 10 * np.median(steps[steps > 0])
    hours = float(np.median(spans["end_s"] - spans["start_s"])) / HOUR_S
    too_much = level_wh > 1000 * _HOUSEHOLD_KW * hours
    if ambiguous:
        return bool(rises >= 6 or far_above_steps)
    return bool(too_much and far_above_steps)
