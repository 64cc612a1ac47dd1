"""The advice in each refusal is followed, and the file is then read."""

import ast
import gzip
import io
import json
import os
import re
import zipfile
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import openpyxl
import pytest

import streams.inputs
from streams.errors import InputError
from streams.inputs.bank.readers import read_statements
from streams.inputs.hints import Hints
from streams.inputs.register_cells import parsed_date
from streams.inputs.tables.stamps import moment_s
from streams.inputs.tables.table import only_table
from tests.billing.test_schemes import HOME, SHOP, spanish
from tests.cli.driver import export, wattpool, write
from tests.inputs.messages import (
    awattar,
    datadis,
    eloverblik,
    line_item,
    mscons,
    nord_pool,
    sdat,
)
from tests.inputs.test_green_button import feed, series
from tests.inputs.test_nem12 import PLAIN as NEM12
from tests.inputs.test_spain_and_france import CUPS, curve, esios
from tests.inputs.trying import ALONE, kwh, lines, times


def table(header, row, count=4, minutes=60, first="2026-03-02"):
    at = times(count + 1, minutes, first)
    return lines(header, *(row.format(at=at[n], end=at[n + 1], n=n) for n in range(count)))


def profile(*columns, more=""):
    values = ", ".join(
        f'{{ column = "{name}", channel = "import", unit = "kWh", part = {part} }}'
        for part, name in enumerate(columns, 1)
    )
    return f'format = "mine"\nstart = ["start", "When"]\n{more}\nvalues = [{values}]\n'


def zipped(method=zipfile.ZIP_STORED, **files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def with_password(archive):
    flags = archive.index(b"PK\x01\x02") + 8
    return archive[:flags] + b"\x01" + archive[flags + 1 :]


def workbook(*tables):
    book = openpyxl.Workbook(write_only=True)
    for text in tables:
        sheet = book.create_sheet()
        for row in text.splitlines():
            sheet.append(row.split(","))
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def enedis_curve(meter):
    about = "Identifiant PRM;Type de donnees;Grandeur physique;Grandeur metier;Unite\n"
    about += f"{meter};Courbe de charge;Energie active;Consommation;W\n"
    return about + table("Horodate;Valeur", "{end}+01:00;1000")


def telegram(minute, count):
    stamp = f"0-0:1.0.0(26030210{minute:02}00W)"
    return f"/ISK5MT382-1000\r\n\r\n{stamp}\r\n1-0:1.8.0({count:010.3f}*kWh)\r\n!\r\n"


class Case(NamedTuple):
    """A file `r` that provokes a message, and what the message says to do."""

    says: str
    content: str | bytes
    then: str = ""  # the options to add, or all of them if `first` has some
    kwh: float = 4
    first: str = ""
    mended: str | None = None
    beside: dict[str, str] = {}
    limits: dict[str, int] = {}  # lowered, so that a small file is past them


GOOD = table("meter,start,import_kwh", "a,{at}Z,1")
UNNAMED = table("start,import_kwh", "{at}Z,1")
RISING = table("meter,start,import_kwh", "a,{at}Z,900{n}")
WITH_PROFILE = "--profile p --meter a"
MESSAGE = mscons(line_item("1.29.0", "220:1", "220:3"))
OTHER_MARKS = MESSAGE.replace("DE1", "DE2").replace(":", "|").replace("?|", ":")
LONG = table("meter,start,end,import_kwh", "a,{at}Z,{end}Z,1")
LAST = "a,2026-03-02 04:00Z,2026-04-02 04:00Z,9\n"
SPANISH = "CUPS;Fecha;Hora;Consumo_kWh;Metodo_obtencion"
LATER = GOOD.replace("03-02", "03-03")
HOURS = [(1, "A04")] * 4
CAPTURES = [telegram(m, 10 + m / 15) + telegram(m + 15, 11 + m / 15) for m in (0, 15)]
CURVES = [curve("F5D", day) for day in ("2026-06-01", "2026-06-02")]
DATADIS = [datadis(day, ["01:00", "02:00"]) for day in ("2026/03/02", "2026/03/03")]
SDAT = sdat(("Consumption", "8716867000030", [2, 2]))


def too_large(says, limit, whole, first, second, kwh, options=""):
    """A file past a limit in bytes, which is read as two."""
    limits = {limit: max(len(first), len(second))}
    return Case(says, whole, f"s {options}", kwh, options, first, {"s": second}, limits)


CASES = [
    Case("add the option `meter` ID, or", UNNAMED, "--meter a"),
    Case("add the option `channel`", table("meter,start,kwh", "a,{at}Z,1"), "--channel import"),
    Case(
        "add the option `unit`",
        GOOD.replace("import_kwh", "value"),
        "--channel import --unit kWh",
        first="--channel import",
    ),
    Case("its times may be starts or ends", GOOD.replace("start", "time"), "--stamps start"),
    Case("name its clock with the option `timezone`", GOOD.replace("Z", ""), "--timezone UTC"),
    Case(
        "name its clock with the option `timezone`",
        re.sub(r"\?\+01", "", MESSAGE),
        "--timezone UTC",
    ),
    Case(
        "add the option `date_order` dmy or mdy",
        GOOD.replace("2026-03-02", "02/03/2026"),
        "--date-order dmy",
    ),
    Case(
        "name the mark with the option `decimal`",
        table("meter;start;import_wh", "a;{at}Z;1,000"),
        "--decimal .",
    ),
    Case(
        "the option `encoding` names another",
        GOOD.replace("\na,", "\nč,").encode("cp1250"),
        "--encoding cp1250",
    ),
    Case(
        "add the option `interval` MINUTES",
        table("meter,start,import_kwh", "a,{at}Z,4", 1),
        "--interval 15",
    ),
    Case("the option `values` registers, or", RISING, "--values registers", 3),
    Case("the option `values` intervals if", RISING, "--values intervals --max-power 9999", 36006),
    Case(
        "leave out the option `values`, and name",
        lines("meter,start,import_kwh", *(f"a,{at}Z,{n % 2}" for n, at in enumerate(times(8)))),
        first="--values registers",
    ),
    Case(
        "add the option `max_power` KW", GOOD.replace(",1\n", ",2000\n"), "--max-power 2500", 8000
    ),
    Case(
        "both call their meter",
        table("start,Home", "{at}Z,1"),
        "s --unit kWh --channel import --meter r=a --meter s=b",
        12,
        first="s --unit kWh --channel import",
        beside={"s": table("start,Home", "{at}Z,2")},
    ),
    Case("leave the option out, or describe", GOOD, first="--channel export"),
    Case(
        "name the file that it is for",
        MESSAGE,
        "s --meter s=a",
        8,
        first="s --meter a",
        beside={"s": UNNAMED},
    ),
    Case(
        "contradicts the option `channel`",
        table("start,Solar (kWh)", "{at}Z,1"),
        "--meter a",
        first="--meter a --channel import",
        mended=UNNAMED.replace("import", "generation"),
    ),
    Case(
        "the option `channel` names another",
        table(
            "Mittauspisteen tunnus;Tuotteen tyyppi;Resoluutio;Yksikkötyyppi;"
            "Lukeman tyyppi;Alkuaika;Määrä;Laatu",
            "1;8716867000030;PT1H;kWh;BN01;{at}Z;1;OK",
        ),
        "--channel export",
    ),
    Case(
        "pass a profile with the option `profile`",
        table("When,Amount", "{at}Z,1"),
        WITH_PROFILE,
        beside={"p": profile("Amount")},
    ),
    Case(
        "holds no energy; describe the table",
        table("start,Amount,Remark", "{at}Z,1,x"),
        WITH_PROFILE,
        beside={"p": profile("Amount")},
    ),
    Case(
        "name the columns to add up",
        table("start,Import (kWh),Import L1 (kWh),Import L2 (kWh)", "{at}Z,1,0.5,0.5"),
        WITH_PROFILE,
        beside={"p": profile("Import L1 (kWh)", "Import L2 (kWh)")},
    ),
    Case(
        "whose meaning is unknown",
        table("start,import_kwh,status", "{at}Z,1,Q{n}"),
        WITH_PROFILE,
        beside={"p": profile("import_kwh", more='quality = "status"\nestimated = "Q1"')},
    ),
    Case(
        "name it more exactly in the profile",
        table("start,E (+),E (-)", "{at}Z,1,2"),
        WITH_PROFILE,
        first=WITH_PROFILE,
        mended=table("start,E,Out", "{at}Z,1,2"),
        beside={"p": profile("E")},
    ),
    Case(
        "hours from 0 may be starts or ends",
        table(SPANISH, "ES1;02/03/2026;{n};1;R"),
        "--stamps start",
    ),
    Case(
        "add the option `stamps` start or end",
        datadis("2026/03/02", ["00:00", "01:00", "02:00", "03:00"]),
        "--stamps start",
    ),
    Case(
        "name the meter with the option `meter`",
        datadis("2026/03/02", ["01:00", "02:00"]).replace("ES1", ""),
        "--meter a",
        2,
    ),
    Case("the telegram names no meter", telegram(0, 10) + telegram(15, 11), "--meter a", 1),
    Case(
        "add the option `shares` firm",
        sdat(("Consumption", "2404050010123", [(2, 21)] * 2)),
        "--shares firm",
    ),
    Case(
        "save it in a file of its own",
        LONG + LAST,
        "s",
        13,
        mended=LONG,
        beside={"s": "meter,start,end,import_kwh\n" + LAST},
    ),
    Case(
        "UNA changes the marks; split it",
        MESSAGE + OTHER_MARKS,
        "s",
        8,
        mended=MESSAGE,
        beside={"s": OTHER_MARKS},
    ),
    Case(
        "rename or remove one",
        table("meter,start,import_kwh,import_kwh", "a,{at}Z,1,0"),
        mended=table("meter,start,import_kwh,export_kwh", "a,{at}Z,1,0"),
    ),
    Case("did you mean import_kwh?", GOOD.replace("import", "imprt"), mended=GOOD),
    Case("Excel file; save it as xlsx or CSV", b"\xd0\xcf\x11\xe0" + bytes(600), mended=GOOD),
    Case(
        "deep; unpack it", gzip.compress(gzip.compress(gzip.compress(zipped(r=GOOD)))), mended=GOOD
    ),
    Case("it has a password; unpack it first", with_password(zipped(r=GOOD)), mended=GOOD),
    Case("an unusual method; unpack it first", zipped(zipfile.ZIP_LZMA, r=GOOD), mended=GOOD),
    Case(
        "GB; unpack or split it",
        gzip.compress(GOOD.encode()),
        mended=GOOD,
        limits={"tables.sources.MAX_EXPANSION": 1, "tables.sources.ALWAYS_ALLOWED_BYTES": 1},
    ),
    Case("OpenDocument file; save it as xlsx or CSV", zipped(mimetype="x"), mended=workbook(GOOD)),
    Case(
        "bytes; save it as CSV",
        workbook(GOOD),
        mended=GOOD,
        limits={"tables.typed_cells.MAX_WORKBOOK_BYTES": 100},
    ),
    Case("of no known format; save its values as CSV", '{"kwh": [1, 1, 1, 1]}', mended=GOOD),
    Case(
        "of no known format; save its values as CSV", '<?xml version="1.0"?><v>4</v>', mended=GOOD
    ),
    too_large("GB; split it", "tables.sources.MAX_FILE_BYTES", GOOD + LATER, GOOD, LATER, 8),
    too_large(
        "bytes; split it", "formats.dsmr.MAX_BYTES", "".join(CAPTURES), *CAPTURES, 2, "--meter a"
    ),
    too_large("MB; split it", "formats.simel.MAX_BYTES", "".join(CURVES), *CURVES, 84),
    too_large("MB; split it", "formats.safe_json.MAX_BYTES", DATADIS[0] + " " * 9, *DATADIS, 4),
    Case(
        "take fewer files, or split it",
        GOOD,
        first="s",
        beside={"s": LATER},
        limits={"series.merging.MAX_SPANS": 4},
    ),
    Case(
        "download a shorter period",
        feed(*(series([1000] * 4, number) for number in range(40))),
        mended=feed(series([1000] * 4)),
        limits={"formats.green_button.MAX_KEPT_BYTES": 10_000},
    ),
    Case(
        "too coarse; download hours",
        eloverblik("A04", HOURS, "P1M"),
        mended=eloverblik("A04", HOURS, "PT1H", end="2026-03-02T14:00:00Z"),
    ),
    Case("leave out both, and give the new one", sdat(status=1), mended=SDAT),
    Case(
        "leave out both, and give the new one",
        MESSAGE.replace("BGM+7+1+9", "BGM+7+1+1"),
        mended=MESSAGE,
    ),
    Case("use the original file", NEM12.replace("6001234567", "6.00E+09"), kwh=24, mended=NEM12),
    Case("the network for NEM12", NEM12.replace("NEM12", "NEM13"), kwh=24, mended=NEM12),
    Case("ask for a file with E and B", NEM12.replace(",E1,", ",Q1,"), kwh=24, mended=NEM12),
    Case(
        "begins; save each as a file of its own",
        enedis_curve("1" * 14) + enedis_curve("2" * 14),
        "s --interval 60",
        8,
        mended=enedis_curve("1" * 14),
        beside={"s": enedis_curve("2" * 14)},
    ),
    Case(
        "different meters or directions; save each as a file",
        table("start,import_kwh,start,import_kwh", "{at}Z,1,{at}Z,1"),
        "s --profile p --meter r=a --meter s=b",
        8,
        first=WITH_PROFILE,
        mended=UNNAMED,
        beside={"s": UNNAMED, "p": profile("import_kwh", more="tables_side_by_side = true")},
    ),
    Case("correct or remove one of the two", GOOD.replace("\n", "\n,,Wh\n", 1), mended=GOOD),
    Case(
        "not a number; write one such as",
        GOOD.replace(",1\n", ",one\n", 1),
        kwh=3.25,
        mended=GOOD.replace(",1\n", ",0.25\n", 1),
    ),
    Case(
        "not a time; write one such as 2026-03-01T10:00:00+01:00",
        GOOD + "a,noon,1\n",
        kwh=5,
        mended=GOOD + "a,2026-03-01T10:00:00+01:00,1\n",
    ),
    Case(
        "not a time of day; write one such as 10:15",
        lines("meter,date,start,import_kwh", "a,2026-03-02,10:00,2", "a,2026-03-02,late,2"),
        "--timezone UTC",
        first="--timezone UTC",
        mended=lines("meter,date,start,import_kwh", "a,2026-03-02,10:00,2", "a,2026-03-02,10:15,2"),
    ),
    Case('such as "Europe/Vienna"', GOOD, "--timezone Europe/Vienna", first="--timezone Wien"),
    Case("write one such as cp1250", GOOD, "--encoding cp1250", first="--encoding czech"),
]

TERMS = ALONE.replace("0.20", '{ series = "spot" }')
PRICES = table("start,spot", "{at}Z,0.2")
FORECAST = table("meter,start,import_kwh,issued_at", "a,{at}Z,1,2026-03-01 00:00Z")
FUTURE = GOOD + table("", "a,{at}Z,1", 100, first="2099-03-02")
# The message, the terms, a file `s`, and the arguments of `run` before and after.
RUNS = [
    (
        "its times may be starts or ends",
        TERMS,
        PRICES.replace("start", "time"),
        "r --prices s",
        "r --prices s --stamps s=start",
    ),
    ("is not for a file of prices", TERMS, PRICES, "r --prices s --meter s=a", "r --prices s"),
    ("with the option `forecasts`", ALONE, FORECAST, "r s", "r --forecasts s"),
    ("the option `accept_future`", ALONE, FUTURE, "s", "s --accept-future"),
]


class PriceCase(NamedTuple):
    """Prices `s` that provoke a message, and the files as it says to write them."""

    says: str
    content: str | bytes
    mended: dict[str, str | bytes]
    beside: dict[str, str] = {}
    options: str = ""


def price_profile(value, more=""):
    return f'format = "mine"\nstart = "When"\n{more}\nvalues = [{{ column = "Cost", {value} }}]\n'


def described(says, value, more=""):
    mended = {"p": price_profile('series = "spot", price_unit = "EUR/MWh"')}
    content = table("When,Cost", "{at}Z,200", 12)
    return PriceCase(says, content, mended, {"p": price_profile(value, more)}, "--profile p")


def prices(column, price):
    return table(f"start,{column}", f"{{at}}Z,{price}", 12)


PER_MWH = {"s": prices("spot_per_mwh", 200)}
TWO_SERIES = TERMS.replace("0.10", '{ series = "feed" }')
QUARTERS = esios("2026-03-02", minutes=15, step="Quince minutos").replace("80.5", "200")
PRICE_CASES = [
    PriceCase(
        'write a price as { series = "NAME" }', PER_MWH["s"], {"c.toml": TERMS}, {"c.toml": ALONE}
    ),
    PriceCase("add _per_mwh to the name if", prices("cost", 200), PER_MWH),
    PriceCase("is much for a kWh; call it", prices("spot", 200), PER_MWH),
    PriceCase("as in (ct/kWh)", prices("spot", 20), {"s": prices("spot (ct/kWh)", 20)}),
    PriceCase("under the series' name with _per_kwh", prices("spot (mils/kWh)", 200), PER_MWH),
    PriceCase("; give prices in", prices("spot (DKK/MWh)", 1500), PER_MWH),
    PriceCase("of no known format; save its values as CSV", '{"spot": [0.2]}', PER_MWH),
    PriceCase("files, where one is expected; unpack it", zipped(a=PRICES, b=PRICES), PER_MWH),
    PriceCase(
        "it is; give it as a table",
        awattar(200),
        {"s": table("start,spot,feed", "{at}Z,0.2,0.1", 12)},
        {"c.toml": TWO_SERIES},
    ),
    PriceCase(
        "name a series after its area",
        nord_pool({"AT": 200, "SE3": 50}),
        {"c.toml": TERMS.replace("spot", "AT")},
    ),
    PriceCase(
        "download it without time_trunc",
        esios("2026-03-02", step="Quince minutos"),
        {"s": QUARTERS},
    ),
    described("remove it, and state a unit as in", 'series = "spot"', 'meter = "Cost"'),
    described("a `series` of its own in the profile", 'series = "x", price_unit = "EUR/MWh"'),
    described("add one to the profile, as in price_unit", 'series = "spot"'),
]
OF_FOLDERS, OF_PIPES = "is a folder; name the files in it", "a device; save its content as a file"
OF_NAMES, OF_COEFFICIENTS = "rename it to begin with P5D_", "write CUPS;0,135464 or"
OF_UNITS, OF_SHEETS = "end its column's name in _per_kwh", "; keep only one"
OF_SHARES, OF_YEARS = "or add the option `channel` generation", "call it CAU_2026.txt or the like"
OF_TIMES, OF_OFFSETS = "the time of day is missing; write it as in", "add the UTC offset"
OF_DATES = "either way round; add the option `date_order`"
OF_AMOUNTS = "is the option `decimal` needed?"
# These name an option, but ask for nothing.
REMARKS = ["was read as the meter that the option", " was not used: ", "the option `{}` is {}$"]
READERS = re.compile(r"formats/|tables/|series/|price_|hints")
IMPERATIVE = re.compile(
    r"[;:] (add|ask|call|correct|describe|download|end|give|keep|leave|name|pass|remove|rename"
    r"|save|split|take|unpack|use|write) "
)


def spelled(message):
    """Return a message as the command line writes it."""
    return re.sub(r"(?:the )?option `(\w+)`", lambda m: "--" + m[1].replace("_", "-"), message)


def inspect(options):
    result = wattpool("inspect", "r", *options.split(), "--json")
    return result.err or json.loads(result.out)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.says)
def test_a_meter_file_is_read_once_the_advice_is_followed(case, monkeypatch):
    for name, limit in case.limits.items():
        monkeypatch.setattr(f"streams.inputs.{name}", limit)
    for name, content in ({"r": case.content} | case.beside).items():
        write(name, content)
    assert spelled(case.says) in spelled(str(inspect(case.first)))
    write("r", case.mended or case.content)
    found = inspect(case.then)
    assert isinstance(found, dict), found
    assert found["doubts"] == []
    assert sum(kwh(found).values()) == case.kwh


@pytest.mark.parametrize(
    ("says", "terms", "content", "first", "then"), RUNS, ids=[r[0] for r in RUNS]
)
def test_a_run_goes_through_once_the_advice_is_followed(says, terms, content, first, then):
    for name, text in {"c.toml": terms, "r": GOOD, "s": content}.items():
        write(name, text)
    assert spelled(says) in wattpool("run", "c.toml", *first.split(), "--out", "out").refusal
    result = wattpool("run", "c.toml", *then.split(), "--out", "out")
    assert result.status == 0, result.err


@pytest.mark.parametrize("case", PRICE_CASES, ids=lambda case: case.says)
def test_prices_are_billed_once_the_advice_is_followed(case):
    readings = table("meter,start,import_kwh", "a,{at}Z,1", 1, first="2026-03-02T10:00")
    command = ("run", "c.toml", "r", "--prices", "s", "--out", "out", *case.options.split())
    for name, content in (
        {"c.toml": TERMS, "r": readings, "s": case.content} | case.beside
    ).items():
        write(name, content)
    assert case.says in wattpool(*command).refusal
    for name, content in case.mended.items():
        write(name, content)
    result = wattpool(*command)
    assert result.status == 0, result.err
    assert [row["amount_micros"] for row in export("billing")] == ["200000"]


def test_the_files_of_a_folder_are_read_once_they_are_named():
    Path("r").mkdir()
    write("r/a.csv", GOOD)
    assert OF_FOLDERS in inspect("")
    assert kwh(json.loads(wattpool("inspect", "r/a.csv", "--json").out)) == {"a import": 4}


def test_the_content_of_a_pipe_is_read_once_it_is_a_file():
    os.mkfifo("r")
    assert OF_PIPES in inspect("")
    Path("r").unlink()
    write("r", GOOD)
    assert kwh(inspect("")) == {"a import": 4}


def test_a_spanish_curve_leaves_no_doubt_once_it_is_renamed():
    write("r", curve("P5D"))
    assert OF_NAMES in str(inspect("")["doubts"])
    found = json.loads(wattpool("inspect", Path("r").rename("P5D_r"), "--json").out)
    assert (found["doubts"], sum(kwh(found).values())) == ([], 42)


def test_a_share_of_generation_leaves_no_doubt_once_its_channel_is_named():
    command = "inspect", write("B5D_r", curve("B5D")), "--json"
    assert spelled(OF_SHARES) in str(json.loads(wattpool(*command).out)["doubts"])
    found = json.loads(wattpool(*command, "--channel", "generation").out)
    assert (found["doubts"], kwh(found)) == ([], {f"{CUPS} generation": 6})


def test_coefficients_are_read_once_they_are_named_and_written_as_shown():
    readings = write("r", table("meter,start,import_kwh", HOME + ",{at}Z,1"))

    def run(name, share):
        write(name, f"{HOME};0,135464\n{SHOP};{share}\n")
        return wattpool("run", spanish(series=True), readings, "--prices", name, "--out", "out")

    assert OF_YEARS in run("c.txt", "the rest").refusal
    assert OF_COEFFICIENTS in run("CAU_2026.txt", "the rest").refusal
    assert run("CAU_2026.txt", "0,864536").status == 0


def test_a_moment_is_read_once_it_has_a_time_and_an_offset():
    vienna = ZoneInfo("Europe/Vienna")
    for text, says in {"2026-10-25": OF_TIMES, "2026-10-25T02:00:00": OF_OFFSETS}.items():
        with pytest.raises(ValueError, match=says):
            moment_s(text, vienna)
    assert moment_s("2026-10-25T02:00:00+01:00", vienna) == 1792890000


def test_the_unit_of_prices_is_read_once_their_column_names_it():
    for name, text in {"c.toml": TERMS, "r": GOOD, "s": prices("spot", 200)}.items():
        write(name, text)
    command = "run", "c.toml", "r", "--prices", "s", "--out", "out"
    assert OF_UNITS in wattpool(*command, "--unit", "s=MWh").refusal
    write("s", PER_MWH["s"])
    assert wattpool(*command).status == 0


def test_a_workbook_is_read_once_it_has_only_one_sheet_of_the_kind():
    with pytest.raises(InputError, match=OF_SHEETS):
        only_table(Path(write("r", workbook(GOOD, LATER))), "meter")
    assert "meter" in only_table(Path(write("r", workbook(GOOD))), "meter").columns


def test_a_date_in_the_register_is_read_once_its_order_is_given():
    with pytest.raises(ValueError, match=OF_DATES):
        parsed_date("02/03/2026", None, None)
    assert parsed_date("02/03/2026", "dmy", None).month == 3


def test_a_bank_table_is_read_once_its_decimal_mark_is_given():
    file = Path(write("b.csv", lines("date;amount;text", "2026-03-02;1.234;x", "2026-03-03;5.5;y")))
    with pytest.raises(InputError, match=re.escape(OF_AMOUNTS)):
        read_statements([file], Hints())
    write("b.csv", file.read_text("utf-8").replace("5.5", "5,5"))
    [statement] = read_statements([file], Hints(decimal=","))
    assert len(statement.entries) == 2


def messages(node):
    """Yield the texts in some source, with {} for what is filled in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(p.value if isinstance(p, ast.Constant) else "{}" for p in node.values)
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from messages(child)


def test_every_message_that_gives_advice_has_a_case():
    """Advice names an option, or begins a clause with a verb in a reader of meters or prices."""
    covered = [case[0] for case in (*CASES, *RUNS, *PRICE_CASES)]
    covered += [*(text for name, text in globals().items() if name.startswith("OF_")), *REMARKS]
    root = Path(streams.inputs.__file__).parent
    advice = [
        (path.name, text)
        for path in root.rglob("*.py")
        for text in messages(ast.parse(path.read_text("utf-8")))
        if "option `" in text
        or (READERS.match(path.relative_to(root).as_posix()) and IMPERATIVE.search(text))
    ]
    assert len(advice) > len(RUNS)
    assert [one for one in advice if not any(part in one[1] + "$" for part in covered)] == []
