"""Turn a configuration and its files into the events that `run` settles or `replay` publishes."""

import hashlib
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, field
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from settlement.intake.metering.estimation import MAX_SILENCE_HOURS
from settlement.intake.restating.filing import Conflict
from settlement.model.blocks import Input
from settlement.model.clock import HOUR_S, utc, utc_text
from settlement.model.config import Community
from settlement.model.faults import abridged
from settlement.model.inputs import Configure, Flush, Forecasts, Prices, Readings, Receipt
from streams.errors import InputError, concerning
from streams.inputs.checks import FileChecks, refuse_ambiguous
from streams.inputs.config_file import IN_MEMORY, read_config
from streams.inputs.formats.readers import read_meter_file
from streams.inputs.formats.tabular.reader import MeterExpectations
from streams.inputs.hints import FileHints, Hints
from streams.inputs.price_file import check_price_options, read_prices
from streams.inputs.series.regridding import Regridder
from streams.inputs.series.rows import IntervalRows
from streams.inputs.series.spans import MeterFile, Spans
from streams.inputs.series.spool import MAX_FILES, Spool
from streams.inputs.tables.sources import File, Source, only_source_in, printable, sources_in
from streams.system.files import unreadable
from streams.system.threads import read_ahead

_HASHED_AT_ONCE = 4 * 2**20  # each block has to wait for Python's global lock


class GivenFile(NamedTuple):
    source: Source
    hints: Hints
    digest: str

    @classmethod
    def of(cls, source: Source, hints: Hints, purpose: str) -> "GivenFile":
        """Hash a file's content, hints and `purpose` (all else that affects how it is read)."""
        options = {name: value for name, value in asdict(hints).items() if value is not None}
        if hints.profile:
            with unreadable(hints.profile), hints.profile.open("rb") as profile:
                options["profile"] = hashlib.file_digest(profile, "sha256").hexdigest()
        digest = hashlib.sha256(ascii((purpose, sorted(options.items()))).encode())
        with source.open() as file:
            while block := file.read(_HASHED_AT_ONCE):
                digest.update(block)
        return cls(source, hints, digest.hexdigest())


class NewAndKnown(NamedTuple):
    """The files that a ledger already has, told from new ones without parsing them."""

    new: list[GivenFile]  # in the order given
    known: list[GivenFile]  # in the order in which they were first loaded

    @classmethod
    def of(cls, files: Sequence[GivenFile], known: Sequence[str]) -> "NewAndKnown":
        """Split files into new and already loaded ones, dropping duplicates among the new."""
        place = {digest: number for number, digest in enumerate(dict.fromkeys(known))}
        new: dict[str, GivenFile] = {}
        for file in files:
            if file.digest not in place:
                new.setdefault(file.digest, file)
        old = (file for file in files if file.digest in place)
        return cls(list(new.values()), sorted(old, key=lambda file: place[file.digest]))


class KnownFiles(NamedTuple):
    """The files already loaded for a community, oldest first, and its latest reading's start."""

    digests: list[str]
    names: list[str]  # only a ledger in a folder stores the names
    last_start_s: int | None


def delivery_name() -> str:
    """Return a unique delivery name, so that no later flush completes an interrupted delivery."""
    return f"replay-{secrets.token_hex(8)}"


@dataclass(frozen=True)
class _Files:
    spool: Spool
    sources: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    completed: set[tuple[str, str]] = field(default_factory=set)
    """The (meter, file) pairs of already loaded files that were regridded with the new files."""
    merged: set[tuple[str, str]] = field(default_factory=set)  # pairs of files sharing an interval

    def conflicts(self) -> list[Conflict]:
        """List the conflicts resolved before intake. Read all the events before calling this."""
        names = self.sources
        return [
            Conflict(meter=meter, used=names[used], dropped=names[dropped], **asdict(tally))
            for (meter, used, dropped), tally in self.spool.conflicts.found.items()
        ]

    def columns(self, rows: IntervalRows) -> dict[str, Any]:
        names = ("meter", "start_s", "values", "flags", "source", "line")
        arrays = {name: rows[name] for name in names}
        return arrays | {"meters": self.spool.meters, "sources": self.sources}


@dataclass(frozen=True)
class Delivery:
    """A configuration and its files, all parsed in advance so that a fault stops the work early."""

    config_path: Path
    config: Community
    readings: _Files
    forecasts: _Files
    prices: list[Prices]
    notes: list[str]  # what the file readers skipped or repaired
    receipt: Receipt  # of the new files
    known_files: list[str]  # the names of the files skipped as already loaded

    def events(self, name: str = "files", *, restate: bool = False) -> Iterator[Input]:
        """Yield the events of one atomic delivery, which restates any past hours it changes."""
        for event in self._events(None, restate, merged=False):
            event.delivery = name
            yield event

    def live_events(self, *, restate: bool = False) -> Iterator[Input]:
        """Yield the events as live meters would have sent them, to be billed hour by hour."""
        # The configuration is dated, since on Kafka it may overtake earlier readings.
        spool = self.readings.spool
        return self._events(utc(spool.first_s) if spool.count else None, restate, merged=True)

    def _events(self, first: datetime | None, restate: bool, *, merged: bool) -> Iterator[Input]:
        community, source = self.config.id, printable(self.config_path)
        yield Configure(
            community=community, config=self.config, effective_from=first, source=source
        )
        yield from (prices.model_copy() for prices in self.prices)
        for rows in self.forecasts.spool.blocks():
            issued = rows["issued_s"]
            yield Forecasts(community=community, issued_s=issued, **self.forecasts.columns(rows))
        for rows in self.readings.spool.blocks(merged=merged):
            updated_s = rows["updated_s"] if rows["updated_s"].any() else None
            columns = self.readings.columns(rows)
            yield Readings(community=community, more=True, updated_s=updated_s, **columns)
        yield Flush(community=community, source=source, restate=restate)


@contextmanager
def open_delivery(
    terms: Path | Community,
    files: Sequence[File],
    forecasts: Sequence[File],
    prices: Sequence[File],
    hints: FileHints | None = None,
    known: Sequence[str] = (),
    config_path: Path = IN_MEMORY,
) -> Iterator[Delivery]:
    """Parse and check the files, skipping those whose digests are in `known` (oldest first)."""
    config = read_config(terms) if isinstance(terms, Path) else terms
    config_path, hints = terms if isinstance(terms, Path) else config_path, hints or FileHints()
    paths = [file for file in (*files, *forecasts, *prices) if isinstance(file, Path)]
    hints.check_against(paths)
    of_prices = [file for file in prices if isinstance(file, Path)]
    check_price_options(hints.only_for(of_prices, paths[: len(paths) - len(of_prices)]))
    for_prices = f"prices of {sorted(config.price_series())}"
    with concerning("bad_file", "prices"):
        priced = [GivenFile.of(only_source_in(path), hints.of(path), for_prices) for path in prices]
    with concerning("bad_file", "readings"):
        metered = _hashed_files(files, hints, "readings")
    with concerning("bad_file", "forecasts"):
        forecast = _hashed_files(forecasts, hints, f"forecasts for {config.model_dump_json()}")
    kinds = [NewAndKnown.of(given, known) for given in (metered, forecast, priced)]
    new, common_hints = [file for kind in kinds for file in kind.new], hints.of(Path())
    with Spool.new_file() as for_readings, Spool.new_file() as for_forecasts:
        read, expected = _Files(Spool(for_readings)), _Files(Spool(for_forecasts))
        with concerning("bad_file", "readings"):
            _read(kinds[0], read, config, common_hints, forecasts=False)
        with concerning("bad_file", "forecasts"):
            _read(kinds[1], expected, config, common_hints, forecasts=True)
        notes = [*read.notes, *_late_channels(read.spool), *expected.notes]
        with concerning("bad_file", "prices"):
            series = [
                points.model_copy(update={"source": file.source.name})
                for file in kinds[2].new
                for points in read_prices(file.source, config, file.hints, notes)
            ]
        receipt = Receipt(
            community=config.id,
            files=[file.digest for file in new],
            names=[file.source.name for file in new],
            merged=sorted(read.merged),
            last_start=utc(int(read.spool.hours[-1]) * HOUR_S) if read.spool.count else None,
        )
        old = [file.source.name for kind in kinds for file in kind.known]
        yield Delivery(config_path, config, read, expected, series, notes, receipt, old)


def _hashed_files(paths: Sequence[File], hints: FileHints, purpose: str) -> list[GivenFile]:
    given: list[GivenFile] = []
    for path in paths:
        for source in sources_in(path):
            if len(given) == MAX_FILES:
                raise InputError(f"a delivery has at most {MAX_FILES:,} files")
            given.append(GivenFile.of(source, hints.of(path, source.name), purpose))
    return given


def _read(
    files: NewAndKnown, into: _Files, config: Community, common_hints: Hints, *, forecasts: bool
) -> None:
    power_kw = max(member.max_power_kw or config.intake.max_power_kw for member in config.members)
    ids = frozenset(config.meter_ids())
    expected = MeterExpectations(config.clock.zone, config.clock.interval_s, power_kw, ids)
    regridder, names = Regridder(into.spool, config.clock), into.spool.names

    def read(given: GivenFile, add: Callable[[Spans, str], None], checks: FileChecks) -> MeterFile:
        source = given.source
        file = read_meter_file(source, names, given.hints, expected, checks, forecasts=forecasts)
        # One thread gives all meters their numbers, so that they do not depend on timing.
        with closing(read_ahead(map(names.separate_allotments, file.spans))) as blocks:
            for spans in blocks:
                spans["source"] = len(into.sources)
                add(spans, source.name)
        refuse_ambiguous(source, file)
        into.sources.append(source.name)
        return file

    new, known = (FileChecks(names, common_hints, has_limits=True) for _ in range(2))
    read_files = [(given.source, read(given, regridder.add, new)) for given in files.new]
    new.check_ids_and_options(other_files=bool(files.known) or forecasts)
    for source, file in read_files:
        refuse_ambiguous(source, file)
    into.notes.extend(f"{source}: {note}" for source, file in read_files for note in file.notes)
    # Files already loaded may hold the rest of an interval, or another part of a channel.
    for given in files.known if regridder.meters else ():
        read(given, regridder.add_known, known)
    if (pool := pa.default_memory_pool()).backend_name != "system":  # which NumPy uses too
        pool.release_unused()  # or Arrow would keep it while the stages work
    regridder.finish()
    new_count, names_of = len(files.new), into.sources
    into.merged.update((names_of[a], names_of[b]) for a, b in regridder.merged if a < new_count)
    meters = list(names.numbers)
    into.completed.update((meters[m], into.sources[file]) for m, file in regridder.completed)
    if files.new and not files.known and not into.spool.count:
        kind = "forecast" if forecasts else "reading"
        why = "".join(f"; {note}" for note in into.notes[:3])
        raise InputError(f"{', '.join(into.sources[:5])}: there is no {kind} below the header{why}")


def _late_channels(spool: Spool) -> Iterator[str]:
    if late := spool.late_channels():
        more = f", and {len(late) - 1:,} more meters likewise" if len(late) > 1 else ""
        yield (
            f"meter {late[0][0]!r} has only one direction before {utc_text(late[0][1])}{more}. "
            "One that a meter has never reported counts as none; to have it estimated, list it "
            "under the meter's `channels`"
        )


def refuse_leap(delivery: Delivery, last_start_s: int | None, now_s: int) -> None:
    """Raise if readings that follow a gap reach past the present, as a mistyped year does.

    Billing them would make every month before them final. `last_start_s` is that of the latest
    reading so far. A few rows far beyond a file's others are left to intake, which rejects them.
    """
    spool, config = delivery.readings.spool, delivery.config
    hours = new = spool.hours
    if last_start_s is not None:
        hours = np.append(last_start_s // HOUR_S, new[new > last_start_s // HOUR_S])
    runs = np.split(hours, np.flatnonzero(np.diff(hours) > MAX_SILENCE_HOURS + 1) + 1)
    for before, run in pairwise(runs):
        is_far = run[0] - before[-1] > 24 * config.intake.max_ahead_days
        is_stray = is_far and run[-1] + 1 - run[0] < MAX_SILENCE_HOURS and run[0] > new[0]
        if run[-1] > now_s // HOUR_S and not is_stray:
            files = [delivery.readings.sources[n] for n in spool.sources_in(run[0], run[-1] + 1)]
            last, first, end = (
                config.clock.local(int(hour) * HOUR_S).date()
                for hour in (before[-1], *run[[0, -1]])
            )
            raise InputError(
                f"{abridged(files, 3)}: the readings leap from {last} to {first}, and go on to "
                f"{end}, which is in the future. Nothing was stored. Correct the dates, or take "
                "them as they are with the option `accept_future`",
                code="future_readings",
            )
