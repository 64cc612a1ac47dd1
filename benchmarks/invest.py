"""`wattpool plan invest` on 197 London loads in 11 buildings, under the paper's conditions.

Usage: python -m benchmarks.invest [OPTION...], where the options go to the command.

The sun and the spot prices are the paper's, for Salzburg in 2019, laid over 2013 hour by hour.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.usage import parser_for

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
CONFIG = """\
id = "london"
timezone = "Europe/London"
currency = "EUR"
interval_minutes = 30

[tariff]
import_price = { series = "spot", markup = 0.1365 }  # the paper's grid tariff and taxes
export_price = 0
"""


def write_case(
    data: Path, folder: Path, homes: int = 197, buildings: int = 11, days: slice = slice(0, 365)
) -> list[str]:
    """Returns the command's arguments. Homes are dealt to the buildings in turn."""
    loads = pd.read_csv(data / "london2013/load_halfhourly.csv.gz", usecols=range(homes + 1))
    sun = pd.read_csv(data / "nested_shapley/original_solar.csv.gz", skiprows=3)["electricity"]
    spot = pd.read_csv(data / "prices/at_2019_hourly.csv.gz")["eur_per_mwh"]
    loads = loads.copy().rename(columns={"stamp": "start"})
    loads["start"] += ":00Z"
    # Salzburg's noon comes an hour before London's.
    sun, spot = (np.roll(hourly.to_numpy()[:8760], 1).repeat(2) for hourly in (sun, spot))
    kept = slice(48 * days.start, 48 * days.stop)
    tables = {
        "readings": loads[kept].melt("start", var_name="meter", value_name="load_kwh").dropna(),
        "sun": loads[["start"]].assign(kwh_per_kw=sun / 2)[kept],
        "spot": loads[["start"]].assign(spot_per_mwh=spot)[kept],
    }
    tables["readings"]["generation_kwh"] = 0
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    members = (
        f'\n[[members]]\nid = "{home}"\nbuilding = "block-{number % buildings + 1:02}"\n'
        for number, home in enumerate(loads.columns[1:])
    )
    (folder / "community.toml").write_text(CONFIG + "".join(members))
    arguments = [folder / "community.toml", folder / "readings.csv"]
    arguments += ["--generation", folder / "sun.csv", "--prices", folder / "spot.csv"]
    return ["plan", "invest", *map(str, arguments), "--json"]


def main() -> None:
    arguments = write_case(DATA, ROOT / ".cache" / "cases" / "london-buildings")
    command = [Path(sys.executable).with_name("wattpool"), *arguments, *sys.argv[1:]]
    began = time.perf_counter()
    done = subprocess.run(command, stdout=subprocess.PIPE)
    seconds = time.perf_counter() - began
    if done.returncode:
        sys.exit(f"refused after {seconds:.1f} s")
    plan = json.loads(done.stdout)
    print(f"{seconds:.1f} s, {plan['coalitions']:,} coalitions, {plan['programmes']:,} on HiGHS")
    print(pd.DataFrame(plan["strategies"]).drop(["install", "bills"]).to_string())
    print("all dwellings:", plan["votes"]["neighbourhood"])
    print(pd.DataFrame(plan["votes"]["buildings"]).T.to_string())
    bills = pd.DataFrame({name: one["bills"] for name, one in plan["strategies"].items()})
    print(
        "dwellings that pay more than under ID:",
        bills.gt(bills["ID"] + 0.015, axis=0).sum()[2:].to_dict(),
    )
    totals = [round(100 * one["total"]) for one in plan["strategies"].values()]
    assert totals == sorted(totals, reverse=True), "BAU ≥ ID ≥ EC-B ≥ EC+"
    assert (100 * bills).round().sum().tolist() == totals, "the bills add up"


if __name__ == "__main__":
    parser_for(__doc__).parse_known_args()
    main()
