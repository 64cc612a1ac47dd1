"""What fitted static shares gain over equal ones in london's second half-year."""

import time

import numpy as np

from benchmarks.london import half_hours
from benchmarks.usage import parser_for
from streams.studies.variant_study import held_out_trial

_FIRST_HALF = 181 * 48


def main(arguments: list[str] | None = None) -> None:
    parser_for(__doc__, "python -m benchmarks.static_shares").parse_args(arguments)
    load_wh, generation_wh = half_hours()
    net_wh = (load_wh - generation_wh).astype(np.float64)
    flows = np.stack([net_wh.clip(0), (-net_wh).clip(0)])
    began = time.process_time()
    trial = held_out_trial({"first": flows[:, :_FIRST_HALF], "second": flows[:, _FIRST_HALF:]})
    print(f"{time.process_time() - began:.1f} CPU-seconds")
    print(f"exported: {flows[1, _FIRST_HALF:].sum() / 1000:,.0f} kWh")
    shared = {"equal": trial.equal_wh, "fitted": trial.fitted_wh, "dynamic": trial.dynamic_wh}
    for name, wh in shared.items():
        print(f"{name}: {wh / 1000:,.0f} kWh shared, {wh / trial.equal_wh - 1:+.1%}")


if __name__ == "__main__":
    main()
