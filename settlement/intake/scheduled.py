"""Terms that were published with `effective_from`, and are not yet in force.

They are whole configurations. So an edit that is published later, for an earlier hour, is carried
into them, or they would undo it.
"""

from itertools import pairwise

from settlement.checks import checked_schedule
from settlement.intake.edits import carried_into
from settlement.intake.state import IntakeContext, Timeline, entry_at
from settlement.model.base import ConfigError
from settlement.model.clock import utc_text
from settlement.model.config import Community
from settlement.model.faults import CONFIG_FAULTS, first_fault, joined
from settlement.model.terms import TermsSchedule, schedule_of


def scheduled_terms(context: IntakeContext) -> Timeline:
    """List the first hour and the digest of each configuration that is yet to come into force."""
    # Hours whose bills were reversed may still have older terms, which nobody has requested.
    requested = context.setup.requested or context.setup.timeline
    return [
        (hour, digest)
        for (_, before), (hour, digest) in pairwise(context.setup.timeline)
        if hour > context.first_unbegun_hour
        and digest != before
        and entry_at(requested, hour - 1)[0] != entry_at(requested, hour)[0]
    ]


def scheduled_for(hour: int, context: IntakeContext) -> str:
    return f"the terms scheduled for {utc_text(context.clock.hour_start(hour))}"


def with_edits(
    new: Community, start: int, context: IntakeContext
) -> tuple[dict[int, TermsSchedule], list[str]]:
    """Carry a configuration's edits into all terms after `start`. Raises `ConfigError`.

    Returns those terms by their first hour, and a notice for each that overrides an edit.
    """
    timeline, store = context.setup.timeline, context.store
    old, later, notices = schedule_of(entry_at(timeline, start)[0], store).config, {}, []
    for hour, digest in (entry for entry in timeline if entry[0] > start):
        name = scheduled_for(hour, context)
        try:
            config, overridden = carried_into(schedule_of(digest, store).config, old, new)
            later[hour] = checked_schedule(config)
        except CONFIG_FAULTS as error:
            fault = first_fault(error, Community)
            cause = f"it does not fit {name}, so withdraw those first. Together they give {fault}"
            raise ConfigError(("config",), cause) from None
        if overridden:
            notices.append(f"{name} will override this edit: {joined(map(str, overridden))}")
    return later, notices
