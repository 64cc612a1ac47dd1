"""What the settlement stage stores about a community's months."""

from settlement.billing.invoices import MonthDue
from settlement.billing.months.lines import combined
from settlement.model.blocks import Block
from settlement.model.formats import FORMATS, FormatRules
from settlement.model.handoffs import NO_FIGURES
from settlement.model.records import StatementLine, StatementRecord
from settlement.numerics.arrays import Ints

Owed = dict[str, tuple[int, int]]  # by member: micros before VAT, and VAT
Lines = dict[str, list[StatementLine]]  # by member


class MonthTotals(Block):
    totals: Ints  # [BOOKED, member]


class MonthItems(Block):
    members: Ints
    meters: Ints
    bands: Ints = NO_FIGURES


class CarriedLines(Block):
    """The lines of corrections to final months that no final statement has yet."""

    lines: Lines = {}
    peaks: dict[str, int] = {}  # by member, the change in peak charges, collected or not

    def add(self, lines: Lines, peaks: dict[str, int], *, less: MonthDue) -> bool:
        """Add the difference between two states of a month. Returns whether any line differs."""
        was = less.lines
        changed = [m for m in {*lines, *was} if lines.get(m, []) != was.get(m, [])]
        for member in changed:
            added = self.lines.get(member, []) + lines.get(member, [])
            self.lines[member] = combined(added, was.get(member, []))
        for member in {*peaks, *less.peaks}:
            more = peaks.get(member, 0) - less.peaks.get(member, 0)
            self.peaks[member] = self.peaks.get(member, 0) + more
        return bool(changed)


class MonthStatements(Block):
    latest: dict[str, StatementRecord] = {}
    charged: Owed = {}  # for a final month: the total of its statements and later adjustments
    adjusts: list[str] = []  # for a final month: the earlier months whose corrections it includes


class Month(Block):
    terms: list[str] = []  # in the order in which they held
    changed: bool = False  # its totals have changed since its statements were issued
    ended: bool = False
    final: bool = False
    version: int = 2  # the format under which it was first billed; format 1's count as 2

    @property
    def rules(self) -> FormatRules:
        return FORMATS[self.version]


class Restating(Block):
    reason: str
    touched: list[str] = []  # months
    reopened: list[str] = []
    withdrawal: bool = False


class SettlementState(Block):
    """A community's state in the settlement stage, besides its hours and monthly figures."""

    terms: str  # of the last closed interval
    end_interval: int
    months: dict[str, Month] = {}
    carried: Owed = {}  # corrections to final months that no final statement has yet
    carried_from: list[str] = []
    restating: Restating | None = None
    restatements: int = 0
    rewound_from: int = 0  # an hour before this one may have had bills already
    version: int = 1  # the format of the latest event

    @property
    def rules(self) -> FormatRules:
        return FORMATS[self.version]
