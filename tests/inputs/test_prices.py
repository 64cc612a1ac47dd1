import gzip

import pandas as pd
import pytest

from tests.cli.driver import CONFIG, export, run
from tests.inputs.saving import workbook

SPOT = CONFIG.replace("0.20", '{ series = "spot", markup = 0.1 }')
TEN, ELEVEN, NOON = (f"2026-03-02T{hour}:00Z" for hour in (10, 11, 12))
PRICES = f"start,spot\n{TEN},0.2\n{ELEVEN},-0.15\n"


def alone_of_a():
    """For 3 kWh an hour."""
    return [int(bill["alone_micros"]) for bill in export("billing") if bill["member"] == "a"]


@pytest.mark.parametrize(
    "content",
    [
        PRICES,
        PRICES.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PRICES.replace("start,spot", "Start,SPOT_PER_KWH"),
        f"start;Spot per MWh\n{ELEVEN};-150\n\n{TEN};200\n",
        f"start,spot,zone\n{TEN},0.2,AT\n{TEN},0.2,AT\n{ELEVEN},-0.15,AT\n",
        f"start,end,spot\n2026-03-01,{ELEVEN},0.2\n{ELEVEN},2026-03-03,-0.15\n",
        f"start,spot\n{TEN},0.2\n{ELEVEN},-0.1\n2026-03-02T11:30Z,-0.2\n",
        "Day-ahead prices\n\nstart;spot\n02.03.2026 11:00;0,2\n02.03.2026 12:00;−0,15\n",
        f"end,spot\n{ELEVEN},0.2\n{NOON},-0.15\n",
        workbook({"Prices": pd.DataFrame({"start": [TEN, ELEVEN], "spot": [0.2, -0.15]})}),
        gzip.compress(PRICES.encode()),
    ],
    ids=range(11),
)
def test_prices_however_saved(content):
    result = run(config=SPOT, prices=content)
    assert (result.status, result.err) == (0, "")
    assert alone_of_a() == [900_000, -150_000]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", " the file is empty"),
        ("start,spot\n", " there is no price below the header"),
        ("time,spot\n", "1: its times may be starts or ends"),
        ("start,spot_mwh\n", "1: no column is named after a series of the tariffs: 'spot'"),
        ("start,spot,spot_per_mwh\n", "1: 'spot' and 'spot_per_mwh' are the same series"),
        (f"{PRICES}{NOON},inf", "4: spot is 'inf': not a number"),
        (f"{PRICES}{NOON},(0.2)", "4: spot is '(0.2)': not a number"),
        (f"{PRICES}{NOON},1e9", "4: spot is '1e9': beyond 100,000 per kWh"),
        (f"{PRICES}{NOON},0,2", "4: 3 fields, but the header has 2"),
        (f"{PRICES}noon,0.2", "4: start is 'noon': not a time"),
        (f"{PRICES}2026-03-02T12:01Z,0.2", "4: start is '2026-03-02T12:01Z': not on a multiple"),
        (f"{PRICES}{TEN},0.3", "4: line 2 has another 'spot' price for the same time"),
        (f"start,end,spot\n{TEN},{NOON},1\n{ELEVEN},{NOON},2", "3: line 2 has another 'spot'"),
        (f"start,end,spot\n{TEN},{TEN},1", f"2: end is '{TEN}': must be later than the start"),
    ],
)
def test_wrong_prices(content, message):
    assert run(config=SPOT, prices=content).refusal.startswith(f"prices.csv:{message}")


def test_prices_that_no_tariff_uses_are_not_silently_ignored():
    assert run(prices=PRICES).refusal.startswith("prices.csv:1: no tariff uses a series")


def test_a_series_that_only_a_dated_change_names_is_read():
    change = f'[[changes]]\nfrom = "{ELEVEN}"\ntariff.import_price = {{ series = "spot" }}'
    assert run(config=CONFIG + change, prices=PRICES).status == 0
    assert alone_of_a() == [600_000, -450_000]


def test_billing_stops_at_a_missing_price_and_goes_on_when_it_comes():
    result = run(config=SPOT, prices=PRICES.replace("-0.15", ""))
    assert result.status == 2
    assert "community.toml: the series 'spot' has no price for 2026-03-02T11:00" in result.err
    assert alone_of_a() == [900_000]
    assert run(config=SPOT, prices=PRICES).status == 0
    assert alone_of_a() == [900_000, -150_000]


@pytest.mark.parametrize(("column", "factor"), [("eur_per_mwh", 1000), ("Preis ct/kWh", 100)])
def test_the_only_price_column_is_taken_for_the_only_series_with_a_note(column, factor):
    result = run(
        config=SPOT, prices=f"start_utc,{column}\n{TEN},{0.2 * factor}\n{ELEVEN},{-0.15 * factor}\n"
    )
    assert "is taken for the series 'spot'" in result.err
    assert alone_of_a() == [900_000, -150_000]
