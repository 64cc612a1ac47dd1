"""How each search makes its next population, with Lee's parameters (section 4.3.2).

A strategy yields a population as [sample, bit], and is sent each sample's fitness.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from settlement.model.sections.settings import SearchSettings
from settlement.numerics.arrays import Bools, Floats

RATE, NEGATIVE_RATE, MERIT_RATE = 0.1, 0.075, 0.05
MUTATION, MUTATION_SHIFT = 0.02, 0.05
ACCELERATION, MAX_VELOCITY = 2.0, 6.0


@dataclass(frozen=True)
class Space:
    settings: SearchSettings
    length: int
    probability: float  # the initial chance of a 1
    random: np.random.RandomState

    def draw(self, probability: Floats | float) -> Bools:
        return self.uniform() < probability

    def uniform(self) -> Floats:
        return self.random.random_sample((self.settings.population, self.length))


Populations = Generator[Bools, Floats, None]
Strategy = Callable[[Space], Populations]
_Update = Callable[[Floats, Bools, Floats, SearchSettings], Floats]  # samples come best first


def _learning(space: Space, update: _Update, *, mutates: bool = False) -> Populations:
    probability = np.full(space.length, space.probability)
    while True:
        genes = space.draw(probability)
        fitness = yield genes
        order = np.argsort(-fitness, kind="stable")
        probability = update(probability, genes[order], fitness[order], space.settings)
        if mutates:
            chance = MUTATION if space.settings.mutation is None else space.settings.mutation
            mutated, upward = space.random.random_sample((2, space.length)) < [[chance], [0.5]]
            probability = probability + mutated * MUTATION_SHIFT * (upward - probability)


def towards_best(probability: Floats, genes: Bools, _: Floats, settings: SearchSettings) -> Floats:
    """Move the probabilities towards the best sample, more where the worst differs (eq. 4.4)."""
    rate = (settings.learning_rate or RATE) + NEGATIVE_RATE * (genes[0] != genes[-1])
    moved: Floats = probability + rate * (genes[0] - probability)
    return moved


def towards_top_k(probability: Floats, genes: Bools, _: Floats, settings: SearchSettings) -> Floats:
    """Move the probabilities towards the mean of the best k samples (equation 4.6)."""
    mean = genes[: settings.top_k].mean(axis=0)
    moved: Floats = probability + (settings.learning_rate or RATE) * (mean - probability)
    return moved


def by_merit(
    probability: Floats, genes: Bools, fitness: Floats, settings: SearchSettings
) -> Floats:
    """Move towards the best k samples, weighted by their lead on the worst (eq. 4.9, 4.10)."""
    merit = fitness[: settings.top_k] - fitness[-1]
    if not merit.any():
        return probability
    mean: Floats = (genes[: settings.top_k] * merit[:, None]).sum(axis=0) / merit.sum()
    return probability + (settings.learning_rate or MERIT_RATE) * (mean - probability)


def pbil(space: Space) -> Populations:
    return _learning(space, towards_best, mutates=True)


def top_k_pbil(space: Space) -> Populations:
    return _learning(space, towards_top_k)


def merit_weighted_pbil(space: Space) -> Populations:
    return _learning(space, by_merit)


def swapped_bits(space: Space, pairs: int) -> Bools:
    """Draw the crossover mask as [pair, 1, bit]: uniform, single-point or two-point."""
    if space.settings.crossover == "uniform":
        return space.random.random_sample((pairs, 1, space.length)) < 0.5
    count = 1 if space.settings.crossover == "single-point" else 2
    cuts = space.random.randint(1, max(space.length, 2), (pairs, count, 1))
    swapped: Bools = (np.arange(space.length) >= cuts).sum(axis=1, keepdims=True) == 1
    return swapped


def genetic(space: Space) -> Populations:
    """Run a genetic algorithm: roulette, crossover, mutation, and each family's best two."""
    genes = space.draw(space.probability)
    fitness = yield genes
    pairs = np.arange(space.settings.population // 2)[:, None]
    mutation = 1 / space.length if space.settings.mutation is None else space.settings.mutation
    while True:
        wheel = np.cumsum(fitness - fitness.min() + 1)
        parents = np.searchsorted(wheel, space.random.random_sample((len(pairs), 2)) * wheel[-1])
        crossed = swapped_bits(space, len(pairs))
        children = np.where(crossed, genes[parents], genes[parents[:, ::-1]])
        children ^= space.random.random_sample(children.shape) < mutation
        offspring = (yield children.reshape(-1, space.length)).reshape(-1, 2)
        family = np.hstack([children, genes[parents]])
        merit = np.hstack([offspring, fitness[parents]])
        elite, elite_fitness = genes[np.argmax(fitness)], fitness.max()
        better = np.argsort(-merit, axis=1, kind="stable")[:, :2]
        genes = family[pairs, better].reshape(-1, space.length)
        fitness = merit[pairs, better].ravel()
        worst = np.argmin(fitness)
        genes[worst], fitness[worst] = elite, elite_fitness


def particle_swarm(space: Space) -> Populations:
    """Run binary PSO, in which the sigmoid of a bit's velocity is its chance of being 1."""
    velocity = np.full((space.settings.population, space.length), np.log(space.probability))
    velocity -= np.log(1 - space.probability)
    own_best, own_fitness = np.zeros(velocity.shape), np.full(len(velocity), -np.inf)
    while True:
        genes = space.draw(1 / (1 + np.exp(-velocity)))
        fitness = yield genes
        better = fitness > own_fitness
        own_best[better], own_fitness[better] = genes[better], fitness[better]
        swarm_best = own_best[np.argmax(own_fitness)]
        pull = space.uniform() * (own_best - genes) + space.uniform() * (swarm_best - genes)
        velocity = space.settings.inertia * velocity + ACCELERATION * pull
        velocity = np.clip(velocity, -MAX_VELOCITY, MAX_VELOCITY)
