"""The Shapley value: each player's marginal cost, averaged over every order of joining."""

import numpy as np

from settlement.sharing.classes import by_classes, coalition_count
from settlement.sharing.convolution import netted_wh, work
from settlement.sharing.games import Game, Split
from settlement.sharing.regression import by_regression

MAX_PLAYERS = 1000
SAMPLES, SAMPLES_PER_PLAYER = 4096, 8
ENUMERATED = 2**16  # up to this many coalitions are enumerated rather than sampled
_ENUMERATED_FIRST = 2**8
_MAX_CONVOLUTION_WORK = 4e10


def shapley(game: Game) -> Split:
    """Compute the Shapley value: exactly where that is affordable, and else by regression."""
    count, netting = coalition_count(game), game.netting
    nets = netting and len(netting.margin) and count > _ENUMERATED_FIRST
    if netting and nets and sum(map(work, netting.need_wh)) < _MAX_CONVOLUTION_WORK:
        savings = [margin * netted_wh(need) for need, margin in zip(*netting, strict=True)]
        shares = game.solo - np.sum(savings, axis=0)
        # The total is the coalition's cash, which has been rounded to a micro.
        return Split(shares + (game.total - shares.sum()) / len(game), "convolution")
    samples = max(game.samples or SAMPLES, SAMPLES_PER_PLAYER * len(game))
    if count <= max(ENUMERATED, samples):
        return Split(by_classes(game), "enumeration" if count == 2 ** len(game) else "classes")
    return by_regression(game, samples)
