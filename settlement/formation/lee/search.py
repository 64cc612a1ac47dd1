"""The loop that all of Lee's stochastic searches share, with his termination scheme."""

from collections.abc import Callable

import numpy as np

from settlement.dispatch.groups import Groups
from settlement.dispatch.market import new_scratch
from settlement.formation.lee.encodings import ENCODINGS
from settlement.formation.lee.strategies import Space, Strategy
from settlement.formation.problem import (
    NOISE_MICROS,
    HourGame,
    Problem,
    ProblemSize,
    SearchResult,
    may_save,
    saving_of,
)
from settlement.formation.searches.partitions import singles
from settlement.numerics.arrays import Floats, Ints, kernel

MAX_BITS = 5_000_000  # in a population


def refusal(shape: ProblemSize) -> str | None:
    bits = shape.search.population * ENCODINGS[shape.search.encoding].length(shape.members)
    if bits <= MAX_BITS:
        return None
    return f"takes at most {MAX_BITS:,} bits a population; {shape.members:,} members need {bits:,}"


def using(strategy: Strategy) -> Callable[[Problem], SearchResult]:
    return lambda problem: SearchResult(search(strategy, singles(len(problem)), problem))


def search(strategy: Strategy, players: Groups, problem: Problem) -> Ints:
    """Return the best coalition label for each player, a group of members that stays together."""
    settings, count = problem.search, len(players.hour)
    encoding, best_label = ENCODINGS[settings.encoding], np.arange(count)
    if count < 2:
        return best_label
    capped = problem.game.max_size < len(players.member)
    probability = settings.initial_probability or encoding.probability(count, capped)
    random = np.random.RandomState(np.random.PCG64(problem.seed))
    populations = strategy(Space(settings, encoding.length(count), probability, random))
    genes, best, repeats = next(populations), 0.0, 0
    earlier = problem.trace[-1] if problem.trace else 0.0  # a hierarchical search's areas so far
    for _ in range(settings.iterations):
        labels = encoding.labels(genes, count)
        fitness = _fitness(labels, players, problem.game)
        repeats += 1
        if fitness.max() > best + NOISE_MICROS:
            best, best_label, repeats = fitness.max(), labels[np.argmax(fitness)], 1
        problem.trace.append(earlier + float(best))
        if repeats >= settings.patience:
            break
        genes = populations.send(fitness)
    return best_label


@kernel
def _fitness(labels: Ints, players: Groups, game: HourGame) -> Floats:
    """Return what each sample saves over its players staying apart.

    A coalition that is not allowed or gains nothing is dissolved, in `labels` too.
    """
    scratch, count = new_scratch(game.inputs.market), labels.shape[1]
    apart, members = np.empty(count), np.empty(len(players.member), np.int64)
    for player in range(count):
        group = players.member[players.starts[player] : players.starts[player + 1]]
        apart[player] = saving_of(group, game, scratch)
    # Linked lists of each label's players, in which `count` is the end. Labels are below 2 × count.
    first, following = np.full(2 * count, count), np.empty(count, np.int64)
    fitness = np.zeros(len(labels))
    for sample in range(len(labels)):
        for player in range(count):
            following[player], first[labels[sample, player]] = first[labels[sample, player]], player
        for label in range(2 * count):
            player, size, gain = first[label], 0, 0.0
            while player < count:
                for entry in range(players.starts[player], players.starts[player + 1]):
                    members[size] = players.member[entry]
                    size += 1
                gain, player = gain - apart[player], following[player]
            if size > 1 and may_save(members[:size], game.as_buyer, game.as_seller):
                gain += saving_of(members[:size], game, scratch)
            fitness[sample] += gain if gain > NOISE_MICROS else 0.0
            player, leader, first[label] = first[label], first[label], count
            while player < count:
                labels[sample, player] = leader if gain > NOISE_MICROS else player
                player = following[player]
    return fitness
