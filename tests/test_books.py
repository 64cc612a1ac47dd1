"""A treasurer's months, through the command line: the books come out the same in any order.

Energy costs 0.30 a kWh and is bought back for 0.10, so every amount can be worked out by hand.
"""

from collections import Counter
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

import pytest

from tests.cli.driver import export, in_empty_folder, statements, wattpool, write  # noqa: F401

TERMS = """id = "t"
timezone = "UTC"
currency = "EUR"
interval_minutes = 60
[tariff]
import_price = 0.3
export_price = 0.1
"""
DEARER_JULY = TERMS + "[[changes]]\nfrom = 2026-07-01\ntariff.import_price = 0.40\n"
BRISBANE = TERMS.replace("UTC", "Australia/Brisbane").replace("= 60", "= 30")


def configure(*members, terms=TERMS):
    """A member is its id, and perhaps further lines."""
    entries = (member.partition("\n") for member in members)
    write("c.toml", terms + "".join(f'[[members]]\nid = "{n}"\n{more}\n' for n, _, more in entries))


def hours(meters, first, count, kwh="1,0", minutes=60):
    starts = (datetime.fromisoformat(first) + timedelta(minutes=minutes * n) for n in range(count))
    return "".join(f"{m},{at:%Y-%m-%dT%H:%M}Z,{kwh}\n" for at in starts for m in meters.split())


def file(name, *rows, columns="import_kwh,export_kwh"):
    return write(name, f"meter,start,{columns}\n" + "".join(rows))


def nem12(name, kwh, quality, updated="20260705000000", suffix="E1", events=""):
    day = f"300,20260630,{f'{kwh},' * 48}{quality},,,{updated},\n{events}"
    channel = f"200,NMI0000001,E1,E1,{suffix},N1,S1,kWh,30,\n"
    return write(name, f"100,NEM12,202607050000,MDP,RETAIL\n{channel}{day}900\n")


def run(*arguments, out="out"):
    result = wattpool("run", "c.toml", *arguments, "--out", out)
    assert result.status == 0, result.err
    verified = wattpool("verify", out)
    assert verified.status == 0, verified
    return result


def owed(period="", out="out"):
    totals = Counter()
    for statement in statements(out):
        if statement["period"].startswith(period):
            totals[statement["member"]] += Decimal(statement["amount"])
    return {member: str(total) for member, total in totals.items() if total}


def folder():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


def rows_of(printed):
    return [" ".join(line.split()) for line in printed.splitlines()]


def test_one_file_runs_ahead():
    configure("a", "b", "c")
    run(file("june.csv", hours("a", "2026-06-29", 168), hours("b c", "2026-06-29", 48)))
    configure("a", "b", "c", "d\njoined = 2026-07-01", terms=DEARER_JULY)
    run(file("july.csv", hours("a b c d", "2026-07-01", 168)))
    assert owed("2026-07") == dict.fromkeys("abcd", "67.20")


def wrong_terms_put_right():
    configure("a", 'b\nmeters = ["B-0O1"]', terms=TERMS.replace("0.3", "3.0"))
    uses = {"a": "1,0", "B-001": "0.1,0", "c": "0.2,0"}
    first = run(file("r.csv", *(hours(m, "2026-06-29", 48, kwh) for m, kwh in uses.items())))
    configure("a", 'b\nmeters = ["B-001"]', "c")
    return first


def test_fix_past_terms():
    assert "are quarantined. To bill them" in wrong_terms_put_right().err
    for _ in range(2):
        warned = run("r.csv").err
        assert warned.count("with --restate, applies it") == 1 and "not_applied" not in warned
        assert owed() == {"a": "144.00"}
    restated = run("r.csv", "--restate")
    assert owed() == {"a": "14.40", "b": "1.44", "c": "2.88"}
    assert "This run restated the past: a restatement was asked for" in restated.out
    assert "a 2026-06 144.00 14.40 -129.60 +0.00 yes: the month is final" in rows_of(restated.out)
    assert "warning" not in restated.err
    assert [row["difference"] for row in export("restatements")] == ["-129.60", "1.44", "2.88"]


def test_raise_max_power():
    configure("a\nmax_power_kw = 11", "b")
    usual = hours("a", "2026-06-01", 18), hours("a", "2026-06-01T20", 4)
    file("r.csv", *usual, hours("a", "2026-06-01T18", 2, "22,0"), hours("b", "2026-06-01", 24))
    assert "raise the member's max_power_kw" in run("r.csv").err
    configure("a\nmax_power_kw = 30", "b")
    run("r.csv", "--restate")
    assert owed() == {"a": "19.80", "b": "7.20"}


def test_edit_skips_open_hours():
    configure("a", "b")
    run(file("june.csv", hours("a b", "2026-06-30", 24)))
    configure("a", "b\nleft = 2026-07-01", terms=DEARER_JULY)
    run(file("aug.csv", hours("a", "2026-08-01", 24)))
    run(file("july.csv", hours("a", "2026-07-01", 744)))
    assert owed("2026-07") == {"a": "297.60"}


def test_late_file_battery():
    battery = "capacity_kwh = 10, power_kw = 5, charge_efficiency = 1, discharge_efficiency = 1"
    terms = TERMS + "[intake]\ngrace_minutes = 89280\n"
    configure(f"a\nbattery = {{ {battery} }}", "b", "c", terms=terms)
    day = ((0, 10, "0.5,0"), (10, 4, "0,2"), (14, 10, "0.5,0"))
    own = (hours("a", f"2026-06-0{d}T{h:02}", n, kwh) for d in (1, 2, 3) for h, n, kwh in day)
    behind = "load_kwh,generation_kwh"
    run(file("bc.csv", hours("b c", "2026-06-01", 72, "0.1,0"), columns=behind))
    run(file("a.csv", *own, columns=behind))
    run("a.csv", "bc.csv", out="single")
    assert owed()["a"] == "2.70"
    assert owed() == owed(out="single")


def test_long_gap():
    configure("a", "b")
    for first in ("2026-01-30", "2026-06-01", "2025-12-30", "2026-03-01"):
        result = run(file(f"{first}.csv", hours("a b", first, 48)))
    assert owed() == {"a": "57.60", "b": "57.60"}
    assert owed("2026-02") == {}
    for start, end in (("01-01", "01-30"), ("02-01", "03-01"), ("03-03", "06-01")):
        assert f"from 2026-{start} 00:00 to 2026-{end} 00:00 is not billed" in result.err
    assert [row["cause"] for row in export("unbilled")] == ["silence"] * 3


def test_correction_undone():
    configure("a", "b")
    june = hours("a b", "2026-06-30", 24).replace(
        "a,2026-06-30T12:00Z,1", "a,2026-06-30T12:00Z,100"
    )
    run(file("june.csv", june))
    assert run(file("fix.csv", hours("a", "2026-06-30T12", 1))).err == (
        "warning: meter 'a': fix.csv and june.csv disagree on 1 value, at 2026-06-30 12:00: "
        "1.000 kWh from fix.csv counts, not 100.000 kWh.\n"
    )
    last = run("fix.csv", file("july.csv", hours("a b", "2026-07-01", 24)), "june.csv")
    assert last.err == "note: already in the ledger: june.csv, fix.csv.\n"
    assert owed() == {"a": "14.40", "b": "14.40"}  # June was final, so July has its correction
    before = folder()
    run(Path("june.csv").rename("renamed.csv"))
    assert folder() == before


@pytest.mark.parametrize(
    "runs", ["first, final", "final, first", "final first", "first, first final"]
)
def test_substitute_ignored(runs):
    configure("NMI0000001", terms=BRISBANE)
    nem12("first", 10, "A"), nem12("final", 0.5, "F14")
    warned = "".join(run(*files.split()).err for files in runs.split(","))
    assert owed() == {"NMI0000001": "7.20"}
    assert warned.count("disagree") == 1
    assert (
        "meter 'NMI0000001': final and first disagree on 48 values, the first at "
        "2026-06-30 00:00: 0.500 kWh from final counts, not 10.000 kWh"
    ) in warned


def test_one_long_history():
    configure("a", "b", "c")
    file("bc.csv", hours("b c", "2026-06-01", 48, "0.2,0"))
    result = run(file("a.csv", hours("a", "2026-05-01", 792)), "bc.csv")
    assert owed("2026-05") == {"a": "223.20"}
    assert "member 'c' is not billed from 2026-05-01 00:00 to 2026-06-01 00:00" in result.err


def test_pv_meter_starts_late():
    configure('a\nmeters = ["a-use", "a-gen"]', "b")
    file("use.csv", hours("a-use b", "2026-06-01", 240, "1"), columns="import_kwh")
    result = run(
        "use.csv", file("gen.csv", hours("a-gen", "2026-06-10", 24, "0"), columns="export_kwh")
    )
    assert owed() == {"a": "72.00", "b": "72.00"}
    assert "meter 'a-gen' of member 'a' is not billed from 2026-06-01 00:00 to" in result.err


def test_forgotten_file():
    configure("a", "b")
    run(file("june.csv", hours("a b", "2026-06-30", 24)))
    file("july_a.csv", hours("a", "2026-07-01", 744))
    named = "member 'b' is estimated for 744 hours: from 2026-07-01 00:00 to 2026-08-01 00:00."
    for arguments in (["--dry-run"], [], [], ["--dry-run"]):
        assert named in run("july_a.csv", *arguments).err
    file("july_b.csv", hours("b", "2026-07-01", 744, "0.5,0"))
    assert run("july_b.csv", "--dry-run").err == run("july_b.csv").err == ""
    assert owed() == {"a": "230.40", "b": "118.80"}


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize(
    ("later", "amount"),
    [
        ({"quality": "E52"}, "14.40"),
        ({"quality": "S14"}, "7.20"),
        ({"quality": "A", "updated": "20260704000000"}, "14.40"),
        ({"quality": "A", "updated": "2.02607E+13"}, "7.20"),
        ({"quality": "V", "events": "400,1,24,S14,,\n400,25,48,E52,,\n"}, "10.80"),
    ],
)
def test_only_a_newer_measurement_or_substitute_replaces_a_measurement(later, amount, together):
    configure("NMI0000001", terms=BRISBANE)
    files = nem12("1", 1, "A"), nem12("2", 0.5, **later)
    for given in [files] if together else zip(files):
        run(*given)
    assert owed() == {"NMI0000001": amount}


def test_our_own_table_can_hold_a_substitute():
    configure("a")
    run(file("1.csv", hours("a", "2026-06-01", 2)))
    later = (
        hours("a", "2026-06-01", 1, "5,substituted"),
        hours("a", "2026-06-01T01", 1, "9,estimated"),
    )
    run(file("2.csv", *later, columns="import_kwh,quality"))
    assert owed() == {"a": "1.80"}


def test_a_known_file_completes_the_hour_that_a_new_one_touches_and_no_other():
    def quarters(name, first, count, kwh):
        ends = hours("a", first, count + 1, "", 15).replace("a,", "").split(",\n")[1:]
        rows = zip(hours("a", first, count, kwh, 15).split(), ends, strict=False)
        return file(name, *(f"{row},{end}\n" for row, end in rows), columns="import_kwh,end")

    configure("a")
    run(quarters("1.csv", "2026-06-01T00:00", 6, "1"))
    run(file("fix.csv", hours("a", "2026-06-01", 1, "10"), columns="import_kwh"))
    assert "warning" not in run(quarters("2.csv", "2026-06-01T01:30", 6, "2"), "1.csv").err
    assert owed() == {"a": "7.20"}  # 10, then 1 + 1 + 2 + 2, then 8 kWh
    assert export("restatements")[-1]["reason"] == "new readings in 2.csv"


def test_a_second_register_in_a_new_file_adds_to_the_known_one():
    configure("NMI0000001", terms=BRISBANE)
    run(nem12("e1", 1, "A"))
    run("e1", nem12("fixed", 2, "A"))
    assert "warning" not in run(nem12("e2", 0.5, "A", suffix="E2"), "fixed", "e1").err
    assert owed() == {"NMI0000001": "36.00"}


def test_a_known_file_with_other_options_is_new():
    configure("a", "b")
    write("r.csv", "start,import_kwh\n2026-06-01T00:00Z,1\n2026-06-01T01:00Z,1\n")
    run("r.csv", "--meter", "a")
    run("r.csv", "--meter", "b")
    assert owed() == {"a": "0.60", "b": "0.60"}


def test_a_later_delivery_that_the_terms_refuse_is_kept():
    configure("a")
    file("b.csv", hours("b", "2026-06-01", 2))
    refusal = wattpool("run", "c.toml", "b.csv", "--out", "out").refusal
    assert refusal.startswith("no reading could be used")
    run(file("a.csv", hours("a", "2026-06-01", 2)))
    warned = run("b.csv").err
    assert "no reading of this run could be used" in warned and "run with --restate" in warned
    configure("a", "b")
    run("a.csv", "--restate")
    assert owed() == {"a": "0.60", "b": "0.60"}


def test_a_file_whose_refused_readings_were_not_kept_can_be_given_again(monkeypatch):
    monkeypatch.setattr("settlement.intake.quarantine.MAX_QUARANTINED_ROWS", 1)
    configure("a")
    assert "were not kept" in run(file("r.csv", hours("a b", "2026-06-01", 4))).err
    configure("a", "b")
    run("r.csv", "--restate")
    assert owed() == {"a": "1.20", "b": "1.20"}


def test_a_dry_run_shows_an_adjustment_and_writes_nothing():
    configure("a")
    file("r.csv", hours("a", "2026-06-30", 24 * 21))
    first = wattpool("run", "c.toml", "r.csv", "--out", "out", "--dry-run")
    assert "a 2026-06 0.00 7.20 +7.20 +0.00 no" in rows_of(first.out)
    assert not Path("out").exists()
    run("r.csv")
    before = folder()
    tried = run(file("fix.csv", hours("a", "2026-06-30", 1, "11,0")), "--dry-run")
    assert folder() == before
    table = {
        "a 2026-06 7.20 10.20 +3.00 +0.00 yes: the month is final",
        "a 2026-07 144.00 147.00 +3.00 +0.00 includes +3.00 for final months, before VAT",
    }
    assert table <= set(rows_of(tried.out))
    assert table <= set(rows_of(run("fix.csv").out))
    assert owed() == {"a": "154.20"}


@pytest.mark.parametrize("day", ["2026-01-15", "2026-07-15"])
def test_band_fixed_in_utc(day):
    band = 'bands = [{ from = "00:30", to = "07:30", timezone = "UTC", import_price = 0.1 }]\n'
    configure("a", terms=TERMS.replace("UTC", "Europe/London").replace("= 60", "= 30") + band)
    outside = hours("a", f"{day}T00:00", 1, "100,0"), hours("a", f"{day}T07:30", 1, "100,0")
    run(file("r.csv", hours("a", f"{day}T00:30", 14, "1,0", 30), *outside))
    assert owed() == {"a": "61.40"}
