"""Files that are odd but not wrong, and messages that name the real cause."""

import io
from datetime import timedelta

import openpyxl
import pytest

from tests.cli.driver import statements, wattpool, write
from tests.inputs.trying import ALONE, LOCAL, billed, inspected, lines, refusal, times, totals
from tests.live.telegrams import framed

PROFILE = """\
format = "mine"
timezone = "Europe/Vienna"
values = [{ column = "Menge", channel = "import", unit = "kWh" }]
"""


def with_profile(keys):
    return "--meter", "a", "--profile", write("p.toml", PROFILE + keys)


def capture(registers, named=True, step=15, first="2026-03-02 14:00"):
    """Five telegrams, over which each register that is marked true rises by 2 kWh."""
    return b"".join(
        framed(
            f"0-0:1.0.0({at:%y%m%d%H%M%S}W)",
            *["0-0:96.1.1(4D31)"] * named,
            *(f"1-0:{code}({100 + rises * n / 2:010.3f}*kWh)" for code, rises in registers.items()),
        )
        for n, at in enumerate(times(5, step, first))
    )


@pytest.mark.parametrize("total", [{}, {"1.8.0": True}])
def test_a_meter_with_four_tariffs(total):
    tariffs = {f"1.8.{n}": n == 3 for n in (1, 2, 3, 4)}
    assert totals(capture(tariffs | total | {"2.8.0": False})) == {"M1 import": 2, "M1 export": 0}


def test_a_meter_without_an_export_register():
    assert totals(capture({"1.8.0": True})) == {"M1 import": 2}


def test_a_meters_clock_that_stands_still():
    assert "all 5 telegrams have one time" in refusal(capture({"1.8.0": True}, step=0))


def test_a_swedish_meter_has_no_id_and_stays_on_winter_time():
    data = capture({"1.8.0": True}, named=False, first="2026-06-02 14:00")
    assert "add --meter" in refusal(data)
    read = inspected(data, "--meter", "a")["meters"]["a"]["import"]
    assert (read["total_kwh"], read["first_start"]) == (2, "2026-06-02T13:00:00Z")


def nem12(suffix, kwh, updated):
    day = f"300,20260302,{f'{kwh},' * 48}A,,,{updated}000000,"
    return lines("100,NEM12,202603250000,X,Y", f"200,N01,E1,1,{suffix},,1,kWh,30,", day, "900")


def test_nem12_names_the_suffix_that_it_found():
    assert "only of N1" in refusal(nem12("N1", 1, 20260305))


def test_nem12s_later_update_wins_whatever_the_order_of_the_files():
    older = write("b.csv", nem12("E1", 5, 20260303).replace("N01", "a"))
    bills = billed(nem12("E1", 0.5, 20260320).replace("N01", "a"), older)
    assert sum(int(bill["consumed_wh"]) for bill in bills) == 24_000


def test_an_unknown_table_needs_a_profile_and_is_read_with_one():
    text = lines("Start;Ende;Menge", "02.03.2026 00:00;02.03.2026 00:15;0,2")
    assert "--profile" in refusal(text, *LOCAL)
    assert totals(text, *with_profile('start = "Start"\nend = "Ende"')) == {"a import": 0.2}


@pytest.mark.parametrize("sensor", ["sensor.grid_export_today", "sensor.grid_export"])
def test_a_sensor_that_resets_at_midnight(sensor):
    rows = []
    for midnight, day_kwh in zip(times(4, 1440, "2026-03-01 23:00"), (2, 9, 3, 12), strict=True):
        rows.append(f"{sensor},0,{midnight}Z")
        rows += [
            f"{sensor},{day_kwh * n / 8},{midnight + timedelta(hours=8 + n)}Z" for n in range(1, 9)
        ]
    bills = billed(lines("entity_id,state,last_changed", *rows), "--unit", "kWh", "--meter", "a")
    produced = [int(bill["produced_wh"]) for bill in bills]
    assert sum(produced) == 26_000
    assert {hour % 24 for hour, wh in enumerate(produced) if wh} == set(range(8, 16))


def test_a_register_that_drops_out_each_night_does_not_reset():
    counts = [
        0 if at.hour < 5 else 5000 + n for n, at in enumerate(times(70, 60, "2026-03-02 05:00"))
    ]
    rows = (f"{at}Z,{n}" for at, n in zip(times(67, 60), counts, strict=False))
    assert totals(lines("start,a export_register_kwh", *rows)) == {"a export": 66}


def utility(header, minutes, values):
    last = timedelta(minutes=minutes - 1)
    rows = (
        f"Electric,{t:%F,%H:%M},{t + last:%H:%M},{values}" for t in times(1440 // minutes, minutes)
    )
    return lines("Name,Somebody", "", f"TYPE,DATE,START TIME,END TIME,{header}", *rows)


def test_an_end_at_the_intervals_last_minute():
    bills = billed(utility("IMPORT (kWh),EXPORT (kWh),COST", 15, "0.50,0,$0.10"), "--meter", "a")
    assert [int(bill["consumed_wh"]) for bill in bills] == [2000] * 24


def test_rows_may_leave_out_a_last_field_that_is_not_used():
    text, options = utility("USAGE (kWh),NOTES", 60, "1.00"), (*LOCAL, "--channel", "import")
    assert totals(text, *options) == {"a import": 24}
    cut = text.replace("1.00\n", "1.00,\n")[:-3]
    assert "5 fields, but the header has 6" in refusal(cut, *options)


@pytest.mark.parametrize("options", [(), ("--meter", "a")])
def test_a_column_is_a_meter_if_the_configuration_calls_one_so(options):
    text, config = utility("USAGE (kWh),NOTES", 60, "1.00"), ALONE.replace('"a"', '"USAGE"')
    files = write("c.toml", config), write("r.csv", text)
    result = wattpool("run", *files, "--out", "out", "--channel", "import", *options)
    assert ("--meter a was not used: the file names 'USAGE'" in result.err) == bool(options)
    assert [line["grid_import_kwh"] for line in statements()] == ["24.000"]


def test_a_name_may_repeat_unless_its_column_is_used():
    options = with_profile('start = "Von"\nend = "Bis"')
    text = lines("Von;Bis;Menge;Info;Rest;Info", "02.03.2026 00:00;02.03.2026 00:15;0,4;ok;0,1;ok")
    assert totals(text, *options) == {"a import": 0.4}
    assert "'menge' appears twice" in refusal(text.replace("Rest", "Menge"), *options)


@pytest.mark.parametrize("end", [" - 02.03.2026 ", " - ", "-", "–"])
def test_a_range_in_one_cell(end):
    text = lines("Zeit;Menge", *(f"02.03.2026 0{n}:00{end}0{n + 1}:00;0,2" for n in (0, 1)))
    read = inspected(text, *with_profile('start = "Zeit"'))["meters"]["a"]["import"]
    assert (read["total_kwh"], read["first_start"], read["last_end"]) == (
        0.4,
        "2026-03-01T23:00:00Z",
        "2026-03-02T01:00:00Z",
    )


def test_an_offset_is_no_range():
    text = lines("start,a import_kwh", *(f"{at:%F %H:%M}-05:00,1" for at in times(24, 60)))
    assert inspected(text)["meters"]["a"]["import"]["first_start"] == "2026-03-02T05:00:00Z"


@pytest.mark.parametrize(("first", "options"), [("01:00", ()), ("00:00", ("--stamps", "start"))])
def test_spanish_hours_by_the_clock(first, options):
    rows = (f"ES1;{at:%Y/%m/%d;%H:%M};0,5" for at in times(48, 60, f"2026-03-02 {first}"))
    text = lines("CUPS;Fecha;Hora;Consumo_kWh", *rows)
    assert not options or "--stamps" in refusal(text)
    read = inspected(text, *options)["meters"]["ES1"]["import"]
    assert (read["total_kwh"], read["intervals"], read["first_start"]) == (
        24,
        48,
        "2026-03-01T23:00:00Z",
    )


def test_a_row_of_units_is_heeded():
    text = lines("start,Import", ",Wh", *(f"{at}Z,250" for at in times(4)))
    assert totals(text, "--meter", "a") == {"a import": 1}
    assert "the row of units has 'Wh'" in refusal(text.replace("Import", "import_kwh"))


def sheet(*values):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["start", "a import_kwh"])
    for at, value in zip(times(len(values)), values, strict=True):
        book.active.append([f"{at}Z", value])
    book.save(file)
    return file.getvalue()


def test_typed_numbers_among_text_with_a_decimal_comma():
    assert totals(sheet(1.234, "0,5", 0.25, "1,016")) == {"a import": 3}
    assert "--decimal" in refusal(unclear := sheet(0.5, "1,250", 0.25))
    assert totals(unclear, "--decimal", ",") == {"a import": 2}


def test_the_operators_allocation_stands_beside_import_and_export():
    header = "meter,start,import_kwh,export_kwh,shared_in_kwh,shared_out_wh"
    text = lines(header, *(f"a,{at}Z,1,2,0.0002505,7.25" for at in times(4)))
    assert totals(text) == {
        "a import": 4,
        "a export": 8,
        "a shared_in": 0.001002,
        "a shared_out": 0.029,
    }
    alone = lines("meter,start,kwh", *(f"a,{at}Z,1" for at in times(4)))
    assert totals(alone, "--channel", "shared_in") == {"a shared_in": 4}


def test_a_meter_that_went_from_hours_to_quarter_hours():
    header = "Mittauspisteen tunnus;Resoluutio;Yksikkötyyppi;Alkuaika;Määrä;Laatu"
    hours = (f"64;PT1H;kWh;{at}Z;1,000;OK" for at in times(48, 60))
    quarters = (f"64;PT15M;kWh;{at}Z;0,250;OK" for at in times(8, 15, "2026-03-04"))
    found = inspected(lines(header, *hours, *quarters))
    read = found["meters"]["64"]["import"]
    assert (read["total_kwh"], read["gaps"], found["doubts"]) == (50, 0, [])
    assert read["last_end"] == "2026-03-04T02:00:00Z"


def test_a_load_curve_whose_titles_state_another_unit_is_not_taken_for_watts():
    titles = "Identifiant PRM;Type de donnees;Grandeur physique;Grandeur metier;Unite"
    about = "12345678901234;Courbe de charge;Energie active;Consommation;W"
    text = lines(titles, about, "Horodate;Valeur", *(f"{at}Z;500" for at in times(4, 30)))
    assert totals(text) == {"12345678901234 import": 1}
    assert "--unit" in refusal(text := text.replace(";W\n", ";Wh\n"))
    assert totals(text, "--unit", "Wh", "--channel", "import") == {"12345678901234 import": 2}
