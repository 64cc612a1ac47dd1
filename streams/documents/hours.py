"""Find one member's hour in a ledger, and the cause of each revision of its bill."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise

from settlement.billing.hours.billable import BillableHours, load_hours
from settlement.billing.months.charges import RETAIL_KINDS
from settlement.model.clock import HOUR_S
from settlement.model.outputs import REVERSED
from settlement.model.records import BillingRecord, RestatementRecord
from settlement.model.store import Store
from streams.documents.explanation import Hour
from streams.documents.gaps import why_unbilled
from streams.documents.language import N_, _, gettext
from streams.errors import NotFoundError, faults_at
from streams.inputs.tables.stamps import moment_s
from streams.ledger.communities import CommunityInfo, member_names
from streams.ledger.database import Database, StageStore, follows_topics
from streams.ledger.followed import FollowedState
from streams.ledger.queries import (
    billing_records,
    issued_statements,
    latest_unbilled,
    restatement_records,
)

_Step = tuple[BillingRecord, BillingRecord]  # a member's bill, and its next revision
_ASKED = N_("a restatement was asked for")
_TABLES = "tariff|tariffs|areas|intake|formation|dispatch|sharing|billing|members|vpp"
_FIGURE = r'"?-?[0-9.]+"?'
_COMMON_FIGURE = rf"(tariff|billing|sharing)\.[a-z_]+ is {_FIGURE}, not {_FIGURE}"
_KINDS = {
    r"new readings in .*": N_("new or corrected readings arrived"),
    r"new prices of .*": N_("new prices arrived"),
    r"new forecasts": N_("new forecasts arrived"),
    r"readings that had been kept.*": N_("other readings changed the past"),
    rf"({_TABLES})(\..*)? is .*": N_("the community's terms changed"),
}
_COMPLETION = N_("the rest of an hour that had been billed in part")


def find_hour(
    database: Database,
    community: CommunityInfo,
    member: str,
    when: str,
    *,
    private: bool = False,
    called: str = "WHEN",
) -> Hour:
    """Find a member's bill for the hour around `when`, which is local unless it has an offset."""
    clock = community.clock
    with faults_at(_("%(name)s is %(given)r", name=called, given=when)):
        moment = f"{when}:00" if re.fullmatch(r".{10}[T ]\d\d", when) else when
        hour = clock.hour_at(moment_s(moment, clock.zone))
    start_s = clock.hour_start(hour)
    records = billing_records(database, start_s, start_s + 1, community.id)
    bills = [BillingRecord(**record) for record in records]
    revisions = [bill for bill in bills if bill.member == member]
    unbilled = why_unbilled(database, community, member, start_s)
    if not revisions:
        raise NotFoundError(_why_none(database, community, member, when, unbilled, private))
    latest = {bill.member: bill for bill in bills}
    coalition = [bill for bill in latest.values() if bill.coalition == latest[member].coalition]
    billable = next(load_hours([hour], settlement_store(database, community.id)), None)
    restatements = restatement_records(database, community.id, None, clock.month_of(hour))
    if private:
        restatements = list(map(redacted, restatements))
    stated = issued_statements(database, community.id, member, clock.month_of(hour))
    return Hour(
        revisions=revisions,
        coalition=[] if latest[member].method == REVERSED else coalition,
        clock=billable.terms.clock if billable else clock,
        currency=community.currency,
        billable=billable if billable and member in billable.terms.ids else None,
        causes=RevisionHistory(bills, restatements, billable).causes(member),
        unbilled=unbilled,
        all_due=any(
            line.kind in RETAIL_KINDS and not line.asset for s in stated for line in s.lines
        ),
        simulated=any(s.simulated for s in stated) or any(bill.battery_wh for bill in bills),
        private=private,
    )


def settlement_store(database: Database, community: str) -> Store:
    if follows_topics(database):
        return FollowedState(database, community)
    return StageStore(database, "settlement")


def _why_none(
    database: Database,
    community: CommunityInfo,
    member: str,
    when: str,
    unbilled: str | None,
    private: bool,
) -> str:
    members, record = member_names(database, community.id), latest_unbilled(database, community.id)
    waiting = record is not None and any(span.member == member for span in record.spans)
    if unbilled and (member in members or waiting or not members):
        return _(
            "%(member)r has no bill for %(hour)s: %(cause)s",
            member=member,
            hour=when,
            cause=unbilled,
        )
    if member not in members or community.first_s is None or community.last_s is None:
        known = [] if private or waiting else sorted(members)
        hint = "".join(f"; did you mean {m!r}?" for m in get_close_matches(member, known, n=1))
        examples = f"; try {' or '.join(map(repr, known[:3]))}" if known else ""
        return f"no member {member!r} has been billed{hint or examples}"
    first, last = (
        community.clock.local(start_s).isoformat(timespec="minutes")
        for start_s in (community.first_s, community.last_s)
    )
    return _(
        "%(member)r has no bill for %(hour)s; the community's bills run from %(first)s to %(last)s",
        member=member,
        hour=when,
        first=first,
        last=last,
    )


def redacted(record: RestatementRecord) -> RestatementRecord:
    """Return a restatement whose reason names no member, meter or file, and nothing unknown."""
    first, *others = record.reason.split("; ")
    words = [_kind(first) or gettext(_ASKED), *filter(None, map(_kind, others))]
    return record.model_copy(update={"reason": "; ".join(dict.fromkeys(words))})


def _kind(part: str) -> str | None:
    if re.fullmatch(_COMMON_FIGURE, part):
        return part
    return next(
        (gettext(words) for kind, words in _KINDS.items() if re.fullmatch(kind, part, re.S)), None
    )


@dataclass(frozen=True)
class RevisionHistory:
    """The bills and restatements of one hour, from which each revision's cause is found."""

    bills: list[BillingRecord]  # every revision of every member, each member's oldest first
    restatements: list[RestatementRecord]  # of its month
    billable: BillableHours | None

    def causes(self, member: str) -> dict[int, str]:
        """Return a member's causes by revision. A first bill has one only if it was restated."""
        restated = self._restated()
        causes = {
            revision: _(
                "restatement %(number)s: %(reason)s", number=record.number, reason=record.reason
            )
            for (whose, revision), record in restated.items()
            if whose == member
        }
        steps: dict[str, list[_Step]] = defaultdict(list)
        for old, new in pairwise(self.bills):
            if old.member == new.member and (new.member, new.revision) not in restated:
                steps[new.member].append((old, new))
        members = len({bill.member for bill in self.bills if bill.method != REVERSED})
        for number, own in enumerate(steps[member]):
            # Outside restatements a whole coalition is revised at once, so its steps line up.
            together = [theirs[number] for theirs in steps.values() if len(theirs) > number]
            causes[own[1].revision] = self._cause(own, together, whole=len(together) >= members)
        return dict(sorted(causes.items()))

    def _restated(self) -> dict[tuple[str, int], RestatementRecord]:
        start = self.bills[0].window_start
        return {
            (record.member, run.revision): record
            for record in self.restatements
            for run in record.revisions
            if 0 <= (start - run.start).total_seconds() < run.hours * HOUR_S
        }

    def _cause(self, own: _Step, together: list[_Step], *, whole: bool) -> str:
        """Infer the cause of a revision outside restatements from what changed; none is stored."""
        old, new = own
        if REVERSED in (old.method, new.method) or _terms(old) != _terms(new):
            return _("a restatement that is still under way")
        if whole and all(_only_grew(*step) for step in together):
            if any(before.battery_wh != after.battery_wh for before, after in together):
                return gettext(_COMPLETION)  # no correction moves a battery
            if self._were_first_intervals([before for before, _after in together]):
                return gettext(_COMPLETION)
            grew = sum(_energy(before) != _energy(after) for before, after in together)
            if 2 * grew > len(together) and not self._has_whole_intervals_only():
                return _(
                    "%(cause)s, or else a late or corrected reading", cause=gettext(_COMPLETION)
                )
        if (_energy(old), old.quality) != (_energy(new), new.quality):
            return _("a late or corrected reading of its own")
        return _("a late or corrected reading in its coalition")

    def _has_whole_intervals_only(self) -> bool:
        return self.billable is not None and self.billable.terms.clock.intervals_per_hour == 1

    def _were_first_intervals(self, bills: Iterable[BillingRecord]) -> bool:
        """Whether all the bills cover the same first few of the hour's intervals."""
        if self.billable is None:
            return False
        terms, row = self.billable.terms, self.billable.rows[0]
        place = {member: number for number, member in enumerate(terms.ids)}
        sums = [row[name].cumsum(axis=0).tolist() for name in ("consumed_wh", "produced_wh")]
        billed = [(place[bill.member], _energy(bill)) for bill in bills if bill.member in place]
        return any(
            all((consumed[at], produced[at]) == energy for at, energy in billed)
            for consumed, produced in list(zip(*sums, strict=True))[:-1]
        )


def _terms(bill: BillingRecord) -> tuple[str, int]:
    return bill.rule, bill.coalition


def _energy(bill: BillingRecord) -> tuple[int, int]:
    return bill.consumed_wh, bill.produced_wh


def _only_grew(old: BillingRecord, new: BillingRecord) -> bool:
    measured_since = (old.quality, new.quality) == ("estimated", "actual")
    more = new.consumed_wh >= old.consumed_wh and new.produced_wh >= old.produced_wh
    return more and not measured_since
