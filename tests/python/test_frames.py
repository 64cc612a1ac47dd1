"""DataFrames as people have them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import wattpool
from tests.python.pair import CONFIG, readings

UTC = pd.to_datetime(readings()["start"])
LOCAL = UTC.dt.tz_convert("Europe/Vienna").dt.tz_localize(None)
WITH_ATTRS = readings()
WITH_ATTRS.attrs["source"] = object()
SAME = {
    "zoned": readings(start=UTC.dt.tz_convert("America/New_York")),
    "naive": readings(start=LOCAL),
    "nanoseconds": readings(start=UTC.dt.as_unit("ns")),
    "time objects": readings(start=UTC.astype(object)),
    "periods": readings(start=LOCAL.dt.to_period("h")),
    "start as the index": readings(start=UTC).set_index("start"),
    "two levels": readings().set_index(["meter", "start"]),
    "a repeated index": readings().set_axis([0, 0, 1, 1]),
    "backwards": readings()[::-1],
    "categories": readings(start=UTC.dt.tz_convert("Asia/Tokyo")).astype("category"),
    "nullable": readings().convert_dtypes(),
    "arrow": readings(start=UTC).convert_dtypes(dtype_backend="pyarrow"),
    "objects": readings(load_kwh=[3, "0.5", Decimal(3), 0.5]),
    "sparse": readings().astype({"generation_kwh": pd.SparseDtype(float, 0)}),
    "other columns": readings(tags=[{1: 2}] * 4, band=pd.cut([1, 2, 3, 4], 2), phasor=1j),
    "attrs": WITH_ATTRS,
    "two frames": [readings()[:2], readings()[2:]],
}


@pytest.mark.parametrize("kind", SAME)
def test_the_bills_do_not_depend_on_how_the_readings_are_held(kind):
    books = wattpool.settle(CONFIG, SAME[kind])
    assert books.bills["amount_micros"].tolist() == [500_000, -300_000] * 2
    assert books.bills["window_start"].tolist() == UTC.tolist()
    assert set(books.bills["quality"]) == {"actual"}
    assert books.rejected.empty and books.notes == []


def test_the_callers_frame_is_left_alone():
    frame = readings(start=UTC).set_index("start")
    wattpool.settle(CONFIG, frame)
    assert_frame_equal(frame, readings(start=UTC).set_index("start"))


@pytest.mark.parametrize("kind", [int, float, "Int64", "category", object])
def test_a_number_names_a_meter(kind):
    config = CONFIG | {"members": [{"id": "1"}, {"id": "2"}]}
    books = wattpool.settle(config, readings(meter=pd.Series([1, 2.0, 1, 2], dtype=kind)))
    assert books.bills["consumed_wh"].tolist() == [3000, 500] * 2


@pytest.mark.parametrize("kind", ["float32", "Float32", "float64", object])
def test_three_decimals_are_whole_wh(kind):
    load = pd.Series([3.001, 1.234, 0.007, 999.999], dtype=kind)
    bills = wattpool.settle(CONFIG, readings(load_kwh=load)).bills
    assert bills["consumed_wh"].tolist() == [3001, 1234, 7, 999_999]


@pytest.mark.parametrize("kind", [float, "Float64", "category", object])
def test_a_missing_value_is_estimated(kind):
    load = pd.Series([3, 0.5, None, 0.5], dtype=kind)
    bills = wattpool.settle(CONFIG, readings(load_kwh=load)).bills
    assert bills.loc[2, ["consumed_wh", "quality"]].tolist() == [3000, "estimated"]


def test_a_column_without_a_value_is_noted():
    books = wattpool.settle(CONFIG, readings(load_kwh=np.nan))
    assert books.notes == ["readings: load_kwh has no value at all"]


def test_an_option_gives_the_clock_of_naive_times():
    naive = readings(start=UTC.dt.tz_localize(None))
    bills = wattpool.settle(CONFIG, naive, options={"timezone": "UTC"}).bills
    assert bills["window_start"].tolist() == UTC.tolist()


def test_the_repeated_hour_of_autumn_is_two_hours():
    hours = pd.date_range("2026-10-25", periods=5, freq="h", tz="Europe/Vienna")
    rows = [(m, t, n, 0) for n, t in enumerate(hours.tz_localize(None)) for m in "ab"]
    bills = wattpool.settle(CONFIG, pd.DataFrame(rows, columns=readings().columns)).bills[::2]
    assert bills["window_start"].tolist() == hours.tolist()
    assert bills["consumed_wh"].tolist() == [0, 1000, 2000, 3000, 4000]


def test_an_unusable_row_is_listed_and_the_rest_is_settled():
    books = wattpool.settle(CONFIG, readings(meter=["a", "b", "a", "c"]))
    assert books.rejected[["code", "source"]].values.tolist() == [["unknown_meter", "readings:5"]]
    assert len(books.bills) == 4
