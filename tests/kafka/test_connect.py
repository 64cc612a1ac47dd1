"""A real Kafka Connect feeds readings and takes bills, configured as the manual says."""

import json
import re
import shutil
import subprocess
import zlib
from pathlib import Path

import pytest

from harness.processes import ROOT, Process, free_port, wait_for
from tests.kafka.conftest import unavailable
from tests.kafka.operating import command, publish, terms
from tests.model.test_documentation import examples

POM = Path(__file__).with_name("connect.pom.xml")
TRANSFORMS = "org.apache.kafka.connect.transforms"
# Connect's own envelope of a struct, in key and value, as a database's connector would write it.
STRUCTS = f"""
name=structs
connector.class=org.apache.kafka.connect.file.FileStreamSourceConnector
file=/var/lib/connect/meters.txt
topic=wattpool.readings
key.converter=org.apache.kafka.connect.json.JsonConverter
transforms=meter,start,wh,name,time,cast,key,drop
transforms.meter.type={TRANSFORMS}.HoistField$Value
transforms.meter.field=meter
transforms.start.type={TRANSFORMS}.InsertField$Value
transforms.start.static.field=start
transforms.start.static.value=2026-03-01 10:00
transforms.wh.type={TRANSFORMS}.InsertField$Value
transforms.wh.static.field=import_wh
transforms.wh.static.value=2000
transforms.name.type={TRANSFORMS}.InsertField$Value
transforms.name.static.field=community
transforms.name.static.value=oak
transforms.time.type={TRANSFORMS}.TimestampConverter$Value
transforms.time.field=start
transforms.time.format=yyyy-MM-dd HH:mm
transforms.time.target.type=Timestamp
transforms.cast.type={TRANSFORMS}.Cast$Value
transforms.cast.spec=import_wh:int64
transforms.key.type={TRANSFORMS}.ValueToKey
transforms.key.fields=community
transforms.drop.type={TRANSFORMS}.ReplaceField$Value
transforms.drop.exclude=community
"""


def connect_jars():
    jars = ROOT / f".cache/connect/jars-{zlib.crc32(POM.read_bytes())}"
    if not shutil.which("java") or not (jars.exists() or shutil.which("mvn")):
        unavailable("Kafka Connect needs Java 17 and, once, Maven")
    if not jars.exists():
        partial = jars.with_suffix(".partial")
        fetch = ["dependency:copy-dependencies", f"-DoutputDirectory={partial}"]
        subprocess.run(["mvn", "--quiet", "--batch-mode", "--file", POM, *fetch], check=True)
        partial.rename(jars)
    return jars


@pytest.mark.soak
def test_connect_feeds_readings_and_takes_bills(installation, tmp_path):
    kafka, jars = installation, connect_jars()
    kafka.create_topics(2)
    publish(kafka, terms("elm-street", members=["home-01", "home-02"]), terms("oak"))
    here = {
        "localhost:9092": kafka.connection.bootstrap,
        ":8083": f":{free_port()}",
        "/var/lib/connect": str(tmp_path),
        "wattpool.": f"{kafka.prefix}.",
        "name=bills": f"name={kafka.prefix}",  # which names its consumer group
    }
    files = []
    for text in [*examples("connecting.md", "properties"), STRUCTS]:
        files.append(tmp_path / f"{len(files)}.properties")
        files[-1].write_text(re.sub("|".join(map(re.escape, here)), lambda m: here[m[0]], text))
    reading = json.loads(examples("connecting.md", "json")[0])
    lines = [reading, reading | {"meter": "home-02", "import_wh": 1000}, {"type": "flush"}]
    (tmp_path / "readings.jsonl").write_text("".join(f"{json.dumps(x)}\n" for x in lines) + "?\n")
    (tmp_path / "meters.txt").write_text("a\nb\n")
    java = ["java", "-Xmx384m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-cp", f"{jars}/*"]
    main = "org.apache.kafka.connect.cli.ConnectStandalone"
    connect = Process([*java, main, *files], tmp_path / "connect.log")
    kafka.commands.append(connect.start())
    running, taken = [connect, kafka.start_worker()], tmp_path / "bills.jsonl"

    def structs():
        return sum("Timestamp" in str(r) for r in kafka.records("readings"))

    wait_for(lambda: structs() >= 2, "the structs", running)
    kafka.wait_until_idle()
    publish(kafka, {"community": "oak", "type": "flush"})
    wait_for(lambda: taken.exists() and taken.read_text().count("\n") == 4, "four bills", running)

    bills = [json.loads(line) for line in taken.read_text().splitlines()]
    owed = {bill["member"]: bill["amount_micros"] for bill in bills}
    assert owed == {"home-01": 75_000, "home-02": 300_000, "a": 600_000, "b": 600_000}
    assert {(b["window_start"], b["currency"]) for b in bills} == {("2026-03-01T10:00:00Z", "EUR")}
    assert [r["community"] for r in kafka.wait_for_records("rejected", 1)] == ["elm-street"]
    assert command(kafka, "verify", f"kafka:{kafka.prefix}").status == 0
