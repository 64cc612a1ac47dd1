"""Whatever a table's layout and clock, its readings are those of the clean file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streams.inputs.delivery import open_delivery
from streams.inputs.hints import FileHints
from tests.cli.driver import CONFIG, run, statements, wattpool, write
from tests.inputs.saving import workbook

QUARTER = pd.Timedelta(minutes=15)
CHANGE_DAYS = pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])


def read(*contents, minutes=15, **hints):
    """By meter and start. Files are written as text, or from a table."""
    texts = [c.to_csv(index=False) if isinstance(c, pd.DataFrame) else c for c in contents]
    paths = [Path(write(f"{number}.csv", text)) for number, text in enumerate(texts)]
    config = Path(write("c.toml", CONFIG.replace("= 60", f"= {minutes}")))
    given = FileHints(tuple((name, None, value) for name, value in hints.items()))
    with open_delivery(config, paths, [], [], given) as delivery:
        items = [i for e in delivery.live_events() if hasattr(e, "meters") for i in e.items()]
    return {(item.pop("meter"), item.pop("start")): item for item in items}


def clean(day, meters="ab"):
    days = pd.date_range(day, periods=2, tz="Europe/Vienna")
    starts = pd.date_range(*days, freq=QUARTER, inclusive="left")
    table = pd.DataFrame(
        [(m, start) for start in starts for m in meters], columns=["meter", "start"]
    )
    kwh = np.random.default_rng(0).integers(0, 900, (2, len(table))) / 1000
    return table.assign(import_kwh=kwh[0], export_kwh=kwh[1])


def wall(stamps, form="%d/%m/%Y %H:%M"):
    return stamps.dt.strftime(form)


LAYOUTS = {
    "local starts": lambda t: t.assign(start=wall(t.start)),
    "american": lambda t: t.assign(start=wall(t.start, "%m/%d/%y %I:%M %p")),
    "newest first": lambda t: t.assign(start=wall(t.start))[::-1],
    "by meter": lambda t: t.assign(start=wall(t.start)).sort_values("meter", kind="stable"),
    "sorted by the wall clock": lambda t: t.assign(start=wall(t.start)).sort_values(
        "start", kind="stable"
    ),
    "shuffled, with offsets": lambda t: t.sample(frac=1, random_state=0),
    "local ends": lambda t: t.assign(end=wall(t.start + QUARTER)).drop(columns="start"),
    "ends on the old clock": lambda t: t.assign(
        end=wall(t.start.dt.tz_localize(None) + QUARTER)
    ).drop(columns="start"),
    "both ends": lambda t: t.assign(start=wall(t.start), end=wall(t.start + QUARTER)),
    "date and times": lambda t: t.assign(
        date=wall(t.start, "%Y-%m-%d"),
        start=wall(t.start, "%H:%M"),
        end=wall(t.start + QUARTER, "%H:%M"),
    ),
    "mean power": lambda t: t.assign(
        import_kw=4 * t.pop("import_kwh"), export_w=4000 * t.pop("export_kwh")
    ).drop(columns=["import_kwh", "export_kwh"], errors="ignore"),
    "long": lambda t: (
        t.assign(start=wall(t.start))
        .rename(columns=lambda c: c.removesuffix("_kwh"))
        .melt(["meter", "start"], var_name="channel")
        .assign(unit="kWh")
    ),
    "a row for each direction": lambda t: (
        pd.concat([t.drop(columns=c) for c in ("import_kwh", "export_kwh")])
        .sort_index(kind="stable")
        .assign(start=lambda t: wall(t.start))
    ),
    "wide": lambda t: (
        pd.concat(
            [
                own.set_index("start").drop(columns="meter").add_prefix(f"{m} ")
                for m, own in t.groupby("meter")
            ],
            axis=1,
        )
        .reset_index()
        .assign(start=lambda t: wall(t.start))
    ),
    "a sheet for each meter": lambda t: workbook(dict(iter(t.groupby("meter")))),
}


@CHANGE_DAYS
@pytest.mark.parametrize("layout", LAYOUTS)
def test_on_the_days_that_the_clocks_change(layout, day):
    right = read(clean(day))
    assert len(right) == 2 * (92 if "-03-" in day else 100)
    assert read(LAYOUTS[layout](clean(day))) == right


def test_a_column_for_each_meter_needs_its_channel_and_unit():
    table = clean("2026-03-02").drop(columns="export_kwh")
    wide = table.pivot(index="start", columns="meter", values="import_kwh").reset_index()
    assert read(wide, channel="import", unit="kwh") == read(table)
    refusal = run(wide.to_csv(index=False)).refusal
    assert "--channel" in refusal and "--unit" in refusal


def test_a_signed_column_is_split_by_its_sign():
    rows = read("meter,start,net_kwh\na,2026-03-02T10:00Z,-1\na,2026-03-02T10:15Z,2\n")
    assert list(rows.values()) == [
        {"import_wh": 0, "export_wh": 1000},
        {"import_wh": 2000, "export_wh": 0},
    ]


def test_a_row_stamped_at_midnight_on_the_first_ends_the_month_before():
    assert run("meter,end,load_kwh\na,2026-04-01 00:00,1\nb,2026-03-31 24:00,1\n").status == 0
    assert {(line["period"], line["estimated_hours"]) for line in statements()} == {
        ("2026-03", "0")
    }


def series(first, minutes, kwh):
    starts = pd.date_range(first, periods=len(kwh), freq=f"{minutes}min", tz="UTC")
    return pd.DataFrame({"meter": "a", "start": starts, "import_kwh": kwh})


def test_finer_rows_add_up_across_files_and_a_missing_one_makes_an_estimate():
    rows = series("2026-03-02", 15, [0.1, 0.2, 0.3, 0.4, 0.2, None, 0.2, 0.2, *[0.1] * 4])
    assert list(read(rows[:3], rows[3:], minutes=60).values()) == [
        {"import_wh": 1000},
        {"import_wh": 800, "quality": "estimated"},
        {"import_wh": 400},
    ]


def test_coarser_rows_are_spread_as_estimates_that_add_up():
    rows = list(read(series("2026-03-02", 60, [1.001] * 24)).values())
    assert len(rows) == 96 and sum(row["import_wh"] for row in rows) == 24_024
    assert {row["quality"] for row in rows} == {"estimated"}


def test_a_few_rows_an_hour_apart_need_to_say_how_long_they_last():
    rows = series("2026-03-02", 60, [1, 1, 1])
    assert "--interval" in run(rows.to_csv(index=False), CONFIG.replace("= 60", "= 15")).refusal
    assert (len(read(rows, interval=60)), len(read(rows, interval=15))) == (12, 3)


def test_a_meter_that_goes_from_hours_to_quarters():
    rows = read(
        pd.concat([series("2026-03-02", 60, [0.4] * 24), series("2026-03-03", 15, [0.1] * 96)])
    )
    assert [row["import_wh"] for row in rows.values()] == [100] * 192


def test_daily_rows_follow_the_clock():
    rows = read("meter,start,import_kwh\na,2026-03-28,24\na,2026-03-29,23\n", minutes=60)
    assert [row["import_wh"] for row in rows.values()] == [1000] * 47


def test_a_later_file_corrects_an_earlier_one_of_another_interval():
    rows = read(series("2026-03-02", 5, [0.1] * 6), series("2026-03-02", 15, [0.7]))
    assert [row["import_wh"] for row in rows.values()] == [700, 300]


@pytest.mark.parametrize(
    ("counts", "used"),
    [
        ([15508.0, 0, 15508.5, 15509], [250, 250, 500]),
        ([553, 553.1, 0.2, 0.5, 0.9], [100, 300, 400]),
    ],
    ids=["dropout", "meter swap"],
)
def test_a_register(counts, used):
    table = series("2026-03-02", 15, counts).rename(columns={"import_kwh": "import_register_kwh"})
    assert [row["import_wh"] for row in read(table).values()] == used


def test_a_dutch_fluvius_file():
    header = "Van datum;Van tijdstip;Tot datum;Tot tijdstip;EAN;Meter;Metertype;Register;Volume;"
    header += "Eenheid;Validatiestatus\n"
    row = '02-03-2026;11:00:00;02-03-2026;11:15:00;="0541";1SAG;Digitale Meter;{};{};kWh;{}\n'
    text = (
        header
        + row.format("Afname Dag", "1,250", "Geschat")
        + row.format("Injectie Dag", "", "Geen verbruik")
    )
    assert read(text) == {
        ("0541", "2026-03-02T10:00:00Z"): {"import_wh": 1250, "quality": "estimated"}
    }


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("29/03/2026", range(1, 24)),
        ("29/03/2026", [1, 2, *range(4, 25)]),
        ("25/10/2026", range(1, 26)),
    ],
)
def test_spanish_hours_on_the_days_that_the_clocks_change(day, hours):
    text = "CUPS;Fecha;Hora;AE_kWh;REAL/ESTIMADO\n" + "".join(
        f"ES1;{day};{h};0,5;R\n" for h in hours
    )
    starts = pd.to_datetime([start for _, start in read(text, minutes=60)]).tz_convert(
        "Europe/Madrid"
    )
    assert len(starts) == len(hours) and (starts[0].hour, starts[-1].hour) == (0, 23)


@pytest.mark.parametrize(
    ("day", "doubled", "intervals"), [("7-Oct-12", 0, 46), ("7-Apr-13", 0.2, 50)]
)
def test_ausgrids_48_columns_on_the_days_that_the_clocks_change(day, doubled, intervals):
    times = ",".join(f"{n // 2 % 24}:{n % 2 * 30:02}" for n in range(1, 49))
    values = ",".join(str(doubled if n in (4, 5) else 0.1) for n in range(48))
    rows = read(f"Customer,Consumption Category,date,{times}\n1,GC,{day},{values}\n", minutes=30)
    assert [row["load_wh"] for row in rows.values()] == [100] * intervals


def test_a_users_own_profile_from_the_manual():
    page = (Path(__file__).parents[2] / "docs/meter-files.md").read_text()
    profile, table = (page.split(f"```{kind}\n")[-1].split("```")[0] for kind in ("toml", "csv"))
    result = wattpool(
        "inspect", write("r.csv", table), "--profile", write("p.toml", profile), "--json"
    )
    [channels] = json.loads(result.out)["meters"].values()
    assert {name: c["total_kwh"] for name, c in channels.items()} == {"import": 0.5, "export": 0.1}
    assert (channels["import"]["first_start"], channels["import"]["estimated"]) == (
        "2026-03-02T10:00:00Z",
        1,
    )
    broken = write("p.toml", profile.replace("timezone", "timezon"))
    assert wattpool("inspect", "r.csv", "--profile", broken).refusal.startswith("p.toml:2: timezon")


@pytest.mark.parametrize(
    "option", ["--timezone=Mars", "--unit=J", "--encoding=rot13", "--interval=0", "--meter=x.csv=a"]
)
def test_a_wrong_option_is_named(option):
    refusal = wattpool("inspect", write("r.csv", "x"), option).refusal
    assert refusal.startswith(option.partition("=")[0])
