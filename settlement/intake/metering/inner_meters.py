"""Count no flow twice where one meter lies behind another."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from settlement.intake.pages import FLAGS, GUESSED_SHIFT
from settlement.intake.state import IntakeContext
from settlement.model.inputs import BEHIND_METER, HAS_ENERGY, HAS_OUT, IN, OUT
from settlement.model.outputs import Rejected, rejection
from settlement.model.terms import Terms
from settlement.numerics.arrays import Bools, Ints

_GUESSED = HAS_ENERGY << GUESSED_SHIFT


class _Nesting(NamedTuple):
    own: list[str]  # behind a meter of the same member
    others: dict[str, list[str]]  # by the outer meter, those of other members
    undeclared: list[tuple[list[str], list[str]]]  # a member's that may be inner, and outer


def counted_once(cells: Ints, terms: Terms, context: IntakeContext) -> Ints:
    """A member's own inner meter is left out. Another member's is taken off the outer one."""
    nesting, column = _nesting(terms), context.column
    if not any(nesting):
        return cells
    counted = cells.copy()
    for outer, meters in nesting.others.items():
        inner, own = cells[:, :, [column[meter] for meter in meters]], counted[:, :, column[outer]]
        net = own[..., IN] - own[..., OUT] - (inner[..., IN] - inner[..., OUT]).sum(axis=2)
        own[..., IN], own[..., OUT] = np.maximum(net, 0), np.maximum(-net, 0)
        own[..., FLAGS] |= np.bitwise_or.reduce(inner[..., FLAGS] & _GUESSED, axis=2)
    everywhere = np.ones(cells.shape[:2], np.bool_)
    for meter, where in [*((m, everywhere) for m in nesting.own), *_evident(cells, terms, context)]:
        own = counted[:, :, column[meter]]
        own[where, IN] = own[where, OUT] = 0
        own[where, FLAGS] &= ~_GUESSED
    return counted


def report_inner(
    cells: Ints, closed: Bools, terms: Terms, context: IntakeContext
) -> Iterator[Rejected]:
    """Once for each meter that is left out although the terms do not say so."""
    for meter, where in _evident(cells, terms, context):
        flowing = cells[:, :, context.column[meter], :2].any(axis=2)
        if meter not in context.progress.inner and (where & closed & flowing).any():
            context.progress.inner = sorted([*context.progress.inner, meter])
            reason = (
                "its load and generation are not counted, as they lie behind its member's two-way "
                'meter. To confirm that, give it behind = "ID OF THAT METER"; if it has a '
                "connection of its own, behind = false"
            )
            record = rejection(context.community, "inner_meter", reason, "members", meter=meter)
            yield Rejected(community=context.community, rejections=[record])


def _evident(cells: Ints, terms: Terms, context: IntakeContext) -> Iterator[tuple[str, Bools]]:
    """Load and generation, in the intervals in which the member has a meter for its export."""
    for meters, outer in _nesting(terms).undeclared:
        flags = cells[:, :, [context.column[meter] for meter in outer], FLAGS]
        two_way = (flags & (HAS_OUT | HAS_OUT << GUESSED_SHIFT) > 0) & (flags & BEHIND_METER == 0)
        for meter in meters if two_way.any() else ():
            behind = cells[:, :, context.column[meter], FLAGS] & BEHIND_METER > 0
            yield meter, behind & two_way.any(axis=2)


@lru_cache(maxsize=1024)
def _nesting(terms: Terms) -> _Nesting:
    nesting, holder = _Nesting([], {}, []), {meter.id: place for meter, place in terms.meters}
    by_member: dict[int, tuple[list[str], list[str]]] = {}
    for meter, place in terms.meters:
        if not meter.behind or meter.behind not in holder:
            meters, outer = by_member.setdefault(place, ([], []))
            meters += [meter.id] * (meter.behind is None)
            outer.append(meter.id)
        elif holder[meter.behind] == place:
            nesting.own.append(meter.id)
        else:
            nesting.others.setdefault(meter.behind, []).append(meter.id)
    if terms.rules.reports_submeters:
        nesting.undeclared.extend(pair for pair in by_member.values() if len(pair[1]) > 1)
    return nesting
