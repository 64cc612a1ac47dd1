"""Write the generated meter files of the tutorial: four members, April to June 2026.

python examples/generate_quarter.py quarter
"""

import math
import random
import sys
from datetime import datetime, timedelta
from pathlib import Path

HEADER = "meter,start,import_kwh,export_kwh\n"
# Each has: kWh a day, the hour of its greatest use, and kW of solar panels.
METERS = {
    "bakery": (40, 8, 0),
    "home-01": (9, 19, 0),
    "home-02": (11, 18, 6),
    "school": (20, 11, 15),
}
MONTHS = {4: "april", 5: "may", 6: "june"}


def readings():
    """Yields a meter, the start of an hour, and the kWh that it needs; a surplus is negative."""
    chance = random.Random(2026).random
    for day in range(91):
        sky = 0.25 + 0.75 * chance()
        for hour in range(24):
            start = datetime(2026, 4, 1) + timedelta(days=day, hours=hour)
            sun = 0.7 * sky * max(0, math.sin(math.pi * (hour - 5.5) / 14)) ** 2
            for meter, (daily_kwh, busiest, panels_kw) in METERS.items():
                shape = 0.5 + 2.3 * math.exp(-(((hour - busiest) / 3) ** 2))
                yield (
                    meter,
                    start,
                    daily_kwh / 24 * shape * (0.7 + 0.6 * chance()) - panels_kw * sun,
                )


def row(meter, start, need_kwh):
    flows = f"{max(0, need_kwh):.3f},{max(0, -need_kwh):.3f}"
    return f"{meter},{start:%Y-%m-%dT%H:%M}+02:00,{flows}\n"


def main(folder):
    files = {}
    for meter, start, need_kwh in readings():
        reported_kwh = need_kwh
        if meter == "bakery" and start.month == 5 and 11 <= start.day <= 17:
            reported_kwh = 2 * need_kwh  # the mistake that the tutorial corrects
            files.setdefault("bakery-corrected.csv", []).append(row(meter, start, need_kwh))
        name = f"downloads/{MONTHS[start.month]}.csv"
        files.setdefault(name, []).append(row(meter, start, reported_kwh))
    (folder / "downloads").mkdir(parents=True, exist_ok=True)
    for name, rows in files.items():
        (folder / name).write_text(HEADER + "".join(rows), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "quarter"))
