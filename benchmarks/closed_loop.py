"""What control earns in a closed loop on real homes.

The part `years` compares controllers, intervals and tariffs over whole years. The others run live:
`lateness` with late and dead meters, `schemes` under each allocation and kind of device, and
`rewards` with each owner in turn ignoring its setpoints.
"""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.live_control import PARTS
from benchmarks.london import case_folder
from benchmarks.usage import parser_for
from settlement.planning.inverters import InverterFaults
from streams.inputs.delivery import open_delivery
from streams.studies.closed_loop import FAULTY, OBEYED, outcomes

FAULTS = InverterFaults(lag_minutes=1, power=0.9, drop_out=0.02)
PEAKS = "[tariff]\npeak_price = 4.5\npeak_floor_kw = 2.5\n"


def show(title: str, terms: str, readings: Path, controller: str, *, optimum: bool = False) -> None:
    with TemporaryDirectory() as folder:
        config = Path(folder, "community.toml")
        config.write_text(f'{terms}\n[dispatch]\ncontroller = "{controller}"\n')
        with open_delivery(config, [readings], [], []) as delivery:
            found = outcomes(delivery, FAULTS, with_optimum=optimum, advance=lambda: None)
    costs = ", ".join(f"{name} {micros / 1e6:,.0f}" for name, micros in found.costs.items())
    parts = " and ".join(f"{found.realised(name):.1%}" for name in (OBEYED, FAULTY))
    print(f"{title}, {controller}: {costs}; {parts} of the simulated saving", flush=True)


def by_the_hour(readings: Path, target: Path) -> Path:
    """Hours with a gap are left out."""
    rows = pd.read_csv(readings)
    hours = rows.groupby([rows.start.str[:13] + ":00:00Z", "meter"])[["load_kwh", "generation_kwh"]]
    hours.sum()[hours.size() == 2].round(3).to_csv(target)
    return target


def show_years() -> None:
    for case in ("fontana", "fontana-tou", "london"):
        terms = (case_folder(case) / "community.toml").read_text()
        readings = case_folder(case) / "readings.csv"
        for controller in ("lookahead", "pooled", "online-coalition"):
            show(case, terms, readings, controller)
        if case == "london":
            hourly = terms.replace("interval_minutes = 30", "interval_minutes = 60")
            with TemporaryDirectory() as folder:
                coarse = by_the_hour(readings, Path(folder, "readings.csv"))
                show("london by the hour", hourly, coarse, "lookahead")
        else:
            peaks = terms.replace("[tariff]\n", PEAKS)
            show(f"{case} with a peak charge", peaks, readings, "lookahead", optimum=True)


if __name__ == "__main__":
    parser, names = parser_for(__doc__), [*PARTS, "years"]
    parser.add_argument("parts", nargs="*", default=names, help=f"of {', '.join(names)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(names):
        parser.error(f"no part is called {unknown.pop()!r}")
    with ProcessPoolExecutor() as pool:
        for part in arguments.parts:
            PARTS[part](pool) if part in PARTS else show_years()
