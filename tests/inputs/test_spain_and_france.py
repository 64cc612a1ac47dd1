"""Spain's curves and prices, Enedis's exports, and profiles for prices and for bare rows."""

import bz2
import io
import json
import random
import zipfile
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from streams.errors import InputError
from streams.inputs.config_file import read_config
from streams.inputs.formats import simel
from streams.inputs.hints import FileHints, Hints
from streams.inputs.inspection import inspect_files
from streams.inputs.price_file import read_prices
from streams.inputs.tables.sources import sources_of_upload
from tests.cli.driver import wattpool, write
from tests.shared_data import shared

CUPS, MADRID = "ES0000000000000001AA0F", ZoneInfo("Europe/Madrid")
DAYS = [("2026-03-29", 23), ("2026-06-01", 24), ("2026-10-25", 25)]
TERMS = """id = "c"
timezone = "Europe/Vienna"
currency = "EUR"
interval_minutes = 60
members = [{ id = "a" }]
tariff = { import_price = { series = "spot" }, export_price = 0 }
"""
ROWS = {
    "F5D": "{cups};{at};{summer};1500;250;;;;;1;0;A/1;",
    "P5D": "{cups};{at};{summer};1500;250;",
    "A5D": "{cups};{at};{summer};1500;;;;;;;;A/1;",
    "B5D": "{cups};{at};{summer};;250;;;;;;;A/1;",
    "P1D": "{cups};11;{at}:00;{summer};1.500;0;0.250;0" + ";0;0" * 4 + ";0;128;0;128;1;1;",
}


def edges(day, hours, minutes):
    first = datetime.fromisoformat(day).replace(tzinfo=MADRID).astimezone(UTC)
    steps = range(hours * 60 // minutes + 1)
    return [(first + timedelta(minutes=minutes * n)).astimezone(MADRID) for n in steps]


def curve(kind, day="2026-06-01", hours=24, minutes=60):
    return "".join(
        ROWS[kind].format(cups=CUPS, at=f"{end:%Y/%m/%d %H:%M}", summer=int(bool(end.dst()))) + "\n"
        for end in edges(day, hours, minutes)[1:]
    )


def inspected(files, **hints):
    sources = [
        source
        for name, data in files.items()
        for source in sources_of_upload(name, data if isinstance(data, bytes) else data.encode())
    ]
    return inspect_files(sources, FileHints(tuple((k, None, v) for k, v in hints.items())))


def totals(files, **hints):
    found = inspected(files, **hints)
    assert not any(file.doubts for _, file in found.files)
    (channels,) = found.meters.values()
    return {name: one.total_kwh for name, one in channels.items()}


def workbook(text):
    def typed(cell):
        with suppress(ValueError):
            return float(cell.replace(",", "."))
        for form in ("%Y/%m/%d %H:%M", "%Y/%m/%d %H:%M:%S", "%d/%m/%Y %H:%M:%S"):
            with suppress(ValueError):
                return datetime.strptime(cell, form)
        return cell or None

    book, saved = openpyxl.Workbook(), io.BytesIO()
    for line in text.splitlines():
        book.active.append(list(map(typed, line.split(";"))))
    book.save(saved)
    return saved.getvalue()


def zipped(name, content):
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as archive:
        archive.writestr(name, content)
    return saved.getvalue()


def prices(content, profile=None):
    hints = Hints(profile=profile and Path(write("p.toml", profile)))
    config = read_config(Path(write("c.toml", TERMS)))
    (found,) = read_prices(Path(write("prices", content)), config, hints, [])
    return found


def esios(day="2026-06-01", hours=24, minutes=60, step="Hora", quantity="Precio"):
    values = [
        {"value": 80.5, "datetime": at.isoformat(), "geo_name": "España"}
        for at in edges(day, hours, minutes)[:-1]
    ]
    about = {"magnitud": [{"name": quantity}], "tiempo": [{"name": step}], "values": values}
    return json.dumps({"indicator": about})


def enedis(day="2026-06-01", hours=24):
    times = [f"{at:%d/%m/%Y %H:%M:%S}" for at in edges(day, hours, 30)]
    rows = (f"{times[n]};{times[n + 1]};1,250\n" for n in range(2 * hours))
    return "Début;Fin;Valeur (en kW)\n" + "".join(rows)


def test_the_real_files_give_their_stated_figures():
    name = "F5D_0238_0762_20211008.0"
    (channels,) = inspected({name: shared(f"data/operators/{name}").read_bytes()}).meters.values()
    assert channels["import"].total_kwh == 16.820
    assert channels["import"].first_s == datetime(2021, 5, 31, 22, tzinfo=UTC).timestamp()
    found = prices(shared("data/operators/esios_1739.json").read_bytes())
    assert (len(found.price), round(1000 * found.price.mean(), 3)) == (25, 78.306)


@pytest.mark.parametrize(("day", "hours"), DAYS)
@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize("kind", ["F5D", "P5D", "P1D"])
def test_a_curve_covers_its_day_once_in_any_order(kind, day, hours, minutes):
    rows = curve(kind, day, hours, minutes).splitlines(keepends=True)
    random.Random(1).shuffle(rows)
    found = inspected({f"{kind}_1": "".join(rows)}).meters[CUPS]
    taken, (first, *_, last) = found["import"], edges(day, hours, minutes)
    assert (taken.total_kwh, found["export"].total_kwh) == (1.5 * len(rows), 0.25 * len(rows))
    assert (taken.first_s, taken.end_s) == (first.timestamp(), last.timestamp())
    assert (taken.usual_s, taken.gaps, taken.estimated) == (60 * minutes, 0, 0)


@pytest.mark.parametrize("kind", ["F5D", "P1D"])
@pytest.mark.parametrize(
    "saved",
    [
        workbook,
        lambda text: text.replace(";\n", "\r\n").replace(".", ",").encode("utf-16"),
        lambda text: text.replace(";", ",").replace("2026/10/25", "25/10/26"),
        lambda text: bz2.compress(text.encode()),
        lambda text: zipped("curve.0.bz2", bz2.compress(text.encode())),
    ],
)
def test_a_curve_is_the_same_however_it_was_saved_and_named(kind, saved):
    assert totals({"x": saved(curve(kind, *DAYS[2]))}) == {"import": 37.5, "export": 6.25}


def test_a_meter_may_change_over_to_quarter_hours():
    both = curve("F5D") + curve("F5D", "2026-06-02", minutes=15)
    taken = inspected({"x": both}).meters[CUPS]["import"]
    assert (taken.intervals, taken.gaps, taken.end_s - taken.first_s) == (120, 0, 48 * 3600)


def test_self_consumption_is_never_taken_for_import():
    assert totals({"A5D_1": curve("A5D")}) == {"shared_in": 36}
    assert "rename it" in inspected({"x": curve("A5D")}).files[0][1].doubts[0]
    assert "`channel`" in inspected({"B5D_1": curve("B5D")}).files[0][1].doubts[0]
    assert totals({"B5D_1": curve("B5D")}, channel="generation") == {"generation": 6}


@pytest.mark.parametrize("later", ["F5D_1_2_20260701.10", "F5D_1_2_20260702.0.bz2"])
def test_a_later_version_corrects_an_earlier_one_in_either_order(later):
    files = [("F5D_1_2_20260701.9", curve("F5D")), (later, curve("F5D").replace("1500", "500"))]
    assert totals(dict(files))["import"] == totals(dict(files[::-1]))["import"] == 12


def test_an_earlier_version_does_not_undo_a_later_one_in_the_ledger():
    terms = TERMS.replace('"a"', f'"{CUPS}"').replace('{ series = "spot" }', "0.2")
    for version, wh in ((0, "1500"), (2, "500"), (1, "900")):
        file = write(f"F5D_1_2_20260701.{version}", curve("F5D").replace("1500;250", f"{wh};0"))
        assert wattpool("run", write("c.toml", terms), file, "--out", "out").status == 0
    assert f",{CUPS},2.40," in Path("out/statements.csv").read_text(encoding="utf-8")


def test_estimates_are_flagged_and_invalid_values_left_out():
    profiled = curve("F5D").replace(";1;0;A", ";3;0;A", 2)
    assert inspected({"x": profiled}).meters[CUPS]["import"].estimated == 2
    invalid = curve("P1D").replace("1.500;0", "1.500;132", 2)
    assert totals({"x": invalid}) == {"import": 33, "export": 6}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("01:00;1", "01:00;0", "F5D_1:1: season is '0'"),
        ("2026/06/01 01:00", "soon", "F5D_1:1: time is 'soon'"),
        (f"{CUPS};2026/06/01 01", "x;2026/06/01 01", "F5D_1:1: cups is 'x'"),
        ("02:00;1;1500", "02:00;1;-1", "F5D_1:2: in is '-1'"),
    ],
)
def test_a_faulty_row_is_named(old, new, cause):
    with pytest.raises(InputError, match=cause):
        inspected({"F5D_1": curve("F5D").replace(old, new)})


def test_files_past_the_limits_are_refused(monkeypatch):
    with pytest.raises(InputError, match="expands to more than"):
        sources_of_upload("x", bz2.compress(bytes(10**6)) * 300)
    with pytest.raises(InputError, match="damaged"):
        sources_of_upload("x", bz2.compress(curve("F5D").encode())[:40] + bytes(200))
    monkeypatch.setattr(simel, "MAX_BYTES", 1000)
    for content in (curve("F5D"), bz2.compress(curve("F5D").encode()), zipped("x", curve("F5D"))):
        with pytest.raises(InputError, match="split it"):
            inspected({"x": content})


@pytest.mark.parametrize(("day", "hours"), DAYS)
def test_esios_prices_cover_their_day(day, hours):
    for minutes, step in ((60, "Hora"), (15, "Quince minutos")):
        found = prices(esios(day, hours, minutes, step))
        assert found.end_s.tolist() == [at.timestamp() for at in edges(day, hours, minutes)[1:]]
        assert set(found.price) == {0.0805}


def test_an_indicator_that_may_be_no_price_is_refused():
    with pytest.raises(InputError, match="no price of energy"):
        prices(esios(quantity="Potencia"))
    with pytest.raises(InputError, match="sum of four"):
        prices(esios(step="Quince minutos"))


@pytest.mark.parametrize(("day", "hours"), DAYS)
@pytest.mark.parametrize("saved", [str, workbook])
def test_the_export_of_enedis_is_mean_power(day, hours, saved):
    assert totals({"x": saved(enedis(day, hours))}, meter="a") == {"import": 1.25 * hours}
    titled = "Export de production\nPRM 12345678901234\n" + enedis(day, hours)
    assert totals({"x": saved(titled)}) == {"export": 1.25 * hours}


@pytest.mark.parametrize("saved", [str, workbook])
def test_registers_below_a_curve_of_enedis_are_left_out_but_no_second_curve(saved):
    titles = "Identifiant PRM;Type de donnees;Grandeur physique;Grandeur metier;Unite\n"
    load = f"{titles}12345678901234;Courbe de charge;Energie active;Consommation;W\n"
    load += "Horodate;Valeur\n"
    load += "".join(f"{at.isoformat()};1000\n" for at in edges(*DAYS[1], 30)[1:])
    index = f"{titles}12345678901234;Index;Energie active;Consommation;Wh\n2026-06-02;x;123456\n"
    assert totals({"x": saved(load + index)}) == {"import": 24}
    with pytest.raises(InputError, match="x:56: a second 'Courbe de charge'"):
        inspected({"x": saved(load + index + load)})


PRICES = "01.02.2023 10:00;01.02.2023 11:00;100,00\n01.02.2023 11:00;01.02.2023 12:00;120,00\n"
PROFILE = 'format = "mine"\ntimezone = "Europe/Vienna"\nstart = "Von"\nend = "Bis"\n'


def test_the_advice_for_unknown_prices_leads_to_the_bill():
    readings = "meter,start,import_kwh\na,2023-02-01 10:00,1\na,2023-02-01 11:00,1\n"
    run = "run", write("c.toml", TERMS), write("r.csv", readings), "--out", "out", "--prices"
    table = write("p.csv", "Von;Bis;Preis (EUR/MWh)\n" + PRICES)
    assert "--profile" in wattpool(*run, table).refusal
    write("p.toml", PROFILE + 'values = [{ column = "Preis (EUR/MWh)" }]')
    assert wattpool(*run, table, "--profile", "p.csv=p.toml").status == 0
    assert ",a,0.22," in Path("out/statements.csv").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="as CSV, with the columns start, end and spot_per_kwh or"):
        prices('{"values": [{"at": "2023-02-01 10:00", "p": 100}]}')
    assert prices("start;end;spot_per_mwh\n" + PRICES).price.tolist() == [0.1, 0.12]


@pytest.mark.parametrize("saved", [str, workbook])
def test_a_profile_gives_bare_rows_their_header(saved):
    profile = PROFILE + 'header = ["Von", "Bis", "X"]\nvalues = [{ column = "X"%s }]'
    found = prices(saved(PRICES), profile % ', price_unit = "ct/kWh"')
    assert found.price.tolist() == [1, 1.2]
    with pytest.raises(InputError, match="states no unit; add one to the profile"):
        prices(saved(PRICES), profile % "")
    path = Path(write("m.toml", profile % ', channel = "import", unit = "Wh"'))
    assert totals({"x": saved(PRICES)}, profile=path, meter="a") == {"import": 0.22}


@pytest.mark.parametrize("kind", [*ROWS, "enedis", "esios", "bz2"])
def test_damage_gives_no_traceback(kind):
    rng, refused = random.Random(kind), 0
    others = {"enedis": enedis(hours=2), "esios": esios(hours=2), "bz2": curve("F5D")}
    whole = (others.get(kind) or curve(kind, hours=3)).encode()
    bits = [b"", b";", b"\n", b'"', b"-", b"0", b"9" * 20, b"1e999", b"\xff", b"\0", b",", b"[]"]
    for _ in range(40):
        data = bytearray(bz2.compress(whole) if kind == "bz2" else whole)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 4, 30])] = rng.choice(bits)
        try:
            prices(bytes(data)) if kind == "esios" else inspected({f"{kind}_1": bytes(data)})
        except InputError:
            refused += 1
    assert refused
