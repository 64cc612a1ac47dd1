"""Lee's two encodings of a coalition structure as bits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from settlement.numerics.arrays import Bools, Ints, kernel


@dataclass(frozen=True)
class Encoding:
    length: Callable[[int], int]
    labels: Callable[[Bools, int], Ints]  # from [sample, bit] to [sample, player]
    probability: Callable[[int, bool], float]  # initial chance of a 1, by players and size cap


def _id_bits(players: int) -> int:
    return max(players - 1, 1).bit_length()


@kernel
def by_set_id(genes: Bools, players: int) -> Ints:
    """Decode labels from genes in which a player's bits number its coalition (section 5.3)."""
    labels, width = np.zeros((len(genes), players), np.int64), genes.shape[1] // players
    for sample in range(len(genes)):
        for player in range(players):
            for bit in range(player * width, (player + 1) * width):
                labels[sample, player] = 2 * labels[sample, player] + genes[sample, bit]
    return labels


@kernel
def by_connection(genes: Bools, players: int) -> Ints:
    """Decode labels from genes with one bit for each connected pair (section 4.2.2)."""
    labels = np.empty((len(genes), players), np.int64)
    for sample in range(len(genes)):
        label, bit = labels[sample], 0
        for player in range(players):
            label[player] = player
        for one in range(players):
            for other in range(one + 1, players):
                if genes[sample, bit] and label[one] != label[other]:
                    kept, dropped = min(label[one], label[other]), max(label[one], label[other])
                    for player in range(dropped, players):
                        if label[player] == dropped:
                            label[player] = kept
                bit += 1
    return labels


ENCODINGS = {
    # Lee's 0.1 makes a few large coalitions, which a size cap would dissolve.
    "set-id": Encoding(lambda n: n * _id_bits(n), by_set_id, lambda _, cap: 0.5 if cap else 0.1),
    "connection": Encoding(lambda n: n * (n - 1) // 2, by_connection, lambda n, _: 1 / n),
}
