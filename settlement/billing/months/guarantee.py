"""The guarantee that nobody pays more than they would have alone."""

import numpy as np

from settlement.numerics.arrays import Ints
from settlement.numerics.rounding import pro_rata


def guarantee(saving: Ints) -> Ints:
    """Return what the guarantee adds to each member's bill; negative for those topped up.

    Those who saved cover the others' losses, in proportion to their savings. Where the losses are
    the greater, all savings go to them, so that nobody gains while another loses.
    """
    gains, losses = np.maximum(saving, 0), np.maximum(-saving, 0)
    moved = int(min(gains.sum(), losses.sum()))
    return pro_rata(gains, moved) - pro_rata(losses, moved)
