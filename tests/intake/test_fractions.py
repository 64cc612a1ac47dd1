"""Operators give thousandths of a Wh. A month's bills lose less than one Wh of them."""

from random import Random

import pytest

from settlement.model.messages import Reading
from tests.cli.driver import export, in_empty_folder, wattpool, write  # noqa: F401
from tests.scenario import Pipeline, at, community
from tests.test_books import configure, hours, run


def test_a_month_keeps_its_fractions_however_it_is_cut_into_files():
    random = Random(0)
    mwh = [random.choice([0, 400, 400, 1499, random.randrange(5000)]) for _ in range(24 * 6)]
    lines = hours("a", "2026-05-29", len(mwh), "{}").splitlines(keepends=True)
    rows = [line.format(f"{value / 1e6:.6f}") for line, value in zip(lines, mwh, strict=True)]
    days = [write(f"{d}.csv", "meter,start,import_kwh\n" + "".join(rows[d::6])) for d in range(6)]
    configure("a")
    run(*days, out="whole")
    for file in random.sample(days, len(days)):
        assert "disagree" not in run(file).err
    whole = [int(bill["consumed_wh"]) for bill in export("billing", "whole")]
    latest = {bill["window_start"]: int(bill["consumed_wh"]) for bill in export("billing")}
    assert list(latest.values()) == whole
    for month in (slice(72), slice(72, None)):
        assert abs(1000 * sum(whole[month]) - sum(mwh[month])) <= 500
    assert all(abs(1000 * wh - exact) < 1000 for wh, exact in zip(whole, mwh, strict=True))
    assert not any(wh for wh, exact in zip(whole, mwh, strict=True) if not exact)


def fractional(quarter, wh, mwh):
    return Reading(meter="a", start=at(quarter / 4), import_wh=wh, fractions_mwh={"import": mwh})


@pytest.mark.parametrize("block", [1, 3, None])
def test_live_readings_carry_them_too_and_a_correction_changes_only_its_hour(block):
    stream = Pipeline(community("a", interval_minutes=15))
    stream.read([fractional(quarter, 0, 100) for quarter in range(20)], block).flush()
    assert stream.bills.consumed_wh.tolist() == [0, 1, 0, 1, 0]  # of 0.4, 0.8, 1.2, 1.6 and 2.0
    stream.read([fractional(5, 7, 100)])
    assert stream.bills.consumed_wh.tolist() == [0, 8, 0, 1, 0]
    assert stream.bills.revision.tolist() == [0, 1, 0, 0, 0]


def test_a_fraction_needs_its_channel():
    with pytest.raises(ValueError, match="'export', which is no channel here"):
        Reading(meter="a", start=at(0), import_wh=1, fractions_mwh={"export": 1})
