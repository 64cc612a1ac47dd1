import pandas as pd
import pytest

import wattpool
from tests.scenario import community

TERMS = community("a").model_dump()


@pytest.mark.parametrize(
    "arguments",
    [
        {"players": 3},
        {"players": [["a"]]},
        {"cost": 7},
        {"cost": lambda _: None},
        {"rule": []},
        {"samples": "x"},
    ],
)
def test_a_wrong_type_for_split_cost(arguments):
    with pytest.raises(wattpool.InputError):
        wattpool.split_cost(**{"players": ["a", "b"], "cost": len} | arguments)


def test_a_path_that_no_system_allows():
    with pytest.raises(wattpool.InputError, match="NUL"):
        wattpool.settle(TERMS, "a\0.csv")


def test_a_decimal_comma_in_text_does_not_change_a_typed_number():
    row = {"meter": "a", "start": "2026-03-02T10:00Z", "load_wh": "1,5", "generation_wh": 1.125}
    assert wattpool.settle(TERMS, pd.DataFrame([row])).bills.produced_wh.tolist() == [1]
