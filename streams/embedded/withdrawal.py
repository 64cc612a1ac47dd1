"""Work out the delivery that takes files back.

Intake stores only the value that counts. So a withdrawal deletes the hours that a file touches,
and delivers again, in their first order, the rows that all other inputs have for those hours.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from settlement.model.blocks import Input
from settlement.model.clock import Clock
from settlement.model.faults import abridged
from settlement.model.inputs import (
    Flush,
    MeterRows,
    Prices,
    Readings,
    Receipt,
    Withdrawal,
    meter_named,
)
from settlement.model.messages import MAX_WITHDRAWN_DAYS, ValueKind
from settlement.numerics.arrays import Bools, Ints
from streams.errors import InputError, NotFoundError
from streams.inputs.delivery import GivenFile, KnownFiles, delivery_name
from streams.inputs.hints import FileHints
from streams.inputs.tables.sources import File, printable, sources_in
from streams.ledger.communities import CommunityInfo

_SOURCE = "withdraw"
_HOURS_PER_EVENT = 24 * (MAX_WITHDRAWN_DAYS - 1)
_SHORT_DIGEST = 12
Inputs = Callable[[], Iterable[Input]]  # gives the community's inputs anew at each call
_Values = MeterRows | Prices


@dataclass(eq=False)
class DeliveredFile:
    """A file as one delivery had it. An edited file that is given again is another."""

    name: str
    occurrence: int  # among the files of that name
    delivery: int  # the position of its delivery's flush among the inputs
    digest: str = ""
    withdrawn: bool = False
    dependants: list["DeliveredFile"] = field(default_factory=list)  # whose rows include its values


class DeliveredFiles:
    """The files in a community's inputs, and the delivery that each event belongs to."""

    def __init__(self, inputs: Iterable[Input], known: KnownFiles) -> None:
        self.by_name = defaultdict[str, list[DeliveredFile]](list)
        self.delivery_of: dict[int, int] = {}  # by position; not of what a withdrawal repeats
        buffered = defaultdict[str, list[tuple[int, Withdrawal | set[str]]]](list)
        for position, event in enumerate(inputs):
            if isinstance(event, Receipt):
                self._note_receipt(event)
            elif isinstance(event, Flush):
                self._note_delivery(position, buffered.pop(event.delivery, []))
            elif isinstance(event, Withdrawal):
                buffered[event.delivery].append((position, event))
            elif isinstance(event, _Values) and event.delivery:
                buffered[event.delivery].append((position, _names_in(event)))
            elif isinstance(event, _Values) and event.rules.restates:  # format 1's come again
                self.delivery_of[position] = position
        self._pair_digests(known)

    def _note_delivery(self, flush: int, parts: list[tuple[int, Withdrawal | set[str]]]) -> None:
        if withdrawals := [part for _, part in parts if isinstance(part, Withdrawal)]:
            for event in withdrawals:
                for file in self.by_name[event.file][event.occurrence :][:1]:
                    file.withdrawn = True
            return
        self.delivery_of |= {position: flush for position, _ in parts}
        for name in {name for _, names in parts if isinstance(names, set) for name in names}:
            self.by_name[name].append(DeliveredFile(name, len(self.by_name[name]), flush))

    def _note_receipt(self, receipt: Receipt) -> None:
        for digest, name in zip(receipt.files, receipt.names, strict=False):
            if not self.by_name[name] or self.by_name[name][-1].digest:  # it gave no row of its own
                self.by_name[name].append(DeliveredFile(name, len(self.by_name[name]), -1))
            self.by_name[name][-1].digest = digest
        for file in self.standing if receipt.withdrawn else ():
            file.withdrawn = file.digest in receipt.withdrawn
        for name, other in receipt.merged:
            for file in self.by_name[other][-1:]:
                file.dependants += self.by_name[name][-1:]

    def _pair_digests(self, known: KnownFiles) -> None:
        """Format 2 has no receipts with names, but its ledger lists the files in order."""
        paired = {file.digest for file in self.standing}
        unpaired = defaultdict[str, list[str]](list)
        for digest, name in zip(known.digests, known.names, strict=False):
            unpaired[name] += [digest] * (digest not in paired)
        for name, digests in unpaired.items():
            files = [file for file in self.by_name[name] if not (file.digest or file.withdrawn)]
            for file, digest in zip(reversed(files), reversed(digests), strict=False):
                file.digest = digest

    @property
    def standing(self) -> list[DeliveredFile]:
        return [file for files in self.by_name.values() for file in files if not file.withdrawn]

    def find(self, path: File, hints: FileHints) -> list[DeliveredFile]:
        """The files that a path means: by content, or else by name or by the start of a digest."""
        standing, digests = self.standing, _digests_of(path, hints)
        text = printable(path) if isinstance(path, Path) else path.name
        if found := [file for file in standing if file.digest in digests.values()]:
            return found
        for means in (
            lambda file: file.name == text or file.name in digests,
            lambda file: Path(file.name).name == Path(text).name,
            lambda file: len(text) >= _SHORT_DIGEST and file.digest.startswith(text),
        ):
            if found := list(filter(means, standing * isinstance(path, Path))):
                break
        if not found:
            cause = f"{text}: the ledger has no such file, by content or by name"
            raise NotFoundError(cause).about("not_found", "files")
        if len(found) > 1 and not (len(digests) > 1 and _are_distinct(found)):
            choices = (f"{file.digest[:_SHORT_DIGEST]} ({file.name})" for file in found)
            raise InputError(
                f"{text}: the ledger has {len(found)} files of that name, and none has this one's "
                f"content. Name one by its digest; the oldest is first: {', '.join(choices)}"
            ).about("ambiguous", "files")
        for file in found:  # on Kafka, format 2 did not say which digest is whose
            file.digest = file.digest or digests.get(file.name, "")
        return found


class WithdrawalPlan:
    """The files to take back, and the inputs from which their delivery is made."""

    def __init__(
        self,
        inputs: Inputs,
        known: KnownFiles,
        paths: Sequence[File],
        hints: FileHints,
        community: CommunityInfo,
    ) -> None:
        delivered = DeliveredFiles(inputs(), known)
        chosen = list(dict.fromkeys(file for path in paths for file in delivered.find(path, hints)))
        if tied := _dependants(chosen):
            raise InputError(
                f"{abridged((file.name for file in chosen), 3)}: its values were merged with those "
                f"of {abridged((file.name for file in tied), 20)} as they were read. Withdraw all "
                "of these together, and then give the right ones again"
            ).about("merged", "files")
        self.inputs, self.community = inputs, community
        self.delivered, self.chosen = delivered, chosen
        digests = [file.digest for file in chosen if file.digest]
        self.receipt = Receipt(community=community.id, withdrawn=digests)

    def events(self) -> Iterator[Input]:
        name = delivery_name()
        for event in self._events():
            yield event.model_copy(update={"delivery": name, "version": self.receipt.version})

    def _events(self) -> Iterator[Input]:
        clock, hours = self.community.clock, {file: _Hours() for file in self.chosen}
        for event, delivery in self._values():
            for file in (file for file in self.chosen if file.delivery == delivery):
                hours[file].add(_rows_of(event, {file.name}), event, clock)
        deleted = _Hours()
        for file, own in hours.items():
            yield from own.withdrawals(file, self.community)
            for key, some in own.by_name.items():
                deleted.by_name[key] = np.union1d(deleted.by_name[key], some)
        gone = [
            *self.chosen,
            *(f for fs in self.delivered.by_name.values() for f in fs if f.withdrawn),
        ]
        repeated = []
        for event, delivery in self._values():
            stays = ~_rows_of(event, {file.name for file in gone if file.delivery == delivery})
            repeated += [(delivery, part) for part in deleted.within(stays, event, clock)]
        # A delivery counts at its flush, and so after the live messages that came meanwhile.
        yield from (part for _, part in sorted(repeated, key=lambda pair: pair[0]))
        yield Flush(community=self.community.id, source=_SOURCE)

    def _values(self) -> Iterator[tuple[_Values, int]]:
        for position, event in enumerate(self.inputs()):
            if isinstance(event, _Values) and position in self.delivered.delivery_of:
                yield event, self.delivered.delivery_of[position]


class _Hours:
    """Some hours of meters' readings and forecasts, and of price series."""

    def __init__(self) -> None:
        self.by_name = defaultdict[tuple[ValueKind, str], Ints](lambda: np.zeros(0, np.int64))

    def add(self, rows: Bools, event: _Values, clock: Clock) -> None:
        for key, own, hour in _by_name(event, clock):
            if (own := own[rows[own]]).size:
                hours = [hour[own]]
                if isinstance(event, Prices):
                    last = clock.hour_at(event.end_s[own] - 1)
                    hours = list(map(np.arange, hour[own], last + 1))
                self.by_name[key] = np.unique(np.concatenate([self.by_name[key], *hours]))

    def within(self, rows: Bools, event: _Values, clock: Clock) -> Iterator[_Values]:
        """The part of those rows that lies in these hours."""
        if isinstance(event, Prices):
            for start_s, end_s in _spans(self.by_name["prices", event.series], clock):
                starts_s, ends_s = (at.clip(start_s, end_s) for at in (event.start_s, event.end_s))
                if (cut := rows & (starts_s < ends_s)).any():
                    points = {"start_s": starts_s, "end_s": ends_s, "price": event.price}
                    yield event.model_copy(update={name: points[name][cut] for name in points})
            return
        inside = np.zeros_like(rows)
        for key, own, hour in _by_name(event, clock):
            inside[own] = np.isin(hour[own], self.by_name[key])
        if (rows & inside).any():
            yield event.take(rows & inside)

    def withdrawals(self, file: DeliveredFile, community: CommunityInfo) -> Iterator[Withdrawal]:
        """The events that delete these hours, one for each kind and month or so."""
        spans = defaultdict[tuple[ValueKind, int], list[tuple[str, int, int]]](list)
        for (kind, name), hours in self.by_name.items():
            for part in np.unique(hours // _HOURS_PER_EVENT).tolist():
                own = _spans(hours[hours // _HOURS_PER_EVENT == part], community.clock)
                spans[kind, part] += [(name, *span) for span in own]
        named = {"community": community.id, "file": file.name, "occurrence": file.occurrence}
        for (kind, _), some in sorted(spans.items()):
            yield Withdrawal.model_validate(
                named | {"kind": kind, "spans": some, "source": _SOURCE}
            )


def _by_name(event: _Values, clock: Clock) -> Iterator[tuple[tuple[ValueKind, str], Ints, Ints]]:
    """Each meter or series in an event, with the places of its rows, and every row's hour."""
    hour = clock.hour_at(event.start_s)
    if isinstance(event, Prices):
        yield ("prices", event.series), np.arange(len(hour)), hour
        return
    order = np.argsort(event.meter, kind="stable")
    for own in filter(len, np.split(order, np.flatnonzero(np.diff(event.meter[order])) + 1)):
        meter = meter_named(event.meters[event.meter[own[0]]])
        yield ("readings" if isinstance(event, Readings) else "forecasts", meter), own, hour


def _spans(hours: Ints, clock: Clock) -> list[tuple[int, int]]:
    """The start and the end, in seconds, of each run of consecutive hours."""
    runs = filter(len, np.split(hours, np.flatnonzero(np.diff(hours) > 1) + 1))
    return [(clock.hour_start(int(run[0])), clock.hour_start(int(run[-1]) + 1)) for run in runs]


def _names_in(event: _Values) -> set[str]:
    if isinstance(event, Prices):
        return {event.source}
    return {event.file_names[source] for source in np.unique(event.source).tolist()}


def _rows_of(event: _Values, names: set[str]) -> Bools:
    if isinstance(event, Prices):
        return np.full(len(event.price), event.source in names)
    return np.array([name in names for name in event.file_names], np.bool_)[event.source]


def _digests_of(path: File, hints: FileHints) -> dict[str, str]:
    """The digest of a file, or of each one in an archive, as readings and by its name."""
    sources = [] if isinstance(path, Path) and not path.exists() else sources_in(path)
    return {s.name: GivenFile.of(s, hints.of(path, s.name), "readings").digest for s in sources}


def _are_distinct(files: list[DeliveredFile]) -> bool:
    return max(Counter(file.name for file in files).values()) == 1


def _dependants(chosen: list[DeliveredFile]) -> list[DeliveredFile]:
    """The files that were not chosen, but whose rows include values of the chosen ones."""
    found = list(chosen)
    for file in found:
        found += [other for other in file.dependants if not other.withdrawn and other not in found]
    return found[len(chosen) :]
