"""What a file leaves in doubt is refused, and the advice settles it."""

import pytest

from tests.cli.driver import CONFIG, wattpool, write
from tests.inputs.trying import ALONE, LOCAL, billed, inspected, lines, refusal, times, totals


def counting(first_kwh, count, header="time,Import kWh,Export kWh"):
    rows = (f"{at},{first_kwh + 0.05 * n:.3f},0.150" for n, at in enumerate(times(count)))
    return lines(header, *rows)


def hourly(header, values):
    return lines(header, *(f"{at}+01:00,{values}" for at in times(4, 60)))


@pytest.mark.parametrize(
    ("first_kwh", "count", "used"), [(32, 97, 4.8), (7000, 9, 0.4), (0, 9, 0.4)]
)
def test_a_column_that_only_rises_may_be_a_register(first_kwh, count, used):
    text = counting(first_kwh, count)
    assert "--values registers" in refusal(text, *LOCAL)
    files = write("c.toml", ALONE), "r.csv"
    assert "--values registers" in wattpool("run", *files, "--out", "o", *LOCAL).refusal
    assert totals(text, *LOCAL, "--values", "registers") == {"a import": used, "a export": 0}
    assert "max_power_kw" not in wattpool("init", "r.csv", *LOCAL, "--values", "registers").out


def test_rising_values_may_be_said_to_be_intervals():
    assert totals(counting(0, 9), *LOCAL, "--values", "intervals")["a import"] == 1.8


def test_explicit_headers_are_doubted_only_beyond_a_households_power():
    header = "start,import_kwh,export_kwh"
    assert totals(counting(1, 9, header), *LOCAL)["a import"] == 10.8
    assert "--values registers" in refusal(counting(32, 9, header), *LOCAL)


def test_values_that_keep_falling_are_no_register():
    text = lines("time,import_kwh", *(f"{at},{n % 2 + 1}" for n, at in enumerate(times(9))))
    assert "import_register_kwh" in refusal(text, *LOCAL, "--values", "registers")


def test_init_raises_the_limit_only_when_told_to():
    text = hourly("start,import_kwh", "2500")
    assert "2,500 kW on line 2" in (message := refusal(text, "--meter", "a"))
    assert "--max-power" in message
    options = ("--meter", "a", "--max-power", "3000")
    draft = wattpool("init", "r.csv", *options).out
    assert "max_power_kw = 3000 " in draft
    assert sum(int(row["consumed_wh"]) for row in billed(text, *options, config=draft)) == 10**7


def test_a_columns_words_give_its_direction():
    text = hourly("Date/Time,Exported to Grid (Wh),Imported from Grid (Wh)", "900,200")
    assert totals(text, *LOCAL, "--channel", "import") == {"a import": 0.8, "a export": 3.6}


def test_phases_add_up_but_never_to_their_own_total():
    header, options = "Timestamp,Energy (L1) (Wh),Energy (L2) (Wh)", (*LOCAL, "--channel", "import")
    assert totals(hourly(header, "100,200"), *options) == {"a import": 1.2}
    assert "a share of another" in refusal(hourly(f"{header},Total (Wh)", "1,2,3"), *options)


@pytest.mark.parametrize(
    ("column", "wrong", "right"),
    [("Exported (kWh)", "import", "export"), ("PV production (kWh)", "import", "generation")],
)
def test_words_that_contradict_the_channel(column, wrong, right):
    text = hourly(f"start,{column}", "1")
    assert f"--channel {wrong}" in refusal(text, "--meter", "a", "--channel", wrong)
    assert totals(text, "--meter", "a", "--channel", right) == {f"a {right}": 4}


def test_a_meter_option_for_a_file_of_several_meters():
    text = hourly("start,north (kWh),south (kWh)", "1,2")
    assert "--meter a was not used" in refusal(text, "--meter", "a", "--channel", "import")
    assert totals(text, "--channel", "import") == {"north import": 4, "south import": 8}


@pytest.mark.parametrize("option", ["--unit=wh", "--stamps=end", "--meter=x", "--interval=5"])
def test_an_option_that_no_file_needs_is_named(option):
    text = lines("meter,start,end,import_kwh", "a,2026-03-02T10:00Z,2026-03-02T11:00Z,1")
    [note] = inspected(text, option)["notes"]
    assert f"{option.replace('=', ' ')} was not used" in note


def test_an_option_for_all_files_is_fine_if_one_needs_it():
    other = write("s.csv", hourly("start,value", "500"))
    options = ("--meter", "a", "--channel", "export", "--unit", "Wh")
    found = inspected(hourly("start,b import_kwh", "1"), other, *options)
    assert (found["notes"], found["doubts"], list(found["meters"])) == ([], [], ["a", "b"])
    assert "was not used" in refusal(
        hourly("start,b import_kwh", "1"), other, *options, "--channel", "r.csv=load"
    )


def feed(wh):
    def entry(body, **links):
        tags = "".join(
            f'<link rel="{rel}" href="{to}"/>' for rel, all_ in links.items() for to in all_.split()
        )
        return f"<entry>{tags}<content>{body}</content></entry>"

    espi = 'xmlns="http://naesb.org/espi"'
    readings = "".join(
        f"<IntervalReading><timePeriod><duration>3600</duration><start>{1772409600 + 3600 * n}"
        f"</start></timePeriod><value>{wh}</value></IntervalReading>"
        for n in range(4)
    )
    facts = "<flowDirection>1</flowDirection><uom>72</uom>"
    return lines(
        '<feed xmlns="http://www.w3.org/2005/Atom">',
        entry(f"<UsagePoint {espi}/>", self="/u", related="/u/m"),
        entry(f"<MeterReading {espi}/>", self="/u/m/0", up="/u/m", related="/u/m/0/b /t"),
        entry(f"<ReadingType {espi}>{facts}</ReadingType>", self="/t"),
        entry(
            f"<IntervalBlock {espi}>{readings}</IntervalBlock>", self="/u/m/0/b/0", up="/u/m/0/b"
        ),
        "</feed>",
    )


def test_two_households_that_both_call_their_meter_meter():
    other = write("b.xml", feed(2000))
    assert "--meter FILE=ID" in refusal(feed(500), other)
    run = wattpool("run", write("c.toml", CONFIG), "r.csv", other, "--out", "out")
    assert "both call their meter 'meter'" in run.refusal
    named = ("--meter", "r.csv=a", "--meter", "b.xml=b")
    assert totals(feed(500), other, *named) == {"a import": 2, "b import": 8}
