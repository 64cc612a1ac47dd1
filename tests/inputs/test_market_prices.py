"""Prices as markets publish them, and the units and currencies of any price file."""

import re
from pathlib import Path

import numpy as np
import pytest

from settlement.model.clock import utc_text
from streams.errors import InputError
from streams.inputs.config_file import read_config
from streams.inputs.hints import Hints
from streams.inputs.price_file import read_prices
from tests.cli.driver import CONFIG, READINGS, export, run, wattpool, write
from tests.inputs.messages import TEN, a44, awattar, entsoe_table, nord_pool
from tests.shared_data import shared


def terms(series="spot", currency="EUR"):
    return CONFIG.replace("0.20", f'{{ series = "{series}" }}').replace("EUR", currency)


def read(content, *about):
    config = read_config(Path(write("community.toml", terms(*about))))
    (prices,) = read_prices(Path(write("p", content)), config, Hints(), [])
    return prices


def per_mwh(prices):
    """For each quarter-hour that has a price, in order of time."""
    order = np.argsort(prices.start_s)
    quarters = (prices.end_s - prices.start_s)[order] // 900
    return np.repeat(1000 * prices.price[order], quarters).round(6).tolist()


@pytest.mark.parametrize(
    ("name", "first", "hours", "mean"),
    [
        ("entsoe_a44_mix.xml", "2024-10-05T22", 72, None),
        ("nordpool.json", "2024-11-04T23", 24, 77.382),
        ("awattar.json", "2025-09-30T22", 24, 120.748),
    ],
)
def test_real_downloads_give_their_stated_figures(name, first, hours, mean):
    prices = read(shared(f"data/operators/{name}").read_bytes())
    assert utc_text(prices.start_s.min()) == f"{first}:00:00Z"
    assert len(per_mwh(prices)) == 4 * hours == (prices.end_s.max() - prices.start_s.min()) / 900
    assert mean is None or np.mean(per_mwh(prices)) == pytest.approx(mean, abs=1e-3)


def test_a_download_is_billed():
    assert run(config=terms(), prices=awattar(150)).status == 0
    assert [b["alone_micros"] for b in export("billing") if b["member"] == "a"] == ["450000"] * 2


HOURLY, FINE = (60, 1, {1: 50}), (15, 1, {1: 10, 4: -20})


@pytest.mark.parametrize(
    ("content", "prices"),
    [
        (a44(FINE), [10] * 3 + [-20] * 5),
        (a44(FINE, shape="A01"), [10, -20]),
        (a44(HOURLY, FINE), [10] * 3 + [-20] * 5),
        (a44(FINE, HOURLY, day="2025-03-02"), [50] * 8),
        (a44((15, 2, {1: 10}), HOURLY), [50] * 8),
    ],
    ids=range(5),
)
def test_a44_fills_left_out_points_and_takes_the_main_auction(content, prices):
    assert per_mwh(read(content)) == prices


@pytest.mark.parametrize("labels", [("", ""), (" (CEST)", " (CET)")])
def test_entsoes_table_crosses_the_repeated_hour(labels):
    day = "26/10/2025"
    prices = read(
        entsoe_table(
            (f"{day} 01:00:00 - {day} 02:00:00", 1, 1),
            (f"{day} 01:00:00 - {day} 02:00:00", 2, 9),
            (f"{day} 02:00:00{labels[0]} - {day} 02:00:00{labels[1]}", 1, 2),
            (f"{day} 02:00:00{labels[1]} - {day} 03:00:00", 1, 3),
            (f"{day} 03:00:00 - {day} 04:00:00", 1, "n/e"),
        )
    )
    assert utc_text(prices.start_s.min()) == "2025-10-25T23:00:00Z"
    assert per_mwh(prices) == [1] * 4 + [2] * 4 + [3] * 4


@pytest.mark.parametrize("separator", ";\t")
def test_entsoes_table_as_a_european_spreadsheet_saves_it(separator):
    text = entsoe_table(("02/03/2026 10:00:00 - 02/03/2026 10:15:00", 1, "-7.25"))
    saved = text.replace('"', "").replace(",", separator).replace(".", ",")
    assert per_mwh(read(saved)) == per_mwh(read(saved.lower())) == [-7.25]
    with pytest.raises(InputError, match="'1,250' is not a number"):
        read(saved.replace("-7,25", "1,250"))


def test_entsoes_older_table():
    text = '"MTU (UTC)","Day-ahead Price [EUR/MWh]","Currency","BZN|FI"\n'
    prices = read(text + '"02.03.2026 10:00 - 02.03.2026 11:00","7.5","EUR"\n', "spot_fi")
    assert (utc_text(prices.start_s[0]), per_mwh(prices)) == (TEN, [7.5] * 4)


def test_the_name_of_the_series_picks_the_area():
    assert per_mwh(read(nord_pool({"SE3": 30, "SE4": 40}), "spot_se4")) == [40] * 8


def table(column, price=50):
    return f"start,{column}\n{TEN},{price}\n"


@pytest.mark.parametrize(
    ("content", "currency"),
    [
        (table("Pris (øre/kWh)"), "DKK"),
        (table("Elpris öre/kWh"), "SEK"),
        (table("Tarif [Rp./kWh]"), "CHF"),
        (table("Unit rate (p/kWh)"), "GBP"),
        (table("price per kWh (euro cents)"), "EUR"),
        (table("spot (c€/kWh)"), "EUR"),
        (table("Cena zł/MWh", 500), "PLN"),
        (table("Strompreis Wien EUR/MWh", 500), "EUR"),
        (table("spot,unit,currency", "500,NOK/MWh,NOK"), "NOK"),
        ("Prices in øre/kWh\n\n" + table("spot"), "NOK"),
    ],
)
def test_small_units_are_read(content, currency):
    assert read(content, "spot", currency).price.tolist() == [0.5]


@pytest.mark.parametrize(
    ("content", "about", "cause"),
    [
        (table("Price EUR/MWh"), ("spot", "SEK"), "in EUR, but the community's currency is SEK"),
        (table("Pris (øre/kWh)"), (), "in DKK or NOK, but the community's currency is EUR"),
        (table("spot,currency", "1,GBP"), (), "in GBP, but the community's currency is EUR"),
        (table("Price (agorot/kWh)"), ("spot", "ILS"), "'agorot'"),
        (table("price per kWh (lipa)"), (), "'lipa'"),
        (table("Price 0.01 EUR/kWh"), (), "'0.01'"),
        (table("mEUR/kWh"), (), "'meur'"),
        (a44(FINE), ("spot", "CHF"), "in EUR, but the community's currency is CHF"),
        (nord_pool({"SE3": 1}, "SEK"), (), "in SEK, but the community's currency is EUR"),
        (awattar(1), ("spot", "CHF"), "in EUR, but the community's currency is CHF"),
        (awattar(1, "Eur/MW"), (), "not per kWh or per MWh"),
        (nord_pool({"SE3": 1, "SE4": 2}), (), "it has prices of 'SE3', 'SE4'"),
        (nord_pool({"SE3": 1}), ("SE4",), "it has prices of 'SE3', and the tariffs use 'SE4'"),
        (a44((60, 1, {3: 1})), (), "past its end"),
        (a44(HOURLY, (60, 1, {1: 51})), (), "another 'spot' price for the same time"),
        (a44(FINE).replace("A44", "A25"), (), "prices are in A44"),
    ],
    ids=range(16),
)
def test_doubtful_prices_are_refused(content, about, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read(content, *about)


def day_of(column, *prices):
    rows = (f"2026-03-02T{hour:02}:00Z,{prices[hour % len(prices)]}\n" for hour in range(24))
    return f"start,{column}\n{''.join(rows)}"


@pytest.mark.parametrize(
    ("column", "per_kwh"), [("spot_per_mwh", 0.05), ("spot_per_kwh", 50), ("spot (ct/kWh)", 0.5)]
)
def test_a_price_without_a_unit_is_doubted_if_it_is_too_dear_for_a_kwh(column, per_kwh):
    with pytest.raises(InputError, match="'spot' states no unit, and 50 EUR is much for a kWh"):
        read(day_of("spot", 50))
    assert set(read(day_of(column, 50)).price) == {per_kwh}


def test_a_spike_or_a_small_currency_is_no_doubt():
    assert read(day_of("spot", 0.1, 0.1, 4)).price.max() == 4
    assert read(day_of("spot", 50), "spot", "HUF").price.max() == 50


def test_an_option_that_a_price_file_cannot_heed_is_refused():
    files = write("c.toml", terms()), write("r.csv", READINGS)
    command = "run", *files, "--prices", write("p.csv", day_of("spot", 1)), "--out", "out"
    assert "_per_mwh" in wattpool(*command, "--unit", "p.csv=MWh").refusal
    assert wattpool(*command, "--unit", "*.csv=kWh", "--timezone", "p.csv=UTC").status == 0
