"""Publishes an hour's coalitions once, and as a new revision only if they change."""

import hashlib
from collections.abc import Iterator

import numpy as np

from settlement.model.blocks import Block
from settlement.model.clock import HOUR_S
from settlement.model.codec import encode, load, pack, unpack
from settlement.model.formats import FormatRules
from settlement.model.handoffs import Skipped
from settlement.model.outputs import Structures
from settlement.model.store import Store
from settlement.model.terms import terms_of

# Format 1 did not count an hour's revisions, so restated ones start above any that it issued.
FIRST_AFTER_UNCOUNTED = 1_000_000
_FIGURES = ("coalition", "expected_saving_micros", "upper_bound_micros", "optimal", "anarchy")


class Uncounted(Block):
    end_hour: int


def revised(formed: Structures, rules: FormatRules, store: Store) -> Iterator[Structures]:
    """Give each hour its revision, and yield those that are new."""
    current, new = load(Structures, store, "structure"), []
    uncounted = _uncounted_until(current, store) if rules.restates else 0
    hours = (formed.start_s // HOUR_S).tolist()
    for row, (hour, digest) in enumerate(zip(hours, _digests(formed), strict=True)):
        if stored := store.get(_key(hour)):
            number, _, last = bytes(unpack(stored)).partition(b" ")
            revision = int(number)
        elif current and current.start_s[0] == formed.start_s[row]:
            revision, last = int(current.revision[0]), next(_digests(current))
        else:
            revision, last = FIRST_AFTER_UNCOUNTED * (hour < uncounted) - 1, b""
        formed.revision[row] = revision = revision + (digest != last)
        if digest != last:
            new.append(row)
        if rules.restates and (digest != last or not stored):
            store.put(_key(hour), pack(b"%d %b" % (revision, digest)))
    if new:
        yield formed.take(np.array(new))


def withdrawn(skipped: Skipped, store: Store) -> Iterator[Structures]:
    """Yield a revision with no coalitions for each hour that was formed but is not billed."""
    span = range(skipped.first_hour, skipped.end_hour)
    hours = np.array([hour for hour in span if store.get(_key(hour))], np.int64)
    terms, nothing = terms_of(skipped.terms, store), np.zeros_like(hours)
    nobody = Structures(
        community=skipped.community,
        timezone=terms.config.timezone,
        currency=terms.config.currency,
        members=[],
        methods=["alone"] * len(hours),
        start_s=hours * HOUR_S + terms.clock.phase_s,
        revision=nothing.copy(),
        coalition=np.zeros((len(hours), 0), np.int64),
        expected_saving_micros=nothing,
        upper_bound_micros=nothing,
        optimal=nothing == 0,
        anarchy=np.full((len(hours), 2), np.nan),
    )
    return revised(nobody, skipped.rules, store)


def delete_revisions(hours: range, store: Store) -> None:
    for hour in hours:
        store.delete(_key(hour))


def _uncounted_until(current: Structures | None, store: Store) -> int:
    known = load(Uncounted, store, "uncounted")
    if known is None:
        known = Uncounted(end_hour=int(current.start_s[0]) // HOUR_S + 1 if current else 0)
        store.put("uncounted", encode(known))
    return known.end_hour


def _digests(formed: Structures) -> Iterator[bytes]:
    members = hashlib.sha256("\n".join(formed.members).encode())
    # NaNs can differ in their bits, which would change the digest.
    columns = [np.nan_to_num(getattr(formed, name), nan=-1.0) for name in _FIGURES]
    for row, method in enumerate(formed.methods):
        digest = members.copy()
        digest.update(b"".join([method.encode(), *(column[row].tobytes() for column in columns)]))
        digest.update(bytes(formed.stable[row : row + 1]))
        yield digest.digest()[:16]


def _key(hour: int) -> str:
    return f"formed/{hour}"
