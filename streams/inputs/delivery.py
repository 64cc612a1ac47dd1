"""A configuration and its files, as the events that `run` settles and `replay` publishes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from settlement.intake.restating.filing import Conflict
from settlement.model.blocks import Input
from settlement.model.clock import utc, utc_text
from settlement.model.config import Community
from settlement.model.inputs import Configure, Flush, Forecasts, Prices, Readings
from streams.errors import InputError
from streams.inputs.config_file import IN_MEMORY, read_config
from streams.inputs.doubts import Doubts, refuse_doubts
from streams.inputs.formats.readers import read_meter_file
from streams.inputs.formats.tabular.reader import MeterExpectations
from streams.inputs.hints import FileHints, Hints
from streams.inputs.known import Given, Sorted
from streams.inputs.price_file import check_price_options, read_prices
from streams.inputs.series.regridding import Regridder
from streams.inputs.series.spans import MeterFile, Spans
from streams.inputs.series.spool import MAX_FILES, Rows, Spool
from streams.inputs.tables.sources import File, only_source_in, printable, sources_in


@dataclass(frozen=True)
class _Files:
    spool: Spool
    sources: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    completed: set[tuple[str, str]] = field(default_factory=set)
    """Each meter and known file that was read again, and regridded with the new files."""

    def conflicts(self) -> list[Conflict]:
        """Those that intake never sees. All are found once the events have been gone through."""
        names = self.sources
        return [
            Conflict(meter=meter, used=names[used], dropped=names[dropped], **asdict(tally))
            for (meter, used, dropped), tally in self.spool.conflicts.found.items()
        ]

    def columns(self, rows: Rows) -> dict[str, Any]:
        names = ("meter", "start_s", "values", "flags", "source", "line")
        arrays = {name: rows[name].astype(np.int64) for name in names}
        return arrays | {"meters": self.spool.meters, "sources": self.sources}


@dataclass(frozen=True)
class Delivery:
    """Every file has been read through, so a fault in one stops the work before it starts."""

    config_path: Path
    config: Community
    readings: _Files
    forecasts: _Files
    prices: list[Prices]
    notes: list[str]  # what the readers left out or repaired
    new_files: list[tuple[str, str]]  # the digest and the name of each
    known_files: list[str]  # the names of those that were left out

    def events(self, name: str = "files", *, restate: bool = False) -> Iterator[Input]:
        """As one delivery: it counts whole, and restates whatever it changes in the past."""
        for event in self._events(None, merged=False):
            event.delivery = name
            if isinstance(event, Flush):
                event.restate = restate
            yield event

    def live_events(self, *, restate: bool = False) -> Iterator[Input]:
        """As the meters would have sent them, to be billed hour by hour."""
        # Dated, since on Kafka the configuration may overtake earlier readings.
        spool = self.readings.spool
        for event in self._events(utc(spool.first_s) if spool.count else None, merged=True):
            if isinstance(event, Flush):
                event.restate = restate
            yield event

    def _events(self, first: datetime | None, *, merged: bool) -> Iterator[Input]:
        community, source = self.config.id, printable(self.config_path)
        yield Configure(
            community=community, config=self.config, effective_from=first, source=source
        )
        yield from (prices.model_copy() for prices in self.prices)
        for rows in self.forecasts.spool.blocks():
            issued = rows["issued_s"].copy()
            yield Forecasts(community=community, issued_s=issued, **self.forecasts.columns(rows))
        for rows in self.readings.spool.blocks(merged=merged):
            updated_s = rows["updated_s"].copy() if rows["updated_s"].any() else None
            columns = self.readings.columns(rows)
            yield Readings(community=community, more=True, updated_s=updated_s, **columns)
        yield Flush(community=community, source=source)


@contextmanager
def open_delivery(
    terms: Path | Community,
    files: Sequence[File],
    forecasts: Sequence[File],
    prices: Sequence[File],
    hints: FileHints | None = None,
    known: Sequence[str] = (),
) -> Iterator[Delivery]:
    """`known` has the digests of files to leave out, oldest first. No reading may then be left."""
    config = read_config(terms) if isinstance(terms, Path) else terms
    config_path, hints = terms if isinstance(terms, Path) else IN_MEMORY, hints or FileHints()
    paths = [file for file in (*files, *forecasts, *prices) if isinstance(file, Path)]
    hints.check_against(paths)
    of_prices = [file for file in prices if isinstance(file, Path)]
    check_price_options(hints.only_for(of_prices, paths[: len(paths) - len(of_prices)]))
    for_prices = f"prices of {sorted(config.price_series())}"
    priced = [Given.of(only_source_in(path), hints.of(path), for_prices) for path in prices]
    kinds = [
        Sorted.of(_given(files, hints, "readings"), known),
        Sorted.of(_given(forecasts, hints, f"forecasts for {config.model_dump_json()}"), known),
        Sorted.of(priced, known),
    ]
    new = [(file.digest, file.source.name) for kind in kinds for file in kind.new]
    old = [file.source.name for kind in kinds for file in kind.known]
    with Spool.new_file() as for_readings, Spool.new_file() as for_forecasts:
        for_all = hints.of(Path())
        read = _read(kinds[0], _Files(Spool(for_readings)), config, for_all, forecasts=False)
        foreseen = _read(kinds[1], _Files(Spool(for_forecasts)), config, for_all, forecasts=True)
        notes = [*read.notes, *_late_channels(read.spool), *foreseen.notes]
        series = [s for f in kinds[2].new for s in read_prices(f.source, config, f.hints, notes)]
        yield Delivery(config_path, config, read, foreseen, series, notes, new, old)


def _given(paths: Sequence[File], hints: FileHints, purpose: str) -> list[Given]:
    given: list[Given] = []
    for path in paths:
        for source in sources_in(path):
            if len(given) == MAX_FILES:
                raise InputError(f"a delivery has at most {MAX_FILES:,} files")
            given.append(Given.of(source, hints.of(path, source.name), purpose))
    return given


def _read(
    files: Sorted, into: _Files, config: Community, for_all: Hints, *, forecasts: bool
) -> _Files:
    power_kw = max(member.max_power_kw or config.intake.max_power_kw for member in config.members)
    ids = frozenset(config.meter_ids())
    expected = MeterExpectations(config.clock.zone, config.clock.interval_s, power_kw, ids)
    regridder, names = Regridder(into.spool, config.clock), into.spool.names

    def read(given: Given, add: Callable[[Spans, str], None], doubts: Doubts) -> MeterFile:
        source = given.source
        file = read_meter_file(source, names, given.hints, expected, doubts, forecasts=forecasts)
        for spans in file.spans:
            spans["source"] = len(into.sources)
            add(names.apart(spans), source.name)
        refuse_doubts(source, file)
        into.sources.append(source.name)
        return file

    new, known = (Doubts(names, for_all, has_limits=True) for _ in range(2))
    read_files = [(given.source, read(given, regridder.add, new)) for given in files.new]
    new.settle(other_files=bool(files.known) or forecasts)
    new.refuse()
    into.notes.extend(f"{source}: {note}" for source, file in read_files for note in file.notes)
    # They may have the rest of an interval, or another part of a channel.
    for given in files.known if regridder.meters else ():
        read(given, regridder.add_known, known)
    regridder.finish()
    meters = list(names.numbers)
    into.completed.update((meters[m], into.sources[file]) for m, file in regridder.completed)
    if files.new and not files.known and not into.spool.count:
        kind = "forecast" if forecasts else "reading"
        why = "".join(f"; {note}" for note in into.notes[:3])
        raise InputError(f"{', '.join(into.sources[:5])}: there is no {kind} below the header{why}")
    return into


def _late_channels(spool: Spool) -> Iterator[str]:
    if late := spool.late_channels():
        more = f", and {len(late) - 1:,} more meters likewise" if len(late) > 1 else ""
        yield (
            f"meter {late[0][0]!r} has only one direction before {utc_text(late[0][1])}{more}. "
            "One that a meter has never reported counts as none; to have it estimated, list it "
            "under the meter's `channels`"
        )
