"""What the tests of the NEM12 and Green Button readers share."""

import json
from random import Random

import numpy as np
import pandas as pd
import pytest

from settlement.model.clock import utc_text
from settlement.model.inputs import ESTIMATED, IN, OUT
from streams.errors import InputError
from streams.inputs.formats.builder import FileBuilder
from streams.inputs.hints import Hints
from streams.inputs.series.spans import new_spans
from streams.inputs.series.spool import MeterNames
from streams.inputs.tables.sources import sources_in
from tests.shared_data import shared


def read_path(reader, path, **hints):
    """A row for each meter, channel, part and start, the last one counting; and the notes."""
    names, (source,) = MeterNames(), sources_in(path)
    file = reader.read(FileBuilder(source, names, Hints(**hints)))
    spans = np.concatenate([new_spans(0), *file.spans])
    assert reader.recognises(source)
    table = pd.DataFrame({name: spans[name] for name in ("start_s", "end_s", "part", "line")})
    table["meter"] = np.array(list(names.numbers), object)[spans["meter"]]
    table["estimated"] = spans["flags"] & ESTIMATED > 0
    sides = [table.assign(channel=c, wh=spans["wh"][:, n]) for c, n in SIDES.items()]
    rows = pd.concat(sides).dropna(subset="wh")
    return rows.drop_duplicates(["meter", "channel", "part", "start_s"], keep="last"), file.notes


SIDES = {"import": IN, "export": OUT}


def published(folder):
    files = json.loads(shared("data/formats/expected.json").read_text())
    found = {name: facts["meters"] for name, facts in files.items() if name.startswith(folder)}
    return {shared(f"data/formats/{name}"): meters for name, meters in found.items()}


def assert_as_published(rows, facts):
    assert len(rows) == facts["intervals"]
    assert utc_text(rows.start_s.min()) == facts["first_start_utc"]
    assert utc_text(rows.end_s.max()) == facts["last_end_utc"]
    assert rows.wh.sum() / 1000 == pytest.approx(abs(facts["total"]), abs=1e-5)


def fuzz(reader, path, original, pieces, rounds=300):
    """Each damaged copy is read into sound spans, or refused with its line."""
    random, refused = Random(1), 0
    for _ in range(rounds):
        data = bytearray(original)
        for _ in range(random.randint(1, 3)):
            at = random.randrange(len(data))
            data[at : at + random.choice([0, 1, 1, 4, 30])] = random.choice(
                [*pieces, random.randbytes(1)]
            )
        path.write_bytes(data)
        try:
            file = reader.read(FileBuilder(sources_in(path)[0], MeterNames(), Hints()))
            for spans in file.spans:
                assert (spans["end_s"] > spans["start_s"]).all()
                assert not np.isinf(spans["wh"]).any()
        except InputError as error:
            assert str(error).removeprefix(f"{path}:")[0].isdigit()
            refused += 1
    assert 0 < refused < rounds
