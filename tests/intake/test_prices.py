from tests.scenario import Pipeline, community, hours, settled, stamp

SPOT = {"import_price": {"series": "spot", "markup": 0.1}, "export_price": {"series": "spot"}}


def test_a_series_goes_from_hourly_to_quarter_hourly_and_one_hour_has_no_price():
    quarters = [(1 + n / 4, 1.25 + n / 4, price) for n, price in enumerate([0.1, 0.2, 0.3, 0.6])]
    run = Pipeline(community("a", tariff=SPOT)).price("spot", (0, 1, 0.05), *quarters, (3, 4, 0.1))
    run.read(hours(range(4), a=1000)).flush()
    assert run.bills.amount_micros.tolist() == [150_000, 400_000]
    [missing] = run.records["rejected"]
    assert missing["code"] == "missing_price" and stamp(2) in missing["reason"]
    run.price("spot", (2, 3, -0.3))
    assert run.bills.amount_micros.tolist() == [150_000, 400_000, -200_000, 200_000]


def test_an_hour_keeps_the_price_that_it_was_billed_at():
    run = Pipeline(community("a", tariff=SPOT)).price("spot", (0, 2, 0.1)).read(hours([0], a=1000))
    run.price("spot", (0, 2, 0.5)).read(hours([0, 1], a=2000))
    assert run.rejections == ["too_late"]
    assert run.bills.amount_micros.tolist() == [400_000, 1_200_000]


def test_weekday_seasonal_and_overnight_bands():
    bands = [
        {"months": [3], "import_price": 0.3},
        {"months": [4], "import_price": 9},
        {"days": ["sat", "sun"], "import_price": 0.15},
        {"from": "23:00", "to": "01:00", "import_price": 0.05},
    ]
    config = community("a", tariff={"import_price": 0.2, "export_price": 0.1, "bands": bands})
    run = settled(config, hours(range(7 * 24), a=1000))
    prices = [
        run.bill("a", hour)["amount_micros"] for hour in (0, 1, 22, 23, 4 * 24 + 9, 5 * 24 + 9)
    ]
    assert prices == [50_000, 300_000, 300_000, 50_000, 300_000, 150_000]


def test_members_on_different_retail_tariffs_each_keep_their_own():
    green = {"green": {"import_price": 0.4, "export_price": 0.0}}
    config = community(["a", {"id": "b", "tariff": "green"}], tariffs=green)
    run = settled(config, hours([0], a=-1000, b=3000))
    assert run.bills.alone_micros.tolist() == [-100_000, 1_200_000]
    assert run.bills.grid_micros.tolist() == [0, 800_000]
    assert run.bills.amount_micros.tolist() == [-250_000, 1_050_000]


def test_one_price_may_cover_a_month_in_which_the_clocks_go_back():
    october = ("2026-10-01T00:00+02:00", "2026-11-01T00:00+01:00", 0.1)
    run = Pipeline(community("a", tariff=SPOT)).price("spot", october)
    assert run.read(hours(["2026-10-31T23:00+01:00"], a=1000)).bills.amount_micros[0] == 200_000


def test_prices_and_powers_that_could_overflow_stop_the_billing():
    tariff = {"import_price": 100_000, "export_price": 0}
    config = community("a", tariff=tariff, intake={"max_power_kw": 1e6})
    run = settled(config, hours(range(200), a=10**9))
    assert not run.records["billing"] and "too high" in run.records["rejected"][0]["reason"]
