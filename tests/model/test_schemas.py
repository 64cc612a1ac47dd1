"""The committed schemas are those of the models, and real messages and records keep to them."""

import json
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft7Validator
from pydantic import ValidationError

from settlement.model.messages import INPUT_TOPICS, ReadingMessage
from settlement.model.records import OUTPUT_TOPICS
from streams.inputs.delivery import open_delivery
from streams.schemas import documents, file_name, write_schemas
from streams.wire.events import messages_for
from tests.cli.driver import CONFIG, READINGS, write
from tests.plants.test_in_the_stream import pair
from tests.scenario import Pipeline, community, hours
from wattpool import Stream

SCHEMAS = Path(__file__).parents[2] / "schemas"
NAMES = sorted(name for name in documents() if name.endswith(".schema.json"))
READING = {
    "community": "elm-street",
    "meter": "home-01",
    "start": "2026-03-01T10:00:00Z",
    "import_wh": 250,
    "export_wh": 0,
}
RICH_CONFIG = CONFIG.replace("0.20", '{ series = "spot" }') + (
    'battery = { capacity_kwh = 5, power_kw = 2 }\njoined = "2026-01-01"\n'
    'meters = ["b", { id = "old", until = "2026-02-01T06:00:00+01:00" }]\n'
    '[[tariff.bands]]\nfrom = "16:00"\nto = "21:00"\nimport_price = 0.28\n'
    '[[changes]]\nfrom = "2026-04-01"\nmembers = [{ id = "b", battery = false }]\n'
)


def committed(name):
    return json.loads((SCHEMAS / name).read_text(encoding="utf-8"))


def validator(name):
    return Draft7Validator(committed(name), format_checker=Draft7Validator.FORMAT_CHECKER)


def delivered():
    files = (
        write("r.csv", READINGS + "unknown,2026-03-02T10:00Z,1,0\n"),
        write("f.csv", "meter,start,issued_at,load_kwh\na,2026-03-02T10:00Z,2026-03-01T18:00Z,1"),
        write("p.csv", "start,end,spot\n2026-03-02,2026-03-03,0.3"),
    )
    config = Path(write("c.toml", RICH_CONFIG))
    with open_delivery(config, *([Path(name)] for name in files)) as delivery:
        return list(delivery.events())


def test_the_committed_files_are_what_the_models_give(tmp_path):
    write_schemas(tmp_path)
    fresh, kept = ({p.name: p.read_bytes() for p in f.glob("*.json")} for f in (tmp_path, SCHEMAS))
    assert fresh == kept, "run `make schemas`"


@pytest.mark.parametrize("name", NAMES)
def test_a_schema_is_valid_and_describes_every_field(name):
    schema = committed(name)
    Draft7Validator.check_schema(schema)
    for table in (schema, *schema.get("definitions", {}).values()):
        assert [key for key, f in table["properties"].items() if not f.get("description")] == []


def test_asyncapi_leads_from_every_topic_to_its_schemas():
    document = committed("asyncapi.json")

    def follow(reference):
        target = document
        for step in reference["$ref"].removeprefix("#/").split("/"):
            target = target[step]
        return target

    found = {}
    for operation in document["operations"].values():
        channel = follow(operation["channel"])
        files = [follow(m)["payload"]["schema"]["$ref"] for m in channel["messages"].values()]
        found[operation["action"], channel["address"]] = [committed(f)["title"] for f in files]
    assert found == {
        ("receive", f"wattpool.{topic}"): [model.__name__ for model in models]
        for topic, models in INPUT_TOPICS.items()
    } | {("send", f"wattpool.{topic}"): [m.__name__] for topic, m in OUTPUT_TOPICS.items()}


def test_the_records_of_a_run_keep_to_their_schemas():
    stream, topics = Stream(tomllib.loads(RICH_CONFIG)), set()
    checkers = {topic: validator(file_name(model)) for topic, model in OUTPUT_TOPICS.items()}
    events = delivered()
    late = Path(write("late.csv", "meter,start,import_kwh\na,2026-03-02T08:00Z,1\n"))
    with open_delivery(Path("c.toml"), [late], [], []) as backfill:
        events += backfill.events()
    messages = (message for event in events for message in messages_for(event))
    records = [pair for to, value in messages for pair in stream.send(to, json.loads(value))]
    invoiced = Pipeline(community(billing={"vat_rate": 0.2})).deliver(hours([-25], a=900, b=-900))
    invoiced.publish("control", type="invoice", period="2026-02", date="2026-03-02")
    payment = {"kind": "paid", "date": "2026-03-09", "member": "a", "micros": 10_000}
    invoiced.publish("control", type="post", postings=[payment])
    records += [(to, one) for to in ("invoices", "postings") for one in invoiced.records[to]]
    alliance = Pipeline(pair()).read(hours([0], town=100_000, works=-60_000))
    records += [("schedules", one) for one in alliance.records["schedules"]]
    for topic, record in records:
        checkers[topic].validate(record)
        assert set(record) == set(checkers[topic].schema["required"])
        topics.add(topic)
    assert topics == set(OUTPUT_TOPICS)


def test_each_message_of_a_replay_keeps_to_one_schema_of_its_topic():
    matches = [
        [m.__name__ for m in INPUT_TOPICS[topic] if validator(file_name(m)).is_valid(json.loads(v))]
        for event in delivered()
        for topic, v in messages_for(event)
    ]
    kinds = ["ConfigureMessage", "PricesMessage", "ForecastBatch", "ReadingBatch", "FlushMessage"]
    assert matches == [[kind] for kind in kinds]


def test_a_plain_reading_is_valid():
    validator("reading-message.schema.json").validate(READING)
    assert ReadingMessage.model_validate(READING).import_wh == 250


@pytest.mark.parametrize(
    "change",
    [
        {"import_wh": "250"},
        {"import_wh": 0.25},
        {"import_wh": 10**16},
        {"import_wh": None, "export_wh": None},
        {"load_wh": 1},
        {"import_kwh": 1},
        {"meter": ""},
        {"start": 1772359200},
        {"schema_version": 2},
    ],
    ids=str,
)
def test_schema_and_model_refuse_the_same_readings(change):
    assert not validator("reading-message.schema.json").is_valid(READING | change)
    with pytest.raises(ValidationError):
        ReadingMessage.model_validate(READING | change)


def test_an_editor_can_check_a_configuration():
    checker = validator("community.schema.json")
    checker.validate(tomllib.loads(RICH_CONFIG))
    for wrong in (
        CONFIG + '[sharing]\nrule = "shapely"',
        CONFIG + "[[tariff.bands]]\nfrom = '25:00'",
        CONFIG.replace("0.10", "0.10\nsharing_fee = -1"),
        CONFIG.replace("currency", "money"),
    ):
        assert not checker.is_valid(tomllib.loads(wrong))
