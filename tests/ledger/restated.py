"""A ledger with one of everything, written as `run` writes it, from the stages' own outputs."""

from pathlib import Path

from settlement.model.codec import encode
from settlement.model.records import OUTPUT_TOPICS
from settlement.pipeline import STAGES, process
from streams.inputs.delivery import open_delivery
from streams.ledger.database import StageStore, writing
from streams.ledger.writer import Writer
from tests.cli.driver import CONFIG, HEADER, rows, write

DAY = "2026-03-31"  # April begins at 22:00
THREE = CONFIG.replace('id = "a"', 'id = "a"\nname = "Anna"') + (
    '\n[[members]]\nid = "=c"\n\n[billing]\nmonthly_fee = 74.3\n'  # 0.10 an hour in March
)
WITHOUT_C = THREE.replace('[[members]]\nid = "=c"\n', "")


def deliver(readings, config=THREE, *, restate=False, out="out"):
    """Returns the outputs."""
    files = Path(write("community.toml", config)), Path(write("readings.csv", HEADER + readings))
    outputs = []
    with open_delivery(files[0], [files[1]], [], []) as delivery, writing(Path(out)) as database:
        stores, writer = {stage: StageStore(database, stage) for stage in STAGES}, Writer(database)
        writer.name_members(delivery.config)
        writer.note_files(delivery.receipt)
        for event in delivery.events(restate=restate):
            database.execute("INSERT INTO inputs (event) VALUES (?)", (encode(event),))
            outputs += process(event, stores)
        for output in outputs:
            writer.write(output)
    return outputs


def as_records(outputs):
    return [OUTPUT_TOPICS[o.topic](**record) for o in outputs for record in o.records()]


def of_c(hours):
    return "".join(f"=c,{DAY}T{hour:02}:00:00Z,1,0\n" for hour in hours)


def restated_ledger():
    """c reads from 19:00, and is then struck out. a and b read from 20:00, but b not at 21:00."""
    readings = rows([20, 21, 22, 23], DAY).replace(f"b,{DAY}T21:00:00Z,0.5,2.5\n", "")
    first = deliver(readings + of_c(range(19, 24)) + f"nobody,{DAY}T20:00:00Z,1,0\n")
    return first + deliver(rows([23], DAY), WITHOUT_C, restate=True)
