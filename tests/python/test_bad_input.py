"""Bad input raises `InputError`, with the command line's message."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import wattpool
from streams.errors import with_flags
from tests.cli import driver
from tests.python.pair import CONFIG, readings

READING = {"meter": "a", "start": "2026-03-02T10:00:00Z", "export_wh": 0}


def refusal(function, *arguments, **options):
    with pytest.raises(wattpool.InputError) as caught:
        function(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize("enter", [wattpool.Stream, lambda c: wattpool.settle(c, readings())])
@pytest.mark.parametrize("edit", [("Vienna", "Viena"), ("import_price", "import"), ('"b"', '"a"')])
def test_a_bad_configuration(enter, edit):
    text = driver.CONFIG.replace(*edit)
    message = driver.run(config=text).refusal
    assert refusal(enter, "community.toml") == message
    assert refusal(enter, tomllib.loads(text)) == f"config: {message.partition(': ')[2]}"


@pytest.mark.parametrize(
    "frame",
    [
        readings(load_kwh=[3, 0.5, "much", 0.5]),
        readings(load_kwh=[3, -0.5, 3, 0.5]),
        readings(load_kwh=np.inf),
        readings(load_kwh=True),
        readings(load_kwh=pd.Timedelta(1, "us")),
        readings(start="noon"),
        readings(meter=["a", None, "a", "b"]),
        readings(meter=["c", "d", "c", "d"]),
        readings().drop(columns="start"),
        readings().rename(columns={"load_kwh": "laod_kwh"}),
        readings()[:0],
    ],
)
def test_a_bad_table(frame):
    message = driver.run(frame.to_csv(index=False)).refusal
    assert with_flags(refusal(wattpool.settle, CONFIG, "readings.csv")) == message
    in_memory = with_flags(refusal(wattpool.settle, CONFIG, frame))
    assert in_memory == message.replace("readings.csv", "readings")


def test_a_missing_file():
    message = driver.wattpool("run", driver.write("c.toml", driver.CONFIG), "no.csv", "--out", "o")
    assert refusal(wattpool.settle, "c.toml", "no.csv") == message.refusal


def test_a_missing_price():
    config = driver.CONFIG.replace("0.20", '{ series = "spot" }')
    prices = "start,end,spot_per_mwh\n2026-03-02T10:00:00Z,2026-03-02T11:00:00Z,200\n"
    result = driver.run(config=config, prices=prices)
    message = refusal(
        wattpool.settle, "community.toml", readings(), prices=pd.read_csv("prices.csv")
    )
    assert "billing stops there" in message
    assert result.status == 2 and result.err.endswith(f"error: {with_flags(message)}\n")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"config": 7}, "config: give a path or a dict, not int"),
        ({"readings": None}, "readings: give a path or a DataFrame, not NoneType"),
        ({"readings": readings()["meter"]}, "readings: give a path or a DataFrame, not Series"),
        ({"readings": readings().values}, "readings: give a path or a DataFrame, not ndarray"),
        ({"readings": readings().groupby("meter")}, "readings: give a path or a DataFrame, not"),
        ({"readings": [READING]}, "readings[0]: give a path or a DataFrame, not dict"),
        ({"readings": []}, "readings: give at least one"),
        ({"readings": pd.DataFrame()}, "readings: the DataFrame has no columns"),
        ({"readings": readings()[["meter", "meter"]]}, "readings:1: the column 'meter' appears"),
        ({"prices": 0.2}, "prices: give a path or a DataFrame, not float"),
        ({"options": "UTC"}, "options: give a dict, not str"),
        ({"options": {"timezon": "UTC"}}, "options: 'timezon'"),
        ({"options": {"unit": "J"}}, "the option `unit` is 'J'"),
    ],
)
def test_a_wrong_argument(given, message):
    arguments = {"config": CONFIG, "readings": readings()} | given
    assert refusal(wattpool.settle, **arguments).startswith(message)


@pytest.mark.parametrize(
    ("topic", "message", "cause"),
    [
        ("billing", READING, "topic: 'billing' is unknown"),
        (READING, "readings", "topic: "),
        ("readings", "{}", "a message is a dict, not str"),
        ("readings", READING | {"import_wh": object()}, "cannot be written as JSON"),
        ("readings", READING | {"import_wh": np.inf}, "infinity"),
        ("readings", {"readings": [READING | {"import_wh": np.float32("inf")}]}, "infinity"),
    ],
)
def test_what_could_not_be_published(topic, message, cause):
    assert cause in refusal(wattpool.Stream(CONFIG).send, topic, message)


def test_an_unusable_message_is_a_rejected_record():
    [(topic, record)] = wattpool.Stream(CONFIG).send("readings", READING | {"import_wh": 2.5})
    assert (topic, record["code"], record["source"]) == ("rejected", "invalid", "readings/0:0")


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA])
def test_a_missing_value_in_a_message_is_no_fault(missing):
    assert wattpool.Stream(CONFIG).send("readings", READING | {"import_wh": missing}) == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((["a"], len, "shaply"), "shapley"),
        ((["a"], len, "mid-market"), "needs the members' energy"),
        (([], len), "at least one player"),
        ((["a", "a"], len), "each only once"),
        ((["a"], lambda _: np.nan), "is nan"),
    ],
)
def test_a_bad_game(arguments, cause):
    assert cause in refusal(wattpool.split_cost, *arguments)
