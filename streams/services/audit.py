"""Account for a ledger: verify it, check the operator's allocation, and back it up."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from streams.embedded.settling import settle_in_memory
from streams.errors import CheckFailedError, InputError
from streams.inputs.delivery import open_delivery
from streams.inputs.hints import FileHints
from streams.ledger import database as sqlite
from streams.ledger.audit.files import file_faults
from streams.ledger.audit.verification import Verified, verify_folder
from streams.ledger.communities import communities, find_community
from streams.ledger.followed import followed_prefix
from streams.ledger.places import open_to_read
from streams.ledger.progress import OnProgress, no_progress
from streams.services.location import Location
from streams.studies.operator_check import MeterDay as MeterDay
from streams.studies.operator_check import meter_days


def verify(location: Location, on_progress: OnProgress = no_progress) -> Verified:
    """Recompute a ledger from its inputs, and check its balances and the files handed out.

    Without a ledger, it checks the prefix's output topics. Raises `CheckFailedError`.
    """
    with ExitStack() as stack:
        if location.ledger is None:
            from streams.services.cluster import fill_ledger

            folder = stack.enter_context(TemporaryDirectory(prefix="wattpool-"))
            fill_ledger(location := replace(location, ledger=folder))
        database = stack.enter_context(open_to_read(location.address, checked=True))
        only = location.community and find_community(database, location.community).id

        def wanted(community: str | None) -> bool:
            return only in (None, community)

        if prefix := followed_prefix(database):
            from streams.kafka.client.connection import Connection
            from streams.kafka.tools.verification import verify_sink

            connection = Connection.from_environment(location.bootstrap)
            verified, faults = verify_sink(database, connection, prefix, wanted)
        else:
            verified, faults = verify_folder(database, Path(location.address), wanted, on_progress)
        for community in communities(database, only):
            folders = (
                location.folder_for(n, database, community.id) for n in ("invoices", "payments")
            )
            faults += file_faults(database, community.id, *folders)
    if faults:
        raise CheckFailedError("\n".join(faults))
    return verified


def back_up(location: Location, target: Path) -> None:
    """Copy the ledger's last commit to a new file. A run may be under way."""
    if "://" in location.address:
        raise InputError("back a ledger in PostgreSQL up with pg_dump, for the schema wattpool")
    sqlite.back_up(Path(location.address), target)


def allocation(
    source: Path, files: list[Path], prices: list[Path], hints: FileHints, month: str | None
) -> tuple[list[MeterDay], str, list[str]]:
    """Each meter's days by the operator and by the agreed key, the currency, and readers' notes."""
    if files:  # then the source is their configuration, and no ledger's folder
        with open_delivery(source, files, [], prices, hints) as delivery:
            _, stores = settle_in_memory(delivery)
        return meter_days(stores["settlement"], month), delivery.config.currency, delivery.notes
    if source.suffix == ".toml":
        raise InputError(f"{source}: name the files of readings after a configuration")
    with Location(str(source)).reading() as (database, community):
        if sqlite.follows_topics(database):
            raise InputError(f"{source}: a sink keeps no readings; name a configuration and files")
        return meter_days(sqlite.StageStore(database, "settlement"), month), community.currency, []
