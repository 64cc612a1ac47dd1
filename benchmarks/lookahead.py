"""`lookahead` against the greedy rule and the optimum, in cost and in time."""

import re
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.london import ROOT, case_folder
from benchmarks.usage import parser_for
from settlement.planning.optimum import least_cost
from settlement.warming import warm_up
from streams.inputs.delivery import open_delivery
from streams.services.backends import DeliveryOptions, FolderBackend
from streams.studies.homes import read_homes

SPOT = 'import_price = { series = "spot", markup = 0.10 }\nexport_price = { series = "spot" }\n'


def austrian_prices(folder: Path) -> Path:
    """The day-ahead prices of 2019, hour for hour on the calendar of 2013."""
    published = pd.read_csv(ROOT.parent / "shared/data/prices/at_2019_hourly.csv.gz").iloc[
        :8760, -1
    ]
    hours = pd.date_range("2013-01-01", periods=8760, freq="h", tz="UTC")
    pd.DataFrame({"start": hours, "spot_per_mwh": published}).to_csv(
        folder / "spot.csv", index=False
    )
    print(f"{(published < 0).sum()} of these hours have a negative price")
    return folder / "spot.csv"


def compare(name: str, terms: str, prices: list[Path], folder: Path) -> None:
    config, readings = folder / "community.toml", case_folder(name) / "readings.csv"
    results = []
    for controller in ("online-coalition", "lookahead"):
        config.write_text(f'{terms}\n[dispatch]\ncontroller = "{controller}"\n')
        started = time.perf_counter()
        with open_delivery(config, [readings], [], prices) as delivery:
            backend = FolderBackend(folder / name / controller)
            statements = backend.deliver(delivery, DeliveryOptions()).statements
        cost = sum(statement.energy_micros for statement in statements) / 1e6
        results.append((cost, time.perf_counter() - started))
    with open_delivery(config, [readings], [], prices) as delivery:
        homes = read_homes(delivery).homes
    best = least_cost(homes, np.arange(len(homes.ids)))
    (greedy, greedy_s), (planned, planned_s) = results
    print(
        f"{name}: greedy {greedy:,.0f}, lookahead {planned:,.0f}, optimum {best:,.0f}; "
        f"{(greedy - planned) / (greedy - best):.1%} of the gap, "
        f"in {planned_s:.1f} s, {planned_s / greedy_s:.1f} times as long"
    )


def main() -> None:
    warm_up()
    with TemporaryDirectory() as name:
        folder = Path(name)
        for case in ("fontana", "fontana-tou"):
            compare(case, (case_folder(case) / "community.toml").read_text(), [], folder)
        flat = (case_folder("london") / "community.toml").read_text()
        spot = re.sub(r"import_price.*\nexport_price.*\n", SPOT, flat)
        compare("london", spot, [austrian_prices(folder)], folder)


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    main()
