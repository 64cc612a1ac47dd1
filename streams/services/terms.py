"""Compare configurations with the terms in force, publish many, and withdraw scheduled terms."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from settlement.intake.configuring import check_fixed_keys
from settlement.intake.configuring import unschedule as unscheduled
from settlement.intake.edits import KeyChange as KeyChange
from settlement.intake.edits import key_changes
from settlement.intake.scheduled import scheduled_terms, with_edits
from settlement.model.base import ConfigError
from settlement.model.clock import utc_text
from settlement.model.config import Community
from settlement.model.faults import validated
from settlement.model.inputs import Unschedule
from settlement.model.messages import UnscheduleMessage
from streams.errors import InputError
from streams.inputs.config_file import read_config
from streams.ledger.database import FILE_NAME
from streams.services.backends import Backend, DeliveryOptions, StandingTerms, backend_at
from streams.services.location import Location, refuse_another_community
from streams.system.files import unreadable

if TYPE_CHECKING:
    from streams.services.kafka_backend import KafkaBackend


@dataclass(frozen=True)
class TermsComparison:
    """How a configuration differs from its community's terms."""

    community: str
    path: Path
    is_new: bool = False  # there is nothing to compare it with
    changes: list[KeyChange] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_unchanged(self) -> bool:
        return not (self.is_new or self.changes)


def configure_folder(
    location: Location, folder: Path, options: DeliveryOptions
) -> list[TermsComparison]:
    """Publish a folder's configurations that are new or changed, or none if any has a fault."""
    backend = kafka_at(location, f"{folder}: a folder of configurations")
    faults, notes, paths = list[str](), dict[Path, list[str]](), dict[str, Path]()
    configs: dict[Path, Community] = {}
    for path in _toml_files(folder):
        try:
            config = read_config(path, notes.setdefault(path, []))
            if (first := paths.setdefault(config.id, path)) != path:
                raise InputError(f"{path}: has the id {config.id!r}, and so has {first}")
            refuse_another_community(config.id, location.community)
            configs[path] = config
        except InputError as error:
            faults.append(str(error))
    standing, compared = backend.standing_terms(paths), []
    for path, config in configs.items():
        try:
            compared.append(_compared(config, path, standing.get(config.id)))
            compared[-1].warnings.extend(notes[path])
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError.listing(faults, "nothing was published: ").about("bad_configuration")
    wanted = {c.path: configs[c.path] for c in compared if options.restate or not c.is_unchanged}
    backend.publish_terms(wanted, options)
    return compared


def compare(backend: Backend, config: Community, path: Path) -> TermsComparison:
    return _compared(config, path, backend.standing_terms([config.id]).get(config.id))


def unschedule(location: Location, effective_from: datetime | str | None = None) -> list[str]:
    """Withdraw the terms scheduled for that hour, or all. Returns their starts, in UTC."""
    backend = kafka_at(location, "withdrawing scheduled terms")
    asked = {"community": location.community, "effective_from": effective_from}
    message = validated(UnscheduleMessage, type="unschedule", **asked)
    standing = backend.standing_terms([name := message.community]).get(name)
    if not (standing and (context := standing.context)):
        raise InputError(f"the workers have no terms of {name!r}", code="not_found")
    hours = [hour for hour, _ in scheduled_terms(context)]
    event = Unschedule(community=name, effective_from=message.effective_from, source="unschedule")
    try:
        unscheduled(event, context)
    except ConfigError as error:
        raise InputError(f"{name}: {error.cause}", code="not_found") from None
    backend.send_control(message)
    if message.effective_from:
        hours = [context.clock.hour_of(message.effective_from)]
    return [utc_text(context.clock.hour_start(hour)) for hour in hours]


def kafka_at(location: Location, what: str) -> "KafkaBackend":
    from streams.services.kafka_backend import KafkaBackend  # its clients are slow to load

    if not isinstance(backend := backend_at(location), KafkaBackend):
        raise InputError(f"{what} is for Kafka, and {location.ledger} is no sink's ledger")
    return backend


def _toml_files(folder: Path) -> list[Path]:
    with unreadable(folder):
        if (folder / FILE_NAME).exists():
            raise InputError(f"{folder}: holds a ledger; name a configuration after it")
        paths = [p for p in folder.iterdir() if p.suffix.lower() == ".toml" and p.name[0] != "."]
    if not paths:
        raise InputError(f"{folder}: has no file that ends in .toml")
    return sorted(paths)


def _compared(config: Community, path: Path, standing: StandingTerms | None) -> TermsComparison:
    if standing is None:
        return TermsComparison(config.id, path, is_new=True)
    if standing.refusal:
        raise InputError(f"{path}: {standing.refusal}", code="not_found")
    # Terms that the workers have yet to take must not stand because the file equals older ones.
    changes = next(filter(None, (key_changes(old, config) for old in standing.configs)), [])
    try:
        check_fixed_keys(standing.configs[0], config)
        warnings = [f"{path}: {words}" for words in _warnings(config, standing, bool(changes))]
    except ConfigError as error:
        raise InputError(f"{path}: {error}").about("bad_configuration", "config") from None
    return TermsComparison(config.id, path, False, changes, warnings)


def _warnings(config: Community, standing: StandingTerms, is_changed: bool) -> Iterator[str]:
    if (context := standing.context) is None:
        yield "the workers' terms are not known, so it is compared with those last published"
    elif standing.replaces_scheduled:
        yield from (f"it replaces {scheduled}" for scheduled in standing.scheduled)
    elif is_changed:
        yield from with_edits(config, context.first_unbegun_hour, context)[1]
