"""Notice rows whose intervals are not the community's.

Row by row they look right. But an hour's energy would be billed as a quarter's, with the other
three quarters estimated on top, or a quarter's energy as the whole hour's.
"""

import numpy as np

from streams.meters.spool import Rows
from streams.meters.table import Chunk

_USUAL_MINUTES = (1, 5, 10, 15, 30, 60)
_ENOUGH_STEPS = 12  # a few corrections may well be an hour apart


def check_spacing(chunk: Chunk, rows: Rows, interval_minutes: int) -> None:
    order = np.lexsort((rows["start_s"], rows["meter"]))
    meter, step_s = rows["meter"][order], np.diff(rows["start_s"][order])
    is_step = (np.diff(meter) == 0) & (step_s > 0)
    later, meter, step_s = order[1:][is_step], meter[1:][is_step], step_s[is_step]
    steps = np.bincount(meter)
    for minutes in _USUAL_MINUTES:
        alike = step_s == 60 * minutes
        count = np.bincount(meter[alike], minlength=len(steps))
        regular = (count >= _ENOUGH_STEPS) & (2 * count > steps)
        if minutes != interval_minutes and regular.any():
            faulty = np.zeros(len(rows), np.bool_)
            faulty[later[alike & regular[meter]]] = True
            cause = (
                f"its rows are {minutes} minutes apart, but the configuration has "
                f"interval_minutes = {interval_minutes}"
            )
            chunk.refuse(faulty, "meter", cause)
