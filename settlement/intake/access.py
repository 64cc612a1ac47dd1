"""Refuse orders that came on `readings`, for a community that takes them only on `control`."""

from collections.abc import Iterator

from settlement.intake.state import IntakeContext, entry_at
from settlement.model.blocks import Input
from settlement.model.inputs import Flush, IssueInvoices, Readings, Restate, Tick
from settlement.model.outputs import Rejected
from settlement.model.terms import schedule_of

_SETTING = "intake.orders_only_on_control is set"


def takes_orders_only_on_control(context: IntakeContext) -> bool:
    """Tell whether the terms of any coming hour say so. A lock must not wait for its hour."""
    timeline, hour = context.setup.timeline, context.first_unbegun_hour
    digests = [entry_at(timeline, hour)[0], *(d for start, d in timeline if start > hour)]
    return any(schedule_of(d, context.store).config.intake.orders_only_on_control for d in digests)


def refusals(event: Input) -> Iterator[Rejected]:
    """Yield a rejection for each message that an event was made of."""
    assert isinstance(event, Readings | Flush | Tick | Restate | IssueInvoices)
    reason = f"{_SETTING}, so send this to the topic control"
    if event.delivery:
        reason = f"{_SETTING}, and no message on the topic control has opened this delivery"
    elif isinstance(event, Tick):
        reason = f"{_SETTING}, and this tick is ahead of the broker's clock"
    if isinstance(event, Readings):
        sources = list(dict.fromkeys(map(event.origin, range(len(event)))))
    else:
        sources = [event.source]
    for source in sources:
        yield Rejected.one(event.community, "not_allowed", reason, source)
