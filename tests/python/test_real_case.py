"""On real homes, Python gives the records of `wattpool run` and `wattpool export`."""

import io

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import wattpool
from settlement.model.records import StatementRecord
from streams.ledger.exports import in_units
from tests.cli import driver


def exports_of(config, readings, out):
    assert driver.wattpool("run", config, readings, "--out", out).status == 0
    tables = ("billing", "statements", "coalitions")
    return {what: driver.wattpool("export", out, what).out for what in tables}


def as_frame(text):
    frame = pd.read_csv(io.StringIO(text), keep_default_na=False)
    if "window_start" in frame:
        frame["window_start"] = pd.to_datetime(frame["window_start"])
    return frame


def as_text(records):
    return [{name: str(value) for name, value in record.items()} for record in records]


@pytest.fixture(scope="module")
def year(case, tmp_path_factory):
    files = case("fontana") / "community.toml", case("fontana") / "readings.csv"
    exports = exports_of(*files, tmp_path_factory.mktemp("out"))
    return *files, {what: as_frame(text) for what, text in exports.items()}


@pytest.mark.parametrize("given", [str, pd.read_csv])
def test_settle_gives_the_exports(year, given):
    config, readings, exports = year
    books = wattpool.settle(config, given(readings))
    assert len(books.bills) == 17 * 8760
    for what, frame in zip(exports, (books.bills, books.statements, books.coalitions), strict=True):
        assert_frame_equal(frame, exports[what], check_dtype=False, check_exact=True)
    assert books.rejected.empty


def check_stream(config, readings, folder):
    readings.to_csv(folder / "span.csv", index=False)
    exports = exports_of(config, folder / "span.csv", folder / "out")
    stream, records = wattpool.Stream(config), []
    for meter, start, load, made in readings.itertuples(index=False):
        energy = {"load_wh": round(load * 1000), "generation_wh": round(made * 1000)}
        records += stream.send("readings", {"meter": meter, "start": start, **energy})
    records += stream.send("readings", {"type": "flush"})

    def of(wanted):
        return [record for topic, record in records if topic == wanted]

    bills = sorted(of("billing"), key=lambda bill: (bill["window_start"], bill["member"]))
    assert as_text(bills) == driver.table(exports["billing"])
    latest = {(s["period"], s["member"]): in_units(StatementRecord(**s)) for s in of("statements")}
    expected = driver.table(exports["statements"])
    issued = [{name: latest[key][name] for name in expected[0]} for key in sorted(latest)]
    assert as_text(issued) == expected
    seats = {
        (record["window_start"], str(number), member)
        for record in of("coalitions")
        for number, members in enumerate(record["coalitions"], 1)
        for member in members
    }
    assert {tuple(seat.values()) for seat in driver.table(exports["coalitions"])} <= seats
    assert of("rejected") == []
    return expected


def test_single_messages_give_the_exports_across_a_months_end(case, tmp_path):
    readings = pd.read_csv(case("fontana") / "readings.csv")
    span = readings[readings["start"].between("2016-08-31", "2016-09-02")]
    statements = check_stream(case("fontana") / "community.toml", span, tmp_path)
    assert {statement["period"] for statement in statements} == {"2016-08", "2016-09"}
