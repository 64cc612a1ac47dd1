"""A dry run on Kafka warns as the real run does. A list of events stands in for the topics."""

from pathlib import Path

import pytest

from settlement.intake.stage import load_context
from settlement.model.inputs import Configure
from settlement.model.messages import ConfigureMessage
from settlement.pipeline import memory_stores, process
from streams.inputs.config_file import read_config
from streams.kafka.client.topics import Topics
from streams.kafka.tools.replay import Published
from streams.services import kafka_backend
from streams.services.backends import StandingTerms
from streams.services.deliveries import DeliveryFiles, DeliveryOptions, import_files
from streams.services.kafka_backend import KafkaBackend
from streams.services.location import Location
from tests.cli.driver import in_empty_folder  # noqa: F401
from tests.test_books import TERMS, configure, file, hours


def terms_at(price, effective_from=None):
    configure("a", terms=TERMS.replace("0.3", price))
    config = read_config(Path("c.toml"))
    return {"community": "t", "config": config, "effective_from": effective_from}


def stand_in_for_kafka(monkeypatch, *terms):
    events = [Configure(source="test", **one) for one in terms]
    before, stores = Published(), memory_stores()
    for one, event in zip(terms, events, strict=True):
        before.note(ConfigureMessage(type="configure", **one))
        list(process(event, stores))
    standing = {"t": StandingTerms(load_context(stores["intake"]))}
    monkeypatch.setattr(KafkaBackend, "_connection", None)
    monkeypatch.setattr(KafkaBackend, "_topics", Topics("test", 1))
    monkeypatch.setattr(KafkaBackend, "inputs", lambda *_: iter(events))
    monkeypatch.setattr(KafkaBackend, "standing_terms", lambda *_: standing)
    monkeypatch.setattr(kafka_backend, "published", lambda *_: before)
    monkeypatch.setattr(kafka_backend, "replay", lambda *_: 0)
    monkeypatch.setattr(kafka_backend, "publish_receipt", lambda *_, **__: None)


@pytest.mark.parametrize(
    ("effective_from", "price", "warning"),
    [
        (None, "0.3", "c.toml: later terms have replaced these, and stand"),
        ("2026-07-01T00:00:00Z", "0.5", "c.toml: it replaces the terms"),
    ],
)
def test_a_dry_run_says_what_becomes_of_the_terms(monkeypatch, effective_from, price, warning):
    stand_in_for_kafka(monkeypatch, terms_at("0.3"), terms_at("0.4", effective_from))
    terms_at(price)
    files = DeliveryFiles([Path(file("june.csv", hours("a stranger", "2026-06-01", 3)))])
    real, dry = (
        import_files(Location(None), Path("c.toml"), files, DeliveryOptions(dry_run=dry_run))
        for dry_run in (False, True)
    )
    [about_the_terms] = real.warnings
    assert about_the_terms.startswith(warning)
    assert dry.warnings[0] == about_the_terms
    assert dry.warnings[1].startswith("3 rejected as unknown_meter")
