"""A file of readings or forecasts gives the clean file's values, or a refusal with its line."""

import gzip
import io
import re
import unicodedata
from pathlib import Path

import pandas as pd
import pytest

from streams.inputs.delivery import open_delivery
from streams.inputs.tables import csv_cells
from tests.cli.driver import CONFIG, HEADER, READINGS, export, rows, run, wattpool, write
from tests.inputs.saving import workbook, zipped

TEN = "2026-03-02T10:00:00Z"
NOTED = "meter,start,load_kwh,note\n"
FORECAST_HEADER = "meter,start,issued_at,load_kwh\n"
CLEAN = f"{HEADER}Müller,{TEN},0.25,2.125\n007,{TEN},1.5,0\n"
VALUES = [
    {"meter": "007", "start": TEN, "load_wh": 1500, "generation_wh": 0},
    {"meter": "Müller", "start": TEN, "load_wh": 250, "generation_wh": 2125},
]


def read(content, *, as_forecasts=False):
    config, given = Path(write("c.toml", CONFIG)), [Path(write("given.csv", content))]
    files = ([Path(write("r.csv", READINGS))], given) if as_forecasts else (given, [])
    with open_delivery(config, *files, []) as delivery:
        blocks = [
            e for e in delivery.live_events() if "given.csv" in str(getattr(e, "sources", ""))
        ]
    return [item for block in blocks for item in block.items()]


def typed(text):
    table = pd.read_csv(io.StringIO(text), dtype={"meter": str})
    for name in {"start", "issued_at"} & set(table):
        table[name] = pd.to_datetime(table[name]).dt.tz_convert("Europe/Vienna")
    return table


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


@pytest.fixture(params=[csv_cells.BLOCK_CHARACTERS, 1, 70], ids="blocks of {}".format)
def any_block_size(request, monkeypatch):
    monkeypatch.setattr(csv_cells, "BLOCK_CHARACTERS", request.param)


SAVED = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "excel's unicode text": lambda text: text.replace(",", "\t").encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": lambda text: text.rstrip(),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n  \n,,,\n"),
    "semicolons": lambda text: text.replace(",", ";"),
    "excel's separator line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "spaces": lambda text: text.replace(",", " , "),
    "quotes": lambda text: each_line(text, lambda line: '"' + line.replace(",", '","') + '"'),
    "spaced quotes": lambda text: each_line(text, lambda line: f'"{line}"'.replace(",", '", "')),
    "trailing separators": lambda text: text.replace("\n", ",,\n"),
    "reversed columns": lambda text: each_line(text, lambda line: ",".join(line.split(",")[::-1])),
    "own columns": lambda text: each_line(text, lambda line: line + ",exported_at,price_per_kwh"),
    "header in words": lambda text: text.replace("meter", "METER").replace("load_kwh", "Load kWh"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "exponents": lambda text: text.replace("0.25", "2.5E-1"),
    "another offset": lambda text: text.replace(TEN, "2026-03-02T15:30:00.000+0530"),
    "the community's clock": lambda text: text.replace(TEN, "2026-03-02 11:00"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows' code page": lambda text: text.encode("cp1252"),
    "decimal commas": lambda text: re.sub(r"(;\d)\.", r"\1,", text.replace(",", ";")),
    "quoted decimal commas": lambda text: re.sub(r",(\d)\.(\d+)", r',"\1,\2"', text),
    "pipes": lambda text: text.replace(",", "|"),
    "titles": lambda text: (
        "Meter report\nFrom,2026-03-01,To,2026-03-31\n# by the operator\n" + text
    ),
    "two files joined": lambda text: text + text,
    "a total row": lambda text: (
        text + "Total" + "," * (text.split()[0].count(",") - 1) + "1.75,2.1\n"
    ),
    "day first": lambda text: text.replace(TEN, "2.3.2026 11:00"),
    "month names": lambda text: text.replace(TEN, "02-Mar-26 11:00 AM"),
    "seconds since 1970": lambda text: text.replace(TEN, "1772445600"),
    "ends": lambda text: text.replace("start", "end").replace(TEN, "2026-03-02T11:00Z"),
    "wh": lambda text: re.sub(r",(\d\.\d+)", lambda n: f",{1000 * float(n[1]):.0f}", text).replace(
        "kwh", "Wh"
    ),
    "kw": lambda text: text.replace("_kwh", " (kW)"),
    "a spreadsheet's ids": lambda text: text.replace("007", '="007"'),
    "gzip": lambda text: gzip.compress(text.encode()),
    "zip": lambda text: zipped({"__MACOSX/._r": "x", "r.csv": text}),
    "parquet": lambda text: typed(text).to_parquet(),
    "xlsx": lambda text: workbook({"Notes": pd.DataFrame({"Read me": ["x"]}), "Data": typed(text)}),
    "rows twice": lambda text: text + text.partition("\n")[2],
}


@pytest.mark.parametrize("form", SAVED)
def test_readings_however_saved(form, any_block_size):
    assert read(SAVED[form](CLEAN)) == VALUES


@pytest.mark.parametrize("form", SAVED)
def test_forecasts_however_saved(form):
    text = CLEAN.replace("start,", "start,issued_at,").replace("Z,", "Z,2026-03-01T18:00:07.25Z,")
    expected = [item | {"issued_at": "2026-03-01T18:00:07Z"} for item in VALUES]
    assert read(SAVED[form](text), as_forecasts=True) == expected


@pytest.mark.parametrize("empty", ["", "NaN", "n/a", "Null", "-"])
def test_an_empty_cell_is_absent_and_not_zero(empty):
    assert read(f"{HEADER}a,{TEN},{empty},1\nb,{TEN},,\n") == [
        {"meter": "a", "start": TEN, "generation_wh": 1000}
    ]


def test_a_code_page_does_no_harm_in_a_column_that_is_not_read():
    content = f"{NOTED}a,{TEN},1,Zähler\n  \n".encode("cp1252")
    assert read(content) == [{"meter": "a", "start": TEN, "load_wh": 1000}]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", " the file is empty"),
        ("\ufeff\n \n", " the file is empty"),
        (HEADER, " there is no reading below the header"),
        (b"PK\x03\x04\x14\x00\xff", " the archive is damaged or cut short"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", " an old or protected Excel file"),
        (b"\x89PNG\0\0\0\0", "1: not text"),
        (READINGS.encode("utf-16")[:-1], " its UTF-16 is damaged or cut short"),
        ("x" * 2_000_000, " not a CSV file: a line has 1,000,000 characters or more"),
        ("\n\nmeter,when,load_kwh\n", "3: no known format has the columns 'meter', 'when'"),
        (f"meter,time,load_kwh\na,{TEN},1", " its times may be starts or ends; add --stamps"),
        (f"start,load_kwh\n{TEN},1", " it names no meter; add --meter ID"),
        (f"meter,start,kwh\na,{TEN},1", " it does not say which way the energy flows"),
        (f'meter,start,load_wh\na,{TEN},"1,500"', "2: load_wh is '1,500': it may be a decimal"),
        (f"meter;start;load_wh\na;{TEN};1.500", "2: load_wh is '1.500': it may be a decimal"),
        (
            "meter,start,load_kwh\n" + "a,2026-03-02,1\n" * 24,
            "2: start is '2026-03-02': the time of day",
        ),
        ("meter,start\n", "1: the columns load_kwh,generation_kwh or import_kwh,export_kwh are"),
        ("meter,start,load_kwh,Load_kWh\n", "1: the column 'load_kwh' appears twice"),
        ("meter,start,laod_kwh\n", "1: 'laod_kwh' is not a known column; did you mean load_kwh?"),
        ("meter,start,load,generation_kwh\n", "1: 'load' is not a known column; did you mean"),
        ("meter,start,load_kwh,PV (kWh)\n", "1: 'pv_(kwh)' is not a known column; energy is in"),
        ("meter,start,load_kwh,qualty\n", "1: 'qualty' is not a known column; did you mean"),
        (FORECAST_HEADER, "1: `issued_at` marks forecasts; pass the file with --forecasts"),
        (f"meter,start,load_kwh,quality\na,{TEN},1,good", "2: quality is 'good': must be actual"),
        (f"meter,start,load_kwh,export_kwh\na,{TEN},1,1", "2: export_kwh is '1': a row has load"),
        (f"{HEADER}x,{TEN},1,0", None),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_a_wrong_file(content, message):
    unknown = f"no reading could be used. readings.csv:2: meter 'x' at {TEN}: no member has this"
    assert run(content).refusal.startswith(f"readings.csv:{message}" if message else unknown)
    assert not Path("out/statements.csv").exists()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        *(
            (f'a,{TEN},"{number}",0', f"load_kwh is {number!r}: not a number")
            for number in ("inf", "1e999", "1,5,0", "1_5", "0x1F", "１", "2 kWh", "#DIV/0!", ".")
        ),
        (f"a,{TEN},1,-0.5", "generation_kwh is '-0.5': energy cannot be negative"),
        (f",{TEN},1,0", "meter is empty: a meter's id has 1 to 64 printable characters"),
        (f"a\x1b[2J,{TEN},1,0", "meter is 'a\\x1b[2J': a meter's id has"),
        ("Total,,7,5", "start is empty: not a time"),
        *(
            (f"a,{stamp},1,0", f"start is {stamp!r}: {cause}")
            for stamp, cause in [
                ("02/03/2026 10:00", "the day or the month may come first; add --date-order"),
                ("2026-02-30T10:00Z", "not a time"),
                ("46083.5", "not a time"),
                ("2026-03-02+01:00", "not a time"),
                ("2026-03-02T10.30", "not a time"),
                ("1970-01-01T00:00Z", "the year must be from 2000 to 2199"),
                ("2026-03-02T10:00:00.5Z", "an interval starts on a whole second"),
                ("2026-03-29 02:00", "the clocks of Europe/Vienna skip it"),
            ]
        ),
        (f"a,{TEN},1", "3 fields, but the header has 4"),
        (f"a,{TEN},1,5,0", "5 fields, but the header has 4"),
        (f'a,{TEN},1,"0', "a quoted field is not closed"),
    ],
)
def test_a_wrong_row(row, message):
    assert run(f"{READINGS}{row}\n{rows([12])}").refusal.startswith(f"readings.csv:6: {message}")


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("row", [f"b,{TEN},bad,", f"b,{TEN}", f'b,{TEN},1,"open'])
def test_lines_count_blank_ones_and_quoted_breaks(row, line_end, any_block_size):
    content = f'\n{NOTED}\n   \na,{TEN},1,"one\n\nthree, ""quoted"""\n,,,\n{row}\n'
    assert run(content.replace("\n", line_end)).refusal.startswith("readings.csv:9: ")


def test_a_rejected_row_keeps_its_line_and_the_rest_is_billed(any_block_size):
    result = run(f'{NOTED}a,{TEN},1,"two\nlines"\n\nb,{TEN},1e300,\nx,{TEN},1,\n')
    assert result.status == 0
    assert "warning: 1 rejected as implausible. readings.csv:5: meter 'b'" in result.err
    rejected = {(record["code"], record["source"]) for record in export("rejected")}
    assert rejected == {("implausible", "readings.csv:5"), ("unknown_meter", "readings.csv:6")}
    assert [bill["quality"] for bill in export("billing")] == ["actual"]
    assert "member 'b' is not billed from 2026-03-02 11:00" in result.err  # nothing is invented


def test_stray_quotes_do_not_swallow_rows(any_block_size):
    content = f'{NOTED}a,{TEN},1,"\nb,{TEN},1,"\n'
    message = "readings.csv:2: a quote that opens here swallows the rows up to line 3"
    assert run(content).refusal == message


def test_one_decimal_comma_among_points_is_refused():
    content = f'{HEADER}a,{TEN},0.25,0\nb,{TEN},0.5,0\nc,{TEN},"1,5",0\n'
    assert run(content).refusal.startswith("readings.csv:4: load_kwh is '1,5': not a number")


def test_of_two_values_for_an_interval_the_last_counts_with_a_warning():
    result = run(f"{READINGS}a,{TEN},4,0\n")
    assert "'a': readings.csv disagrees with what it said before on 1 value" in result.err
    assert export("billing")[0]["consumed_wh"] == "4000"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", " the file is empty"),
        (FORECAST_HEADER, " there is no forecast below the header"),
        (READINGS, "1: there is no column 'issued_at'"),
        (f"{FORECAST_HEADER}a,{TEN},,1", "2: issued_at is empty: not a time"),
        (f"{FORECAST_HEADER}\na,{TEN},2026-03-01T18:00Z,inf", "3: load_kwh is 'inf': not a number"),
        (f"{FORECAST_HEADER}a,{TEN},2026-03-01T18:00Z,-1", "2: load_kwh is '-1': energy cannot"),
    ],
)
def test_wrong_forecasts(content, message):
    assert run(forecasts=content).refusal.startswith(f"forecasts.csv:{message}")


def test_a_forecast_made_with_hindsight_is_rejected():
    assert run(forecasts=f"{FORECAST_HEADER}a,{TEN},{TEN},1").status == 0
    assert [(r["code"], r["source"]) for r in export("rejected")] == [
        ("too_late", "forecasts.csv:2")
    ]


@pytest.mark.parametrize("option", [[], ["--forecasts"], ["--prices"]])
@pytest.mark.parametrize(
    ("path", "cause"), [("no.csv", "cannot read it: No such file"), (".", "is a folder")]
)
def test_a_path_that_is_no_file(option, path, cause):
    files = write("c.toml", CONFIG), write("r.csv", READINGS)
    refusal = wattpool("run", *files, *option, path, "--out", "out").refusal
    assert refusal.startswith(f"{path}: {cause}")


def test_a_direction_that_begins_late_is_not_taken_as_zero_in_silence():
    result = run(READINGS.replace("T10:00:00Z,0.5,", "T10:00:00Z,,"))
    assert "meter 'b' has only one direction before 2026-03-02T11:00:00Z" in result.err
