"""A benchmark's result beside its yardstick, and a Markdown table of such results."""

from typing import NamedTuple


class Row(NamedTuple):
    what: str
    measured: str
    against: str
    ratio: float
    target: str = ""
    met: bool | None = None


VERDICTS = {True: "yes", False: "no", None: ""}


def print_table(rows: list[Row]) -> None:
    print("| What | Measured | Against | Ratio | Target | Met |")
    print("| --- | --- | --- | --- | --- | --- |")
    for what, measured, against, ratio, target, met in rows:
        print(f"| {what} | {measured} | {against} | {ratio:.2f} | {target} | {VERDICTS[met]} |")
