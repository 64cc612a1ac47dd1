"""Count no flow twice where one meter lies behind another."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from settlement.intake.pages import ESTIMATE_SHIFT, FLAGS
from settlement.intake.state import IntakeContext
from settlement.model.inputs import BEHIND_METER, HAS_ENERGY, HAS_OUT, IN, OUT
from settlement.model.outputs import Rejected, rejection
from settlement.model.terms import Terms
from settlement.numerics.arrays import Bools, Ints

_ESTIMATES = HAS_ENERGY << ESTIMATE_SHIFT


class _Nesting(NamedTuple):
    same_member: list[str]  # inner meters behind a meter of the same member
    others: dict[str, list[str]]  # by outer meter, the inner meters of other members
    undeclared: list[tuple[list[str], list[str]]]  # by member: possible inner and outer meters


def net_of_inner(cells: Ints, terms: Terms, context: IntakeContext) -> Ints:
    """Zero a member's own inner meters, and subtract other members' from the outer meter."""
    nesting, column = _nesting(terms), context.column
    if not any(nesting):
        return cells
    counted = cells.copy()
    for outer, meters in nesting.others.items():
        inner, part = cells[:, :, [column[meter] for meter in meters]], counted[:, :, column[outer]]
        net = part[..., IN] - part[..., OUT] - (inner[..., IN] - inner[..., OUT]).sum(axis=2)
        part[..., IN], part[..., OUT] = np.maximum(net, 0), np.maximum(-net, 0)
        part[..., FLAGS] |= np.bitwise_or.reduce(inner[..., FLAGS] & _ESTIMATES, axis=2)
    everywhere = np.ones(cells.shape[:2], np.bool_)
    declared = [(meter, everywhere) for meter in nesting.same_member]
    for meter, where in [*declared, *_inferred(cells, terms, context)]:
        part = counted[:, :, column[meter]]
        part[where, IN] = part[where, OUT] = 0
        part[where, FLAGS] &= ~_ESTIMATES
    return counted


def report_inner(
    cells: Ints, closed: Bools, terms: Terms, context: IntakeContext
) -> Iterator[Rejected]:
    """Report, once each, the meters that are treated as inner without being declared so."""
    for meter, where in _inferred(cells, terms, context):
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


def _inferred(cells: Ints, terms: Terms, context: IntakeContext) -> Iterator[tuple[str, Bools]]:
    """Yield load and generation meters, with the intervals in which a two-way meter covers them."""
    for meters, outer in _nesting(terms).undeclared:
        flags = cells[:, :, [context.column[meter] for meter in outer], FLAGS]
        two_way = (flags & (HAS_OUT | HAS_OUT << ESTIMATE_SHIFT) > 0) & (flags & BEHIND_METER == 0)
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
            nesting.same_member.append(meter.id)
        else:
            nesting.others.setdefault(meter.behind, []).append(meter.id)
    if terms.rules.reports_submeters:
        nesting.undeclared.extend(pair for pair in by_member.values() if len(pair[1]) > 1)
    return nesting
