"""What a treasurer should know before sending a run's statements, in sentences."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from settlement.billing.months.figures import ALLOCATION_MISSING, FLOW_UNKNOWN
from settlement.intake.restating.filing import Conflict
from settlement.model.clock import HOUR_S, Clock
from settlement.model.config import Community
from settlement.model.inputs import is_allotment, meter_named
from settlement.model.records import UnbilledSpan
from streams.embedded.settling import RunResult, Span
from streams.errors import describe

_MOST_LINES, _MOST_SPANS_IN_A_LINE = 10, 3
_TOLD_OTHERWISE = ("missing_price", "not_applied")
_CAUSES = {
    "silence": "no meter reported",
    "apart": "its few readings lie far from all others, and wait for more",
    "missing_price": "a price is missing",
}


def warnings_of(
    config: Community, outcome: RunResult, folder: Path | None, *, stored: bool = True
) -> Iterator[str]:
    """`folder` has the run's ledger, if it wrote one. Unless `stored`, no later run continues."""
    clock = config.clock

    def listing(what: str) -> str:
        return f" To list them: wattpool export {folder} {what}" if folder else ""

    def bounded(lines: list[str], rest: str, what: str = "", unlisted: int = 0) -> Iterator[str]:
        yield from lines[:_MOST_LINES]
        if more := len(lines[_MOST_LINES:]) + unlisted:
            yield f"{rest}: {more:,} more.{listing(what) if what else ''}"

    if outcome.not_applied:
        yield f"{outcome.not_applied}."
    if outcome.superseded:
        yield f"rows left out, as the ledger has had them and a correction: {outcome.superseded:,}."
    conflicts = sorted(outcome.conflicts, key=lambda conflict: -conflict.count)
    yield from bounded([_conflict(c, clock) for c in conflicts], "such conflicts")
    codes = [code for code in outcome.rejected if code not in _TOLD_OTHERWISE]
    for code in codes:
        example = describe(outcome.examples[code])
        end = f".{listing('rejected')}" if folder and code == codes[-1] else ""
        yield f"{outcome.rejected[code]:,} rejected as {code}. {example}{end}"
    if outcome.none_used:
        yield "no reading of this run could be used."
    if outcome.kept_s:
        yield _kept(outcome.kept_s, clock, stored)
    lacking = [
        s for s in outcome.statements if ALLOCATION_MISSING in s.note or FLOW_UNKNOWN in s.note
    ]
    lines = [f"member {s.member!r}, {s.period}: {s.note}" for s in lacking]
    yield from bounded(lines, "statements that lack figures", "statements")
    by_member = _by_member(outcome.estimated)
    lines = [_estimated(spans, clock) for spans in by_member]
    yield from bounded(lines, "members with estimated hours", "billing")
    if any(len(spans) > _MOST_SPANS_IN_A_LINE for spans in by_member) and folder:
        yield f"not every estimated span is named.{listing('billing')}"
    if record := outcome.unbilled:
        spans = list(record.spans)
        unpriced = [span for span in spans if span.cause == "missing_price"]
        if outcome.missing_price and len(unpriced) == 1:  # the run's error names it
            spans.remove(unpriced[0])
        spans.sort(key=lambda span: (bool(span.member), span.start - span.end))
        lines = [_unbilled(span, clock) for span in spans]
        yield from bounded(lines, "spans that are not billed", "unbilled", record.more)


def _local(seconds: float, clock: Clock) -> str:
    return f"{clock.local(int(seconds)):%Y-%m-%d %H:%M}"


def _span(start_s: float, end_s: float, clock: Clock) -> str:
    return f"from {_local(start_s, clock)} to {_local(end_s, clock)}"


def _conflict(conflict: Conflict, clock: Clock) -> str:
    used, dropped, count = conflict.used, conflict.dropped, conflict.count
    # Within one file, or a file that was edited and given again under its name.
    files = f"{used} disagrees with what it said before"
    files = files if used == dropped else f"{used} and {dropped} disagree"
    what = "the allotment of " * is_allotment(conflict.meter)
    values = "1 value, at" if count == 1 else f"{count:,} values, the first at"
    return (
        f"{what}meter {meter_named(conflict.meter)!r}: {files} on {values} "
        f"{_local(conflict.start_s, clock)}: {conflict.used_wh / 1000:,.3f} kWh from {used} "
        f"counts, not {conflict.dropped_wh / 1000:,.3f} kWh."
    )


def _kept(days_s: tuple[int, int], clock: Clock, stored: bool) -> str:
    within = f"between {_local(days_s[0], clock)} and {_local(days_s[1], clock)}"
    mend = "put the meters, their dates or max_power_kw right in the configuration"
    if stored:
        return f"refused readings {within} are kept. To bill them, {mend}, and run with --restate."
    return f"refused readings {within} are not billed. To bill them, {mend}."


def _by_member(spans: list[Span]) -> list[list[Span]]:
    """Those with the most hours first."""
    found = defaultdict[str, list[Span]](list)
    for span in spans:
        found[span[0]].append(span)
    return sorted(found.values(), key=lambda own: -_hours(own))


def _hours(spans: list[Span]) -> int:
    return sum(end_s - start_s for _, start_s, end_s in spans) // HOUR_S


def _estimated(spans: list[Span], clock: Clock) -> str:
    longest = sorted(spans, key=lambda span: span[1] - span[2])[:_MOST_SPANS_IN_A_LINE]
    named = [_span(start_s, end_s, clock) for _, start_s, end_s in sorted(longest)]
    if more := len(spans) - len(longest):
        named.append(f"and in {more:,} more span{'s' * (more > 1)}")
    hours = f"{_hours(spans):,} hour{'s' * (_hours(spans) > 1)}"
    return f"member {spans[0][0]!r} is estimated for {hours}: {', '.join(named)}."


def _unbilled(span: UnbilledSpan, clock: Clock) -> str:
    when = _span(span.start.timestamp(), span.end.timestamp(), clock)
    if span.cause != "not_begun":
        return f"the time {when} is not billed: {_CAUSES[span.cause]}."
    meter = "" if span.meter == span.member else f"meter {span.meter!r} of "
    return f"{meter}member {span.member!r} is not billed {when}: its readings had not begun."
