"""The stored pages of supplied forecasts, one for each window that has any."""

import numpy as np

from settlement.intake.pages import read_page
from settlement.intake.state import Context
from settlement.numerics.arrays import Ints

# A page is [slot, meter, IN | OUT, VALUE | ISSUED]. ISSUED is 0 for none.
VALUE, ISSUED = 0, 1


def supplied_key(window: int) -> str:
    return f"forecasts/{window}"


def supplied_page(window: int, context: Context) -> Ints:
    page = np.zeros((context.slots, len(context.setup.meters), 2, 2), np.int64)
    read_page(context.store, supplied_key(window), page)
    return page
