"""Nothing implausible in a meter file is billed in silence."""

from itertools import permutations

import pytest

from tests.cli.driver import export, wattpool, write
from tests.inputs.messages import line_item, mscons, sdat
from tests.inputs.trying import ALONE, billed, inspected, kwh, lines, refusal, times, totals

PROFILE = """format = "mine"
timezone = "UTC"
meter = "Point"
start = "From"
values = [
  {{ column = "{}", channel = "import", unit = "kWh" }},
  {{ column = "{}", channel = "export", unit = "kWh" }},
]
"""


def two_columns(first, second, names=None):
    profile = write("p.toml", PROFILE.format(*(names or (first, second))))
    table = lines(f"Point,From,{first},{second}", *(f"a,{at},0.5,0.1" for at in times(3)))
    return table, "--profile", profile


@pytest.mark.parametrize("names", [("Energy A+", "Energy A-"), ("+A (kWh)", "−A (kWh)")])
def test_the_sign_of_a_direction_tells_columns_apart(names):
    assert totals(*two_columns(*names)) == {"a import": 1.5, "a export": 0.3}


@pytest.mark.parametrize(
    ("columns", "names", "cause"),
    [
        (("Energy (+)", "Energy (-)"), None, "fits both"),
        (("Energy in", "Energy out"), ("Energy*", "Energy out"), "fits both"),
        (("Energy in", "Energy out"), ("Energy in", "energy-in"), "the same cells"),
    ],
)
def test_a_name_that_could_mean_two_columns_is_refused(columns, names, cause):
    assert cause in refusal(*two_columns(*columns, names))


def quantity(qualifier, kwh, start, end):
    period = f"DTM+163:{start:%Y%m%d%H%M}?+00:303'DTM+164:{end:%Y%m%d%H%M}?+00:303'"
    return f"QTY+{qualifier}:{kwh}'{period}"


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("order", list(permutations(["profile", "sum"])))
def test_a_later_sum_never_replaces_a_profile(order, together, minutes):
    at = times(17)
    fine = [quantity(*(("Z18", 3) if n < 8 else (220, 1)), at[n], at[n + 1]) for n in range(16)]
    write("profile", mscons(line_item("1.29.0") + "".join(fine)))
    coarse = mscons(line_item("1.9.0") + quantity(67, 64, at[0], at[16]))
    write("sum", coarse.replace("2603030500", "2603040500"))
    terms = write("c.toml", ALONE.replace('"a"', '"DE1"').replace("= 60", f"= {minutes}"))
    for files in [order] if together else [[name] for name in order]:
        assert wattpool("run", terms, *files, "--out", "out").status == 0
    last = {row["window_start"]: int(row["grid_import_wh"]) for row in export("billing")}
    assert [last[hour] for hour in sorted(last)] == [12_000, 12_000, 4000, 4000]


def test_an_estimated_sum_does_not_replace_a_measured_one_of_an_earlier_run():
    for quality, value in (("actual", 8), ("estimated", 40)):
        row = f"a,2026-03-02 00:00Z,2026-03-02 04:00Z,{value},{quality}"
        bills = billed(lines("meter,start,end,import_kwh,quality", row))
    assert {row["grid_import_wh"] for row in bills} == {"2000"}


def test_mscons_reads_the_other_load_profile_and_leaves_out_balancing_sums():
    found = inspected(mscons(line_item("1.10.0", "220:1", "220:2", "79:50")))
    assert kwh(found) == {"DE1 import": 3}
    assert "sums over meters" in str(found)


def test_a_mistyped_end_is_named():
    at = [*times(20), "2026-10-31 00:00:00"]
    table = lines("meter,start,end,import_kwh", *(f"a,{at[n]}Z,{at[n + 1]}Z,1" for n in range(20)))
    assert "line 21 lasts" in refusal(table)
    in_the_middle = table.replace(f"{at[-1]}Z", f"{times(21)[-1]}Z").replace(
        f"{at[6]}Z,1", f"{at[-1]}Z,1"
    )
    assert "line 7 lasts" in refusal(in_the_middle)
    at[-1] = times(1, first=at[-1])[0]
    body = "".join(quantity(220, 1, at[n], at[n + 1]) for n in range(20))
    assert "where the others last 15 minutes" in refusal(mscons(line_item("1.29.0") + body))


def test_a_value_that_dwarfs_its_neighbours_is_named():
    rows = (f"a,{at}Z,{125 if n == 7 else 0.125}" for n, at in enumerate(times(20)))
    assert "500 kW on line 9" in str(inspected(lines("meter,start,import_kwh", *rows)))


def test_a_status_column_is_used():
    words = ["valid", "Estimated", "invalid", "valid"]
    rows = (f"a,{at}Z,1,{word}" for at, word in zip(times(4), words, strict=True))
    found = inspected(lines("meter,start,import_kwh,electricity_status", *rows))
    channel = found["meters"]["a"]["import"]
    assert (channel["total_kwh"], channel["gaps"], channel["estimated"]) == (3, 1, 1)


def test_each_direction_has_its_own_status():
    rows = (f"a,{at}Z,1,2,ok,invalid" for at in times(3))
    header = "meter,start,import_kwh,export_kwh,import_status,export_status"
    assert totals(lines(header, *rows)) == {"a import": 3}


def test_an_empty_column_of_meters_yields_to_the_option():
    table = lines("meter,start,import_kwh", *(f",{at}Z,1" for at in times(3)))
    assert totals(table, "--meter", "a") == {"a import": 3}
    assert "names no meter" in refusal(table)


def test_provisional_shares_can_be_taken_as_firm():
    shares = "Consumption", "2404050010123", [(1, 21)] * 3
    message = sdat(("Consumption", "8716867000030", [2, 2, (2, 21)]), shares)
    for options, estimated in (((), 3), (("--shares", "firm"), 0)):
        found = inspected(message, *options)["meters"]["CH1"]
        assert (found["shared_in"]["estimated"], found["import"]["estimated"]) == (estimated, 1)


def test_a_repeated_export_and_a_file_of_sums_get_notes():
    at = times(13)
    body = "".join(quantity(220, n % 3 + 1, at[n], at[n + 1]) for n in range(12))
    message = mscons(line_item("2.29.0") + body)
    others = write("copy", message.replace("DE1", "DE2")), write("e", "<AggregatedMeteredData_13/>")
    found = str(inspected(message, *others))
    assert "repeats that of" in found and "it is E31" in found
