"""Each member's highest import in a month, for tariffs that charge for it."""

from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from settlement.billing.hours.billable import BillableHours
from settlement.billing.months.charges import Charge, Charges, TermsTotals
from settlement.model.blocks import Block
from settlement.model.formats import FormatRules
from settlement.model.outputs import BOOKED
from settlement.model.terms import MICROS, Terms
from settlement.numerics.rounding import as_written

Peaks = dict[str, tuple[int, int]]  # by member, in W: the actual peak, and the peak alone
_SHORTEST_MINUTES = 15


class MonthPeaks(Block):
    """The peaks of an open month, stored because its hours are about to expire."""

    peaks: Peaks


def has_peak_price(terms: Terms) -> bool:
    return any(tariff.peak_price for tariff in terms.tariffs)


def peak_window(minutes: int, rules: FormatRules) -> tuple[int, int]:
    """Return into how many parts an interval is cut, and over how many a peak is the mean."""
    halves = 2 if minutes == 10 and rules.halves_for_peaks else 1
    return halves, max(_SHORTEST_MINUTES * halves // minutes, 1)


def peaks_of(runs: Iterable[BillableHours], rules: FormatRules) -> Peaks:
    """Return each member's peak import in W at its connection, which sharing does not lower.

    It is the mean over a quarter-hour of the clock, or over an interval that is longer. An interval
    of ten minutes that lies in two quarter-hours counts half in each.
    """
    peaks: Peaks = {}
    for run in runs:
        minutes, billed = run.terms.clock.interval_minutes, run.rows["issued"][:, None] > 0
        (halves, together), found = peak_window(minutes, rules), []
        for battery in ("battery_wh", "alone_battery_wh"):
            net = run["consumed_wh"] - run["produced_wh"] + run[battery]
            imported = ((np.maximum(net, 0) + run["overlap_wh"]) * billed).repeat(halves, axis=1)
            wh = imported.reshape(-1, together, imported.shape[2]).sum(axis=1).max(axis=0)
            found.append((wh * 60 // (together * minutes)).tolist())
        for member, real, alone in zip(run.terms.ids, *found, strict=True):
            before = peaks.get(member, (0, 0))
            peaks[member] = max(before[0], real), max(before[1], alone)
    return peaks


def add_peaks(
    charges: Charges, parts: list[TermsTotals], peaks: Peaks, month_hours: int
) -> Iterator[tuple[str, Fraction]]:
    """Charge for peaks, pro rata to each tariff's hours. Yields each payer's charge alone."""
    for terms, totals, _ in parts:
        hours = totals[BOOKED.index("hours")].tolist()
        for member, number, billed in zip(terms.members, terms.tariff, hours, strict=True):
            if (tariff := terms.tariffs[number]).peak_price and member.all_meters:
                floor = as_written(tariff.peak_floor_kw)
                real, alone = (max(Fraction(w, 1000), floor) for w in peaks.get(member.id, (0, 0)))
                per_kw = as_written(tariff.peak_price) * MICROS * Fraction(billed, month_hours)
                charges.add(
                    terms, member, Charge("peak", real * per_kw, name=f"{float(real):.3f} kW")
                )
                for payer, part in charges.payers(terms, member):
                    yield payer.id, alone * per_kw * part
