"""Word the warnings that a treasurer should read before sending a run's statements."""

from collections import defaultdict
from collections.abc import Iterator

from settlement.billing.months.figures import ALLOCATION_MISSING, FLOW_UNKNOWN
from settlement.intake.restating.filing import Conflict
from settlement.model.clock import HOUR_S, Clock
from settlement.model.inputs import is_allotment, meter_named
from settlement.model.records import UnbilledSpan
from streams.embedded.settling import RunResult, Span
from streams.errors import describe

_MAX_LINES, _MAX_SPANS_PER_LINE = 10, 3
_REPORTED_ELSEWHERE = ("missing_price", "not_applied")
_CAUSES = {
    "silence": "no meter reported",
    "apart": "its few readings lie far from all others, and wait for more",
    "missing_price": "a price is missing",
}


def warnings_of(result: RunResult, folder: str | None, *, stored: bool = True) -> Iterator[str]:
    """Yield a run's warnings. `folder` is its ledger, if any, which can export the full lists."""
    assert result.config is not None
    clock = result.config.clock

    def listing(what: str) -> str:
        return f" To list them: wattpool export {folder} {what}" if folder else ""

    def bounded(lines: list[str], rest: str, what: str = "", unlisted: int = 0) -> Iterator[str]:
        yield from lines[:_MAX_LINES]
        if more := len(lines[_MAX_LINES:]) + unlisted:
            yield f"{rest}: {more:,} more.{listing(what) if what else ''}"

    if result.not_applied:
        yield f"{result.not_applied}."
    if result.superseded:
        yield f"rows left out, as the ledger has had them and a correction: {result.superseded:,}."
    conflicts = sorted(result.conflicts, key=lambda conflict: -conflict.count)
    yield from bounded([_conflict(c, clock) for c in conflicts], "such conflicts")
    codes = [code for code in result.rejected if code not in _REPORTED_ELSEWHERE]
    for code in codes:
        example = describe(result.examples[code])
        end = f".{listing('rejected')}" if folder and code == codes[-1] else ""
        yield f"{result.rejected[code]:,} rejected as {code}. {example}{end}"
    if result.none_used:
        yield "no reading of this run could be used."
    if result.quarantined_s:
        yield _quarantined(result.quarantined_s, clock, stored)
    lacking = [
        s for s in result.statements if ALLOCATION_MISSING in s.note or FLOW_UNKNOWN in s.note
    ]
    lines = [f"member {s.member!r}, {s.period}: {s.note}" for s in lacking]
    yield from bounded(lines, "statements that lack figures", "statements")
    by_member = _by_member(result.estimated)
    lines = [_estimated(spans, clock) for spans in by_member]
    yield from bounded(lines, "members with estimated hours", "billing")
    if any(len(spans) > _MAX_SPANS_PER_LINE for spans in by_member) and folder:
        yield f"not every estimated span is named.{listing('billing')}"
    if record := result.unbilled:
        spans = list(record.spans)
        unpriced = [span for span in spans if span.cause == "missing_price"]
        if result.missing_price and len(unpriced) == 1:  # the run's error names it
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


def _quarantined(days_s: tuple[int, int], clock: Clock, stored: bool) -> str:
    within = f"between {_local(days_s[0], clock)} and {_local(days_s[1], clock)}"
    remedy = "put the meters, their dates or max_power_kw right in the configuration"
    if stored:
        restate = "and run with the option `restate`"
        return f"refused readings {within} are quarantined. To bill them, {remedy}, {restate}."
    return f"refused readings {within} are not billed. To bill them, {remedy}."


def _by_member(spans: list[Span]) -> list[list[Span]]:
    """Group spans by member, with the member who has the most hours first."""
    found = defaultdict[str, list[Span]](list)
    for span in spans:
        found[span[0]].append(span)
    return sorted(found.values(), key=lambda member_spans: -_hours(member_spans))


def _hours(spans: list[Span]) -> int:
    return sum(end_s - start_s for _, start_s, end_s in spans) // HOUR_S


def _estimated(spans: list[Span], clock: Clock) -> str:
    longest = sorted(spans, key=lambda span: span[1] - span[2])[:_MAX_SPANS_PER_LINE]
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
