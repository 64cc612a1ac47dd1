"""Settle one day under two sharing rules, and compare what each member pays."""

import pandas as pd

import wattpool

hours = pd.date_range("2026-06-15", periods=24, freq="h", tz="Europe/Vienna")
kwh = {"bakery": (3, 0), "flat": (1, 0), "roof": (0, 4)}  # used and made, in every hour
readings = pd.DataFrame(
    [(meter, start, *energy) for start in hours for meter, energy in kwh.items()],
    columns=["meter", "start", "load_kwh", "generation_kwh"],
)
config = {"id": "elm-street", "timezone": "Europe/Vienna", "currency": "EUR"}
config |= {"interval_minutes": 60, "members": [{"id": member} for member in kwh]}
config |= {"tariff": {"import_price": 0.20, "export_price": 0.10}}

amounts = {}
for rule in ("shapley", "egalitarian"):
    books = wattpool.settle(config | {"sharing": {"rule": rule}}, readings)
    amounts[rule] = books.statements.set_index("member")["amount"]
print(pd.DataFrame(amounts).to_string(float_format="%.2f"))
