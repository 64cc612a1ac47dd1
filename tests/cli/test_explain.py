import pytest

from tests.cli.driver import CONFIG, HEADER, READINGS, rows, run, wattpool

A_AT_ELEVEN = """\
a owes the community 0.300000 EUR for the hour from 2026-03-02 11:00+01:00, before VAT.

Where the money goes
  To its partners                                           0.300000
  Sharing fee                                               0.000000
  To its retailer, directly                                 0.200000
  = Amount                                                  0.500000

Readings
  Consumed 3.000 kWh and produced 0.000 kWh, as measured.
  from   consumed kWh  produced kWh  import price  export price
  11:00         3.000         0.000      0.200000      0.100000

Coalition
  With b.
  Received 2.000 kWh from them, and gave 0.000 kWh.
  Bought 1.000 kWh from the grid, and sold 0.000 kWh.

Rule: egalitarian
  Apart, the 2 members would have cost 0.400000. Together they cost 0.200000, which saves 0.200000.
  Everyone gets the same part of the saving.
  Its cost on its own                                       0.600000
  Its part of the saving                                   -0.100000
  = Amount                                                  0.500000
  Had it never joined, this hour would have cost 0.600000.
"""


def explained(member, when):
    result = wattpool("explain", "out", member, when)
    assert (result.status, result.err) == (0, "")
    return " ".join(result.out.split())


@pytest.mark.parametrize("when", ["2026-03-02T11:00", "2026-03-02 11", "2026-03-02T10:59:59Z"])
def test_an_hour_from_readings_to_amount(when):
    run()
    assert wattpool("explain", "out", "a", when).out == A_AT_ELEVEN


def test_an_estimate_and_its_correction():
    run(READINGS + "b,2026-03-02T12:00:00Z,0.5,2.5\n")
    assert "partly estimated" in explained("a", "2026-03-02T13:00")
    run(HEADER + "a,2026-03-02T12:00:00Z,4,0\n")
    assert explained("a", "2026-03-02T13:00").endswith(
        "Revision 0, on estimated readings 0.500000 Revision 1, on actual readings 0.200000 "
        "= Amount 0.700000"
    )


def test_a_battery():
    battery = "battery = { capacity_kwh = 1, power_kw = 1, charge_efficiency = 1 }\n"
    run(config=CONFIG + battery)
    text = explained("b", "2026-03-02T11:00")
    assert "b is owed 0.150000 EUR" in text and "The simulated battery took 1.000 kWh" in text
    assert "own -0.250000 Its part of the saving -0.050000" in text
    assert "battery gained 0.150000 = Amount -0.150000" in text


def test_an_hour_past_the_correction_horizon_is_explained_from_its_records():
    config = CONFIG + "[intake]\ncorrection_months = 0\n"
    run(HEADER + rows([21, 22], "2026-03-31"), config)
    text = explained("a", "2026-03-31T23:00")
    assert (
        "owes the community 0.300000" in text
        and "= Amount 0.500000" in text
        and "import price" not in text
    )


@pytest.mark.parametrize(
    ("member", "when", "cause"),
    [
        ("aa", "2026-03-02T11:00", "no member 'aa' has been billed; did you mean 'a'?"),
        ("MEMBER", "2026-03-02T11:00", "no member 'MEMBER' has been billed; try 'a' or 'b'"),
        ("a", "yesterday", "WHEN is 'yesterday': not a time"),
        ("a", "2026-03-02", "the time of day is missing"),
        ("a", "2026-10-25T02:30", "skip or repeat it"),
        ("a", "2026-03-09T11:00", "from 2026-03-02T11:00+01:00 to 2026-03-02T12:00+01:00"),
    ],
)
def test_what_cannot_be_explained(member, when, cause):
    run()
    assert cause in wattpool("explain", "out", member, when).refusal
