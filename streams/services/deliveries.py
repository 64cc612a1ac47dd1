"""Change what is billed: import files, change the terms, or withdraw a file."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from settlement.model.config import Community
from streams.embedded.demo import write_demo as write_demo
from streams.embedded.settling import AmountChange as AmountChange
from streams.embedded.settling import RunResult, changes_in, due_by_month
from streams.embedded.warnings import warnings_of
from streams.embedded.withdrawal import WithdrawalPlan
from streams.errors import InputError
from streams.inputs.config_file import Config, config_of, path_of
from streams.inputs.delivery import open_delivery, refuse_leap
from streams.inputs.hints import FileHints
from streams.inputs.tables.sources import File
from streams.ledger.reports.account import CommunityAccount, accounts_of
from streams.ledger.reports.totals import Totals, totals_by, totals_of
from streams.services.backends import DeliveryOptions as DeliveryOptions
from streams.services.backends import FolderBackend, backend_at
from streams.services.location import Location, refuse_another_community
from streams.services.terms import TermsComparison, compare
from streams.system.compiling import load_usual_kernels
from streams.system.threads import meanwhile

_SLOWEST_SPEED = 0.001


class DeliveryFiles(NamedTuple):
    """The files of one delivery, and the options that say what they leave open."""

    readings: Sequence[File] = ()
    forecasts: Sequence[File] = ()
    prices: Sequence[File] = ()
    hints: FileHints | None = None


@dataclass(frozen=True)
class RunReport:
    """What a change of the books came to. What was published to Kafka has no figures yet."""

    result: RunResult
    notes: list[str]  # what the readers left out or repaired
    warnings: list[str]
    files: list[str]  # those that were left out as known, or that were withdrawn
    terms: TermsComparison | None = None  # only `configure` compares them

    @property
    def config(self) -> Community:
        assert self.result.config is not None, "what was only published has none"
        return self.result.config

    @property
    def changes(self) -> list[AmountChange]:
        return changes_in(self.result)

    @property
    def due_changes(self) -> list[AmountChange]:
        return due_by_month(self.changes)

    @property
    def total(self) -> Totals:
        return totals_of(self.result.statements)

    @property
    def accounts(self) -> list[CommunityAccount]:
        return accounts_of(self.result.statements)

    def totals_by(self, key: str) -> dict[str, Totals]:
        """The whole ledger's statements, added up by `member` or by `period`."""
        return totals_by(key, self.result.statements)


def import_files(
    location: Location, config: Config, files: DeliveryFiles, options: DeliveryOptions
) -> RunReport:
    """Settle files under a configuration, leaving out those that were given before."""
    if options.speed is not None and not options.speed >= _SLOWEST_SPEED:
        cause = f"must be at least {_SLOWEST_SPEED}; leave it out for full speed"
        raise InputError(cause, field="speed")
    notes: list[str] = []
    backend, terms = backend_at(location), config_of(config, notes)
    refuse_another_community(terms.id, location.community)
    known, path = backend.known_files(terms.id), path_of(config)
    options.on_progress("Reading", 0, 0)
    settles_here = files.readings and isinstance(backend, FolderBackend)
    with ExitStack() as stack:
        with meanwhile(load_usual_kernels) if settles_here else nullcontext():
            delivery = stack.enter_context(open_delivery(terms, *files, known.digests, path))
        if not options.accept_future:
            refuse_leap(delivery, known.last_start_s, int(time.time()))
        options.on_progress("Filing the readings", 0, 0)
        result = backend.deliver(delivery, options)
    warnings = _warnings(result, location, options)
    return RunReport(result, notes + delivery.notes, warnings, delivery.known_files)


def run_in_folder(
    folder: Path, config: Path, files: DeliveryFiles, options: DeliveryOptions
) -> RunReport:
    """Import files into a folder's own ledger, and refuse the folder of a sink."""
    location = Location(str(folder))
    if not isinstance(backend_at(location), FolderBackend):
        raise InputError(f"{folder}: holds the ledger of a sink; choose another folder")
    return import_files(location, config, files, options)


def configure(location: Location, config: Config, options: DeliveryOptions) -> RunReport:
    """Change the terms, without any readings, and list how they differ from those before."""
    terms = compare(backend_at(location), config_of(config, []), path_of(config))
    report = import_files(location, config, DeliveryFiles(), options)
    return replace(report, terms=terms, warnings=terms.warnings + report.warnings)


def withdraw(
    location: Location, files: Sequence[File], hints: FileHints, options: DeliveryOptions
) -> RunReport:
    """Take files back, so that the books become those that never had them."""
    with location.reading() as (_, community):
        backend = backend_at(location)
    known = backend.known_files(community.id)
    plan = WithdrawalPlan(lambda: backend.inputs(community.id), known, files, hints, community)
    result = backend.withdraw(plan.events(), plan.receipt, options)
    # The other files are filed again, and what they were warned of then is no news.
    warnings = _warnings(replace(result, conflicts=[], none_used=False), location, options)
    return RunReport(result, [], warnings, [file.name for file in plan.chosen])


def _warnings(result: RunResult, location: Location, options: DeliveryOptions) -> list[str]:
    if result.published_to:
        return result.warnings
    return [*result.warnings, *warnings_of(result, None if options.dry_run else location.ledger)]
