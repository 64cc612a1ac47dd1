"""EDA's workbook, ConsumptionRecord, SDAT, MSCONS, Datadis and Eloverblik."""

import json
import re
import time
import tomllib
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import pytest

from settlement.model.clock import utc_text
from settlement.model.inputs import ESTIMATED, IN, OUT, SUBSTITUTE
from streams.errors import InputError
from streams.inputs.checks import FileChecks
from streams.inputs.formats import eda_workbook as eda_reader
from streams.inputs.formats.readers import read_meter_file
from streams.inputs.formats.tabular.reader import MeterExpectations
from streams.inputs.hints import FileHints, Hints
from streams.inputs.inspection import inspect_files
from streams.inputs.series.spool import MeterNames
from streams.inputs.tables.sources import only_source_in
from tests.cli.driver import statements, wattpool, write
from tests.inputs.eda_files import eda_workbook, saved_as_csv
from tests.inputs.messages import TEN, datadis, eloverblik, line_item, mscons, record, sdat
from tests.shared_data import shared

ACTIVE, LOCAL, RESIDUAL = "8716867000030", "2404050010123", "2404050010124"
REPLACED = ESTIMATED | SUBSTITUTE
HOURS = [f"{hour:02}:00" for hour in range(26)]
PROFILE = mscons(line_item("1.29.0", "220:1.5", "220:2"))


def inspected(*contents):
    paths = [Path(write(f"f{n}", content)) for n, content in enumerate(contents)]
    return inspect_files(paths, FileHints())


def totals(*contents):
    meters = inspected(*contents).meters
    return {f"{m} {c}": s.total_kwh for m, own in meters.items() for c, s in own.items()}


def read(content, **hints):
    """Its spans and its notes."""
    source = only_source_in(Path(write("f", content)))
    names = MeterNames()
    doubts = FileChecks(names, Hints(), has_limits=True)
    file = read_meter_file(
        source, names, Hints(**hints), MeterExpectations(), doubts, forecasts=False
    )
    return [span for spans in file.spans for span in spans], "\n".join(file.notes)


def qualities(content):
    return [span["flags"] & REPLACED for span in read(content)[0]]


@pytest.mark.parametrize(
    ("name", "count", "first", "kwh"),
    [
        (
            "eda_report_factors.xlsx",
            11,
            "2024-04-01T04:30",
            {"import": 167.838, "export": 113.610, "shared_in": 109.301},
        ),
        ("eda_crmsg_community.xml", 96, "2022-08-17T22:00", {"import": 0.37425, "shared_in": 5e-4}),
        ("eda_consumptionrecord_01p41.xml", 96, "2024-03-31T22:00", {"export": 0.719}),
        ("sdat_ch_e66.xml", 96, "2019-03-11T23:00", {"export": 12.3}),
        ("mscons_ch.txt", 96, "2019-12-13T23:00", {"import": 3719.25}),
        ("datadis_surplus.json", 24, "2023-11-30T23:00", {"import": 71.138, "export": 36.256}),
        ("eloverblik.json", 48, "2024-02-11T23:00", {"import": 6.60, "export": 6.57}),
    ],
)
def test_real_files_give_their_stated_figures(name, count, first, kwh):
    meters = inspect_files([shared(f"data/operators/{name}")], FileHints()).meters.values()
    summaries = [summary for channels in meters for summary in channels.values()]
    assert {summary.intervals for summary in summaries} == {count}
    assert utc_text(min(summary.first_s for summary in summaries)) == f"{first}:00Z"
    for channel, stated in kwh.items():
        total = sum(channels[channel].total_kwh for channels in meters if channel in channels)
        assert total == pytest.approx(stated, rel=5e-6)


MONTH = {
    "001": {"import": 44.559, "shared_in": 10.902180},
    "002": {"import": 0.102, "shared_in": 0.010946},
    "003": {"import": 219.223, "shared_in": 62.212964},
    "004": {"import": 120.153, "shared_in": 4.197590},
    "005": {"import": 368.112, "shared_in": 84.867334},
    "008": {"export": 192.906, "shared_out": 3.167454},
    "009": {"export": 584.533, "shared_out": 62.920758},
    "010": {"export": 434.848, "shared_out": 9.443182},
    "011": {"export": 1455.950, "shared_out": 86.659385},
}


def test_a_new_user_settles_a_month_of_eda_with_no_editing_but_the_prices(monkeypatch):
    sheets, unpack = [], eda_reader.workbook_cells

    def unpacked_once(*arguments):
        """Unpacking the cells takes most of the time, and is the same for all three commands."""
        for sheet in () if sheets else unpack(*arguments):
            sheets.append(replace(sheet, blocks=list(sheet.blocks()).__iter__))
        return sheets

    monkeypatch.setattr(eda_reader, "workbook_cells", unpacked_once)
    path, began = shared("data/operators/eda_report_month.xlsx"), time.process_time()
    seen = json.loads(wattpool("inspect", "--json", path).out)
    assert time.process_time() - began < 15
    for (meter, channels), (end, kwh) in zip(seen["meters"].items(), MONTH.items(), strict=True):
        assert meter.endswith(end) and {c["intervals"] for c in channels.values()} == {2976}
        assert {c: s["total_kwh"] for c, s in channels.items()} == pytest.approx(kwh, abs=2e-6)
    config = wattpool("init", path).out.replace("import_price = 0.20", "import_price = 0.25")
    result = wattpool("run", write("community.toml", config), path, "--out", "out")
    assert result.status == 0 and len(statements()) == len(MONTH)
    for told in (*seen["notes"], config, result.err):
        assert re.search(r"meters without data: 'AT\d+006', 'AT\d+007'", told)


def test_init_drafts_the_operators_allocation_where_the_files_have_it():
    def drafted(meters):
        return wattpool("init", write("r.xlsx", eda_workbook(meters))).out

    assert tomllib.loads(drafted({"c": {"import": [9] * 4}}))["sharing"] == {"rule": "egalitarian"}
    consumer = {"import": [9] * 4, "received": [2.5] * 4}
    config = drafted({"c": consumer, "g": {"export": [8] * 4, "surplus": [5.5] * 4}})
    assert tomllib.loads(config)["sharing"] == {
        "allocation": "operator",
        "rule": "price",
        "internal_price": 0.15,
        "producer_price": 0.12,
    }
    result = wattpool("run", write("community.toml", config), "r.xlsx", "--out", "out")
    assert result.status == 0, result.err
    shared_kwh = [(line["shared_in_kwh"], line["shared_out_kwh"]) for line in statements()]
    assert shared_kwh == [("10.000", "0.000"), ("0.000", "10.000")]


@pytest.mark.parametrize("with_qualities", [True, False])
def test_eda_allots_after_the_participation_factor_where_it_is_filled(with_qualities):
    meters = {
        "c": {"import": [2, 4], "import_part": [None, 2], "offered": [9, 9], "received": [1, 0.5]},
        "none": {},
        "g": {
            "export": [3, 8],
            "export_part": [None, 4],
            "surplus": [2, 7.9],
            "surplus_part": [None, 3.5],
        },
    }
    book = eda_workbook(meters, qualities=with_qualities)
    assert totals(book) == {"c import": 6, "c shared_in": 1.5, "g export": 11, "g shared_out": 1.5}
    assert read(book)[1] == "meters without data: 'none'"


@pytest.mark.parametrize(
    ("first", "utc"), [("2026-03-29T01:00", "2026-03-29T00"), ("2025-10-26T01:00", "2025-10-25T23")]
)
def test_eda_crosses_a_change_of_the_clocks(first, utc):
    spans, notes = read(eda_workbook({"c": {"import": list(range(16))}}, first))
    assert utc_text(spans[0]["start_s"]).startswith(utc) and not notes
    after = [(span["start_s"] - spans[0]["start_s"], span["wh"][IN]) for span in spans]
    assert after == [(900 * n, 1000 * n) for n in range(16)]


def test_eda_may_list_the_skipped_hour_only_if_it_is_empty():
    stamps = [datetime(2026, 3, 29, *time) for time in ((1, 45), (2, 0), (3, 0))]
    assert totals(eda_workbook({"c": {"import": [1, None, 2]}}, stamps=stamps)) == {"c import": 3}
    with pytest.raises(InputError, match="skip it"):
        read(eda_workbook({"c": {"import": [1, 5, 2]}}, stamps=stamps))


@pytest.mark.parametrize("how", [(), (",", ".", "utf-8-sig"), ("\t", ",", "utf-16")])
def test_an_eda_report_may_be_saved_as_csv(how):
    meters = {"c": {"import": [1.234, (2.5, "L2")]}, "g": {"export": [3, 1], "surplus": [0.125, 1]}}
    text = saved_as_csv(eda_workbook(meters), *how)
    assert totals(text) == {"c import": 3.734, "g export": 4, "g shared_out": 2.875}
    assert qualities(text)[:2] == [0, REPLACED] and "edited" not in read(text)[1]


def test_qualities_become_flags():
    values, flags = [(1, "L1"), (1, "L2"), (1, "L3")], [0, REPLACED, ESTIMATED]
    assert qualities(eda_workbook({"c": {"import": values}})) == flags
    assert qualities(record({"1.9.0 G.01": values})) == flags
    assert qualities(record({"2.9.0 G.01": [2] * 3, "2.9.0 P.01": values})) == [0] * 3 + flags
    assert qualities(record({"1.9.0 P.01": [(1, "01"), (1, "03"), (1, "05")]})) == flags
    assert qualities(sdat(("Consumption", ACTIVE, [1, (1, 56), (1, 21)]))) == flags
    assert qualities(mscons(line_item("1.29.0", "220:1", "67:1", "Z18:1"))) == flags
    assert qualities(eloverblik("A04", [("1", "A04"), ("1", "A03"), ("1", "A05")])) == flags


def test_fractions_of_a_wh_are_kept():
    (span,), _ = read(record({"2.9.0 G.03": [0.000123]}))
    assert span["wh"][IN] == pytest.approx(0.123)


def test_export_and_surplus_may_come_in_different_records_and_versions():
    records = [
        record({"2.9.0 P.01T": [1, 1]}, "2026-03-09T00:00:00Z"),
        record({"2.9.0 G.01": [8, 8], "2.9.0 G.01T": [4, 4]}),
        record({"2.9.0 P.01T": [3, 3]}),
        record({"1.9.0 G.01": [7], "2.9.0 G.03": [6], "2.9.0 G.03R": [5]}, meter="AT2"),
    ]
    assert totals(f"<all>{''.join(records)}</all>") == {
        "AT1 export": 16,
        "AT1 shared_out": 6,
        "AT2 import": 7,
        "AT2 shared_in": 6,
    }


@pytest.mark.parametrize(
    "version",
    [
        lambda kwh, day: record({"1.9.0 G.01": [kwh]}, f"{day}T00:00:00Z"),
        lambda kwh, day: eda_workbook({"AT1": {"import": [kwh]}}, created=day),
        lambda kwh, day: sdat(("Consumption", ACTIVE, [kwh])).replace("2026-03-03", day),
        lambda kwh, day: mscons(line_item("1.29.0", f"220:{kwh}")).replace(
            "20260303", day.replace("-", "")
        ),
    ],
)
def test_the_later_version_wins_in_either_order(version):
    old, new = version(1, "2026-03-04"), version(2, "2026-03-05")
    assert [*totals(old, new).values(), *totals(new, old).values()] == [2, 2]


def test_older_records_have_longer_names():
    text = record({"1.9.0 P.01": [1, 2]}).replace("EnergyData", "ConsumptionData")
    names = {"EP": "ConsumptionPosition", "DTF": "DateTimeFrom", "DTT": "DateTimeTo"}
    for short, long in (names | {"MM": "MeteringMethod", "BQ": "BillingQuantity"}).items():
        text = text.replace(f":{short}>", f":{long}>")
    assert totals(text.encode("utf-16")) == {"AT1 import": 3}


def test_a_legs_local_energy_is_its_allocation():
    text = sdat(
        ("Consumption", ACTIVE, [3, 3]),
        ("Consumption", LOCAL, [1, 1]),
        ("Consumption", RESIDUAL, [2, 2]),
        ("Production", LOCAL, [0.5]),
    )
    assert totals(text) == {"CH1 import": 6, "CH1 shared_in": 2, "CH1 shared_out": 0.5}


STEPS = "DTM+163:202603021100?+01:303'DTM+672:15:806'LIN+1'PIA+5+1-1?:1.29.0'QTY+46:1.5'QTY+46:2'"


@pytest.mark.parametrize(
    "text",
    [
        PROFILE,
        PROFILE[9:].replace("'", "'\r\n"),
        PROFILE.translate(str.maketrans(":+.?'", "|^,!~"))
        .replace("!^", "+")
        .replace("1!|1,29,0", "1:1.29.0"),
        "\n".join(PROFILE[n : n + 7] for n in range(0, len(PROFILE), 7)),
        PROFILE.replace("NAD+DP", "NAD+DP+O?'Neil ?+ Co??"),
        PROFILE.replace("2026030211", "2026030210").replace("?+01:303", "00?+00:304"),
        PROFILE.replace("?+01:303", ":203").replace("UNS", "DTM+735:?+0100:406'UNS"),
        mscons(line_item("1.29.0*255", "220:1500:WHR", "220:0.002:MWH")),
        mscons(line_item("1.5.0", "220:6:KWT", "220:8:KWT")),
        mscons(line_item("1.9.0", "220:9") + line_item("1.29.0", "220:1,5", "220:2")),
        mscons(STEPS).replace("172+DE1", "172+::87:DE1"),
    ],
    ids=range(11),
)
def test_mscons_however_written(text):
    spans, _ = read(text)
    assert [span["wh"][IN] for span in spans] == pytest.approx([1500, 2000])
    assert utc_text(spans[0]["start_s"]) == TEN and spans[1]["end_s"] - spans[0]["start_s"] == 1800


def test_mscons_has_several_locations_and_line_items():
    body = line_item("1.29.0", "220:1") + line_item("2.29.0", "220:2")
    body += "NAD+DP'LOC+172+DE2'" + line_item("1.29.0", "220:4")
    assert totals(mscons(body)) == {"DE1 import": 1, "DE1 export": 2, "DE2 import": 4}


@pytest.mark.parametrize(
    ("day", "times", "first", "hours"),
    [
        ("2025/10/26", HOURS[1:26], "2025-10-25T22", 25),
        ("2025/10/26", HOURS[1:4] + HOURS[3:25], "2025-10-25T22", 25),
        ("2026/03/29", HOURS[1:24], "2026-03-28T23", 23),
        ("2026/03/29", HOURS[1:2] + HOURS[3:25], "2026-03-28T23", 23),
        ("2026/03/02", [*HOURS[1:24], "00:00"], "2026-03-01T23", 24),
    ],
)
def test_datadis_days_are_whole_however_their_hours_are_named(day, times, first, hours):
    spans, _ = read(datadis(day, times))
    assert utc_text(spans[0]["start_s"]).startswith(first)
    assert [s["start_s"] - spans[0]["start_s"] for s in spans] == [3600 * n for n in range(hours)]


def test_datadis_has_quarter_hours_and_the_canaries_clock():
    spans, _ = read(datadis("2026/03/02", ["10:15", "10:30"]), timezone="Atlantic/Canary")
    assert (utc_text(spans[0]["start_s"]), spans[0]["end_s"] - spans[0]["start_s"]) == (TEN, 900)


def test_eloverblik_days_follow_the_danish_clock():
    days = eloverblik("A01", [("1", "A04")] * 2, "P1D", "2026-03-28T23:00Z", "2026-03-30T22:00Z")
    found = [((s["end_s"] - s["start_s"]) / 3600, s["wh"][OUT]) for s in read(days)[0]]
    assert found == [(23, 1000), (24, 1000)]


@pytest.mark.parametrize(
    ("content", "count", "note"),
    [
        (eda_workbook({"c": {"import": [1], "Blind [KVARH]": [1]}}), 1, "'Blind [KVARH]' left out"),
        (record({"1.8.0": [1]}), 0, "'1-1:1.8.0' left out"),
        (record({"1.9.0 G.01": [(1, "X")]}), 1, "unknown quality 'X'"),
        (record({"1.9.0 G.01T": [1]}), 1, "G.01T taken as import"),
        (record({"1.9.0 P.01": [1], "2.9.0 G.03": [1]}), 1, "1.9.0 P.01 left out"),
        (record({"2.9.0 G.03R": [1]}), 0, "G.03R left out"),
        (record({"2.9.0 G.01": [1]}), 1, "no `shared_out`"),
        (record({"2.9.0 G.01": [1], "2.9.0 P.01": [2]}), 1, "surplus exceeds export"),
        (sdat(("Exchange", ACTIVE, [1])), 0, "ExchangeMeteringPoint left out"),
        (sdat(("Consumption", "8716867000047", [1])), 0, "'8716867000047'"),
        (mscons(line_item("3.29.0", "220:1")), 0, "'1-1:3.29.0' left out"),
        (mscons(line_item("1.29.0", "20:1", "220:1")), 1, "qualifier '20' left out"),
        (PROFILE.partition("UNZ")[0], 2, "whole messages may be missing"),
        (datadis("2025/10/26", HOURS[1:25]), 23, "a change of the clocks leaves open: 1"),
        (eloverblik("A07", [("1", "A04")]), 0, "business type 'A07' left out"),
        (eloverblik("A04", [("0", "A02")]), 0, "marked as missing"),
    ],
    ids=range(16),
)
def test_what_is_not_billed_as_it_stands_is_named(content, count, note):
    spans, notes = read(content)
    assert len(spans) == count and note in notes


BOOK = eda_workbook({"c": {"import": [1, 1]}})


@pytest.mark.parametrize(
    ("content", "hints", "cause"),
    [
        (BOOK, {"timezone": "UTC"}, "option `timezone` is 'UTC', but the file has 'Europe/Vienna'"),
        (BOOK, {"stamps": "end"}, "option `stamps` is 'end'"),
        (PROFILE, {"meter": "a"}, "option `meter` is 'a', but the file has 'DE1'"),
        (PROFILE, {"channel": "export"}, "option `channel` is 'export', but the file has 'import'"),
        (PROFILE, {"unit": "wh"}, "option `unit` is 'wh', but the file has 'kwh'"),
        (PROFILE, {"interval": 60}, "option `interval` is '60', but the file has '15'"),
        (eda_workbook({"c": {"import": [1, 1]}}, interval="H"), {}, "column B: its values are"),
        (eda_workbook({"c": {"Gesamtverbrauch [KW]": [1]}}), {}, "column B: the unit 'KW'"),
        (eda_workbook({"c": {"Restüberschuss [KWH]": [1]}}), {}, "direction 'CONSUMPTION'"),
        (record({"1.9.0 G.01": [1]}, unit="M3"), {}, "f:2: the unit 'M3'"),
        (record({"1.9.0 G.01": ["1,5"]}), {}, "f:2: '1,5' is not a number"),
        (sdat(("Consumption", ACTIVE, [1] * 4)), {}, "f:5: position 4 is past the end"),
        (sdat(status=1), {}, "it cancels"),
        (PROFILE.replace("BGM+7+1+9", "BGM+7+1+1"), {}, "segment 4: it cancels"),
        (PROFILE.replace("MSCONS", "UTILMD"), {}, "the message is 'UTILMD'"),
        (PROFILE.partition("UNT")[0], {}, "cut short"),
        (PROFILE.replace("?+01:303", ":203"), {}, "name its clock with the option `timezone`"),
        (PROFILE.replace("?+01", "+01"), {"timezone": "UTC"}, "is not a time"),
        (PROFILE.replace("220:2", "220:2:K3"), {}, "segment 14: the unit 'K3'"),
        (datadis("2026/03/02", HOURS[:24]), {}, "add the option `stamps`"),
        (datadis("2026/03/02", ["10:07"]), {}, "timeCurve[0].time: '10:07'"),
        (eloverblik("A04", [("1", "A04")] * 5), {}, "Point[4].position: it does not fit"),
    ],
    ids=range(22),
)
def test_refusals_name_the_place_and_the_cause(content, hints, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read(content, **hints)
