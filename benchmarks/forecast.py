"""What stable pairs save under each forecast, against a perfect one.

python -m benchmarks.forecast
"""

import tomllib

import numpy as np
import pandas as pd

from benchmarks.london import case_folder
from settlement.model.blocks import Input
from settlement.model.config import Community
from settlement.model.inputs import BEHIND_METER, HAS_ENERGY, Configure, Flush, Forecasts, Readings
from settlement.model.outputs import Bills
from settlement.model.store import MemoryStore
from settlement.numerics.arrays import Ints
from settlement.pipeline import STAGES, process

MOST_HOMES = 60


def pairs_saving(
    config: Community, need: pd.DataFrame, forecast: Ints | None
) -> tuple[float, float]:
    """In currency units, and the mean error of a member's hour in kWh."""

    def rows(need_wh: Ints) -> dict[str, object]:
        zeros = np.zeros(need_wh.size, np.int64)
        return {
            "community": config.id,
            "meters": list(need.columns),
            "meter": np.tile(np.arange(need.shape[1]), len(need)),
            "start_s": np.repeat(
                [int(pd.Timestamp(t).timestamp()) for t in need.index], need.shape[1]
            ),
            "values": np.column_stack([need_wh.ravel(), -need_wh.ravel(), zeros]).clip(0),
            "flags": zeros + HAS_ENERGY + BEHIND_METER,
            "sources": [""],
            "source": zeros,
            "line": zeros,
        }

    events: list[Input] = [Configure(community=config.id, config=config, source="")]
    if forecast is not None:
        events.append(Forecasts(issued_s=np.ones(forecast.size, np.int64), **rows(forecast)))
    events += [Readings(**rows(need.to_numpy())), Flush(community=config.id, source="")]
    stores = {stage: MemoryStore() for stage in STAGES}
    bills = [o for event in events for o in process(event, stores) if isinstance(o, Bills)]
    saving = sum((b.column("alone_micros") - b.column("amount_micros")).sum() for b in bills)
    errors = [
        b.column("forecast_wh") - b.column("consumed_wh") + b.column("produced_wh") for b in bills
    ]
    return saving / 1e6, np.abs(np.concatenate(errors)).mean() / 1000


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
    main()
