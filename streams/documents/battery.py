"""What a member's battery saved it, over the hours whose intervals the ledger still has."""

from collections.abc import Iterable
from dataclasses import dataclass

from settlement.billing.hours.billable import load_hours
from settlement.billing.hours.control import ControlEffects
from streams.documents.hours import settlement_store
from streams.ledger.communities import CommunityInfo
from streams.ledger.database import Database


@dataclass
class BatterySaving:
    hours: int = 0
    saved_micros: int = 0  # with it, against without it
    control_micros: int = 0  # the part of that which it would not have saved if left to itself


def battery_saving(
    database: Database, community: CommunityInfo, member: str, spans: Iterable[range]
) -> BatterySaving | None:
    """Return None for a member that has no battery under the latest terms.

    Each span of hours lies within one month.
    """
    store, clock = settlement_store(database, community.id), community.clock
    latest = next(load_hours([clock.hour_at(community.last_s or 0)], store), None)
    if not (latest and any(m.id == member and m.battery for m in latest.terms.members)):
        return None
    found = BatterySaving()
    for hours in spans:
        for billable in load_hours(hours, store):
            if member in billable.terms.ids:
                saved, added = ControlEffects(billable).savings_of(billable.terms.ids.index(member))
                found.hours += len(billable)
                found.saved_micros += saved
                found.control_micros += added
    return found
