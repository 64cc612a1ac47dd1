"""The stored pages of supplied forecasts, one for each hour that has any."""

import numpy as np

from settlement.intake.pages import read_page
from settlement.intake.state import IntakeContext
from settlement.model.store import PeriodKeys
from settlement.numerics.arrays import Ints

# A page is [interval, meter, IN | OUT, VALUE | ISSUED]. ISSUED is 0 for none.
VALUE, ISSUED = 0, 1
SUPPLIED_PAGES = PeriodKeys("forecasts")


def supplied_page(hour: int, context: IntakeContext) -> Ints:
    page = np.zeros((context.per_hour, len(context.setup.meters), 2, 2), np.int64)
    read_page(context.store, SUPPLIED_PAGES.at(hour), page)
    return page
