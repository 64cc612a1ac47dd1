"""Summarise what meter files hold, as their readers understand it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from settlement.model.clock import HOUR_S
from settlement.model.inputs import ESTIMATED, LEVEL
from streams.errors import InputError
from streams.inputs.checks import FileChecks
from streams.inputs.formats.readers import read_meter_file
from streams.inputs.formats.tabular.reader import MeterExpectations
from streams.inputs.hints import FileHints
from streams.inputs.series.merging import Channel, Collected
from streams.inputs.series.spans import CHANNEL_NAMES, MeterFile
from streams.inputs.series.spool import MeterNames
from streams.inputs.tables.sources import File, Source, sources_in


@dataclass(frozen=True)
class Summary:
    """The totals, period, gaps and quality of one channel of one meter."""

    intervals: int
    total_kwh: float
    first_s: int
    end_s: int
    usual_s: int
    gaps: int
    longest_gap_s: int
    estimated: int
    repeated_rows: int
    peak_kw: float


@dataclass(frozen=True)
class BatteryLevels:
    """What a meter's reported levels show of its battery."""

    highest_kwh: float
    fastest_kw: float


@dataclass
class Inspection:
    files: list[tuple[Source, MeterFile]] = field(default_factory=list)
    meters: dict[str, dict[str, Summary]] = field(default_factory=dict)
    max_power_kw: dict[str, int] = field(default_factory=dict)  # by meter, as options say
    batteries: dict[str, BatteryLevels] = field(default_factory=dict)  # by meter


def inspect_files(paths: Sequence[File], hints: FileHints) -> Inspection:
    hints.check_against([path for path in paths if isinstance(path, Path)])
    found, names, collected = Inspection(), MeterNames(), Collected()
    checks = FileChecks(names, hints.of(Path()), has_limits=False)
    for path in paths:
        for source in sources_in(path):
            own, meters = hints.of(path, source.name), set[int]()
            limit_kw = own.max_power or MeterExpectations.max_power_kw
            expected = MeterExpectations(max_power_kw=limit_kw)
            file = read_meter_file(source, names, own, expected, checks, forecasts=None)
            for spans in file.spans:
                collected.add(spans, source.name)
                meters.update(np.unique(spans["meter"]).tolist() if own.max_power else ())
            if own.max_power:
                named = (name for name, number in names.numbers.items() if number in meters)
                found.max_power_kw |= dict.fromkeys(named, own.max_power)
            found.files.append((source, file))
    checks.check_ids_and_options()
    ids = list(names.numbers)
    for channel in collected.channels():
        if channel.place != LEVEL:
            name = CHANNEL_NAMES[channel.place, channel.kind]
            found.meters.setdefault(ids[channel.meter], {})[name] = _summary(channel)
        elif (levels := _levels(channel)).highest_kwh:
            found.batteries[ids[channel.meter]] = levels
    if not found.meters:
        notes = "".join(f"; {note}" for _, file in found.files[:3] for note in file.notes[:3])
        raise InputError(
            f"{', '.join(map(str, paths[:5]))}: there is no reading of electricity{notes}"
        )
    found.meters = dict(sorted(found.meters.items()))
    return found


def _summary(channel: Channel) -> Summary:
    spans = np.concatenate([part.spans for part in channel.parts])
    spans = spans[np.argsort(spans["start_s"], kind="stable")]
    start, end = spans["start_s"], spans["end_s"]
    lengths, counts = np.unique(end - start, return_counts=True)
    gaps = start[1:] - np.maximum.accumulate(end)[:-1]
    peaks = ((p.wh / (p.spans["end_s"] - p.spans["start_s"])).max() for p in channel.parts)
    return Summary(
        intervals=len(np.unique(start)),
        total_kwh=round(sum(float(part.wh.sum()) for part in channel.parts) / 1000, 6),
        first_s=int(start[0]),
        end_s=int(end.max()),
        usual_s=int(lengths[np.argmax(counts)]),
        gaps=int((gaps > 0).sum()),
        longest_gap_s=int(gaps.max(initial=0)),
        estimated=len(np.unique(start[spans["flags"] & ESTIMATED > 0])),
        repeated_rows=sum(part.repeated for part in channel.parts),
        peak_kw=float(sum(peaks)) * HOUR_S / 1000,
    )


def _levels(channel: Channel) -> BatteryLevels:
    part = channel.parts[0]
    watts = np.abs(np.diff(part.wh)) * HOUR_S / np.maximum(np.diff(part.spans["end_s"]), 1)
    return BatteryLevels(float(part.wh.max()) / 1000, float(watts.max(initial=0)) / 1000)
