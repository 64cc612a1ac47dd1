"""Tell how far each community is billed, and what it waits for."""

import time

from settlement.model.base import composed
from settlement.model.status import CommunityStatus
from streams.errors import NotFoundError
from streams.ledger.places import open_to_read
from streams.ledger.statuses import statuses_from, statuses_in
from streams.services.location import Location

__all__ = ["CommunityStatus", "community_statuses"]


def community_statuses(location: Location) -> list[CommunityStatus]:
    """The status of the location's community, or of all. Without a ledger, Kafka is asked."""
    if location.ledger is None:
        found = statuses_from(_latest_values(location), int(time.time()))
    else:
        with open_to_read(location.ledger) as database:
            found = statuses_in(database, int(time.time()))
    if location.community is None:
        return found
    if own := [status for status in found if status.community == composed(location.community)]:
        return own
    raise NotFoundError(f"there is no status of a community {location.community!r}")


def _latest_values(location: Location) -> list[bytes]:
    # Kafka's clients are slow to load.
    from streams.kafka.client.admin import existing_topics
    from streams.kafka.client.connection import Connection
    from streams.kafka.client.log import open_log
    from streams.kafka.client.topics import STATUS

    connection = Connection.from_environment(location.bootstrap)
    places = existing_topics(connection, location.prefix, upgraded=True).places(STATUS)
    with open_log(connection) as log:
        latest = {record.key: record.value for place in places for record in log.all_of(place)}
    return [value for value in latest.values() if value]
