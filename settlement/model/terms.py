"""The terms in force in one hour, and the schedule by which they follow each other."""

import hashlib
import threading
from bisect import bisect_right
from collections import OrderedDict
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np

from settlement.model.clock import Clock
from settlement.model.codec import pack, unpack
from settlement.model.config import Community
from settlement.model.formats import CURRENT_FORMAT, CURRENT_RULES, FORMATS, FormatRules
from settlement.model.handoffs import Configured
from settlement.model.sections.members import Member, Meter
from settlement.model.sections.tariff import RetailTariff, Varying
from settlement.model.store import Store
from settlement.numerics.arrays import Bools, Floats, Ints

EARLIEST, NEVER = -(2**40), 2**40  # hours before and after all others
MICROS = 1_000_000
EVERYONE = "*"  # for `without`
_CACHED_SCHEDULES = 1024


@dataclass(frozen=True, eq=False)
class Terms:
    """A configuration with its dated changes applied, and the members of that time by id."""

    key: str
    config: Community
    clock: Clock
    members: list[Member]
    meters: list[tuple[Meter, int]]  # each with its holder's place in `members`
    rules: FormatRules = CURRENT_RULES  # by which their hours are billed

    @property
    def unversioned_key(self) -> str:
        """The terms' key without the version of its rules, for comparing across formats."""
        return self.key.replace(f"v{self.rules.terms_version}", "", 1)

    @cached_property
    def ids(self) -> list[str]:
        return [member.id for member in self.members]

    @property
    def has_external_plants(self) -> bool:
        return any(member.plant and member.plant.external for member in self.members)

    @cached_property
    def tariffs(self) -> list[RetailTariff]:
        """The retail tariffs that at least one member is on."""
        names = sorted({member.tariff or "" for member in self.members})
        return [self.config.tariffs.get(name, self.config.tariff) for name in names]

    @cached_property
    def tariff(self) -> Ints:
        """Each member's index in `tariffs`."""
        return np.unique([member.tariff or "" for member in self.members], return_inverse=True)[1]

    @cached_property
    def area(self) -> Ints:
        return np.unique([member.area or "" for member in self.members], return_inverse=True)[1]

    @cached_property
    def is_asset(self) -> Bools:
        return np.array([bool(member.owners) for member in self.members], np.bool_)

    @cached_property
    def shares(self) -> Floats:
        """Each member's weight in an allocation key."""
        shares = [1.0 if member.share is None else member.share for member in self.members]
        return np.where(self.is_asset, 0.0, shares)

    @cached_property
    def holder(self) -> Ints:
        """The index in `members` of each meter's holder."""
        return np.array([place for _, place in self.meters], np.int64)

    @cached_property
    def varying(self) -> dict[str, Varying]:
        """The agreed prices and shares that intake works out for each interval, by their JSON."""
        sharing = self.config.sharing
        given = [sharing.internal_price, sharing.producer_price, sharing.network_rebate]
        given += [income.price for income in sharing.incomes]
        for meter, _ in self.meters:
            given += [meter.share, meter.internal_price, meter.producer_price]
            given += meter.income_prices.values()
        return {value.model_dump_json(): value for value in given if isinstance(value, Varying)}

    @property
    def largest_coalition(self) -> int:
        return min(self.config.formation.max_size or len(self.members), len(self.members))

    def seeds(self, hours: Ints) -> list[int]:
        """Return a random seed for each hour, the same for a community and hour on every run."""
        digests = (hashlib.sha256(f"{w}/{self.config.id}".encode()) for w in hours.tolist())
        return [int.from_bytes(digest.digest()[:7]) for digest in digests]


class TermsSchedule:
    """One configuration, cut into epochs at each date that it names."""

    def __init__(self, config_json: str) -> None:
        self.config_json = config_json
        self.digest = hashlib.sha256(config_json.encode()).hexdigest()[:24]
        self.config = Community.model_validate_json(config_json)
        self.clock = self.config.clock
        dates = {self.clock.hour_of(day) for _, day in self.config.dates()}
        self.starts = [EARLIEST, *sorted(dates)]
        self.terms = lru_cache(maxsize=8)(self._terms)
        self._changed = lru_cache(maxsize=2)(self._after_changes)

    def epoch_at(self, hour: int) -> int:
        return bisect_right(self.starts, hour) - 1

    def end_of(self, epoch: int) -> int:
        return self.starts[epoch + 1] if epoch + 1 < len(self.starts) else NEVER

    @cached_property
    def meter_ids(self) -> set[str]:
        return self.config.meter_ids()

    def _after_changes(self, count: int) -> Community:
        return self.config.changed_by(*(c for _, c in self.config.changes_in_order()[:count]))

    def _terms(self, epoch: int, version: int = CURRENT_FORMAT) -> Terms:
        now, version = self.starts[epoch], FORMATS[version].terms_version

        def holds(start: datetime | None, end: datetime | None) -> bool:
            begun = start is None or self.clock.hour_of(start) <= now
            return begun and (end is None or now < self.clock.hour_of(end))

        config = self._changed(sum(holds(change.start, None) for change in self.config.changes))
        members = sorted((m for m in config.members if holds(m.joined, m.left)), key=lambda m: m.id)
        meters = [
            (meter, place)
            for place, member in enumerate(members)
            for meter in member.all_meters
            if holds(meter.start, meter.until)
        ]
        key = f"{self.digest}@{epoch}" + f"v{version}" * (version > 1)
        return Terms(key, config, self.clock, members, meters, FORMATS[version])


# A digest names its content, so every stage and community of a process may share this cache.
_schedules: OrderedDict[str, TermsSchedule] = OrderedDict()
_schedules_lock = threading.Lock()


def store_configuration(event: Configured, store: Store) -> None:
    store.put(f"config/{event.digest}", pack(event.config_json.encode()))


def schedule_of(digest: str, store: Store) -> TermsSchedule:
    with _schedules_lock:
        if digest not in _schedules:
            stored = store.get(f"config/{digest}")
            assert stored is not None, f"configuration {digest} never reached this stage"
            _schedules[digest] = TermsSchedule(unpack(stored).decode())
            if len(_schedules) > _CACHED_SCHEDULES:
                _schedules.popitem(last=False)
        _schedules.move_to_end(digest)
        return _schedules[digest]


def terms_of(key: str, store: Store) -> Terms:
    digest, when, *absent = key.split("@")
    epoch, _, version = when.partition("v")
    return without(schedule_of(digest, store).terms(int(epoch), int(version or 1)), "".join(absent))


def absence(absent: Bools) -> str:
    """Encode a mask of unbilled members in the short form that a key of terms holds."""
    return np.packbits(absent).tobytes().hex() if absent.any() else ""


@lru_cache(maxsize=256)
def without(terms: Terms, absent: str) -> Terms:
    """Return the terms less the `absent` members, who are not billed and in no coalition."""
    if not absent:
        return terms
    stays = np.zeros(len(terms.members), np.bool_)
    if absent != EVERYONE:
        stays = np.unpackbits(np.frombuffer(bytes.fromhex(absent), np.uint8))[: len(stays)] == 0
    places = (np.cumsum(stays) - 1).tolist()
    members = list(compress(terms.members, stays))
    meters = [(meter, places[place]) for meter, place in terms.meters if stays[place]]
    return replace(terms, key=f"{terms.key}@{absent}", members=members, meters=meters)
