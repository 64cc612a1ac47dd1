"""The advice in each refusal is followed, and the file is then read."""

import ast
import gzip
import io
import json
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

import pytest

import streams.inputs
from streams.errors import InputError
from streams.inputs.bank.readers import read_statements
from streams.inputs.hints import Hints
from streams.inputs.register_cells import parsed_date
from tests.cli.driver import wattpool, write
from tests.inputs.messages import datadis, line_item, mscons, sdat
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


def zipped(**files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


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


GOOD = table("meter,start,import_kwh", "a,{at}Z,1")
UNNAMED = table("start,import_kwh", "{at}Z,1")
RISING = table("meter,start,import_kwh", "a,{at}Z,900{n}")
WITH_PROFILE = "--profile p --meter a"
MESSAGE = mscons(line_item("1.29.0", "220:1", "220:3"))
OTHER_MARKS = MESSAGE.replace("DE1", "DE2").replace(":", "|").replace("?|", ":")
LONG = table("meter,start,end,import_kwh", "a,{at}Z,{end}Z,1")
LAST = "a,2026-03-02 04:00Z,2026-04-02 04:00Z,9\n"
SPANISH = "CUPS;Fecha;Hora;Consumo_kWh;Metodo_obtencion"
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
OF_DATES = "either way round; add the option `date_order`"
OF_AMOUNTS = "is the option `decimal` needed?"
# These name an option, but ask for nothing.
REMARKS = ["was read as the meter that the option", " was not used: ", "the option `{}` is {}$"]


def spelled(message):
    """Return a message as the command line writes it."""
    return re.sub(r"(?:the )?option `(\w+)`", lambda m: "--" + m[1].replace("_", "-"), message)


def inspect(options):
    result = wattpool("inspect", "r", *options.split(), "--json")
    return result.err or json.loads(result.out)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.says)
def test_a_meter_file_is_read_once_the_advice_is_followed(case):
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


def test_every_message_that_names_an_option_has_a_case():
    covered = [*(case[0] for case in (*CASES, *RUNS)), OF_DATES, OF_AMOUNTS, *REMARKS]
    named = [
        (path.name, text)
        for path in Path(streams.inputs.__file__).parent.rglob("*.py")
        for text in messages(ast.parse(path.read_text("utf-8")))
        if "option `" in text
    ]
    assert named
    assert [one for one in named if not any(part in one[1] + "$" for part in covered)] == []
