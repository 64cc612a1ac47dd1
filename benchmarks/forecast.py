"""What stable pairs save under each forecast, against a perfect one.

python -m benchmarks.forecast
"""

import tomllib

import numpy as np
import pandas as pd

import wattpool
from benchmarks.london import case_folder, readings_frame
from benchmarks.usage import parser_for
from settlement.model.config import Community
from settlement.numerics.arrays import Ints

MOST_HOMES = 60


def pairs_saving(
    config: Community, need: pd.DataFrame, forecast: Ints | None
) -> tuple[float, float]:
    """In currency units, and the mean error of a member's hour in kWh."""

    starts = pd.to_datetime(need.index, utc=True)

    def rows(need_wh: Ints) -> pd.DataFrame:
        return readings_frame(starts, list(need.columns), need_wh.clip(0), (-need_wh).clip(0))

    issued_at = starts[0] - pd.Timedelta(days=1)
    forecasts = () if forecast is None else rows(forecast).assign(issued_at=issued_at)
    bills = wattpool.settle(config, rows(need.to_numpy()), forecasts=forecasts).bills
    saving = (bills.alone_micros - bills.amount_micros).sum()
    errors = bills.forecast_wh - bills.consumed_wh + bills.produced_wh
    return saving / 1e6, errors.abs().mean() / 1000


def main() -> None:
    print(
        "| Case | Forecast | Saving | Of perfect | Error, kWh |\n| --- | --- | ---: | ---: | ---: |"
    )
    for name in ("fontana", "london"):
        terms = tomllib.loads((case_folder(name) / "community.toml").read_text())
        terms |= {
            "members": terms["members"][:MOST_HOMES],
            "formation": {"method": "stable", "max_size": 2},
        }
        config, rows = Community(**terms), pd.read_csv(case_folder(name) / "readings.csv")
        rows["need"] = ((rows.load_kwh - rows.generation_kwh) * 1000).round()
        need = rows.pivot(index="start", columns="meter", values="need").ffill().bfill()
        need = need[[member.id for member in config.members]].astype(np.int64)
        intervals, perfect = config.clock.intervals_per_hour, None
        for label, back in (
            ("perfect", 0),
            ("built in", None),
            ("last hour", 1),
            ("yesterday", 24),
        ):
            forecast = (
                None if back is None else need.shift(back * intervals, fill_value=0).to_numpy()
            )
            saving, error = pairs_saving(config, need, forecast)
            perfect = perfect or saving
            print(
                f"| {name} | {label} | {saving:,.2f} | {saving / perfect:.1%} | {error:.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    main()
