"""Group members into classes (Cremers et al., 2023, section 5 and appendix D).

Loads are [member, interval]. Classes are numbered by their first member, and there are fewer than
asked for if so many cannot be told apart.
"""

from contextlib import suppress

import numpy as np
from scipy.cluster.vq import ClusterError, kmeans2, vq

from settlement.model.clock import DAY_S, Clock, local_seconds
from settlement.numerics.arrays import Bools, Floats, Ints

_STARTS, _ROUNDS = 10, 50


def by_use(load_wh: Floats, count: int) -> Ints:
    return _k_means(load_wh.mean(axis=1, keepdims=True), count)


def by_shape(load_wh: Floats, count: int, intervals: Ints, clock: Clock) -> Ints:
    """Cluster loads by their average winter working day, each load scaled to unit length."""
    local_s = local_seconds(clock.zone, clock.interval_start(intervals))
    time_of_day, typical = local_s % DAY_S, _winter_working_days(local_s)
    if len(np.unique(time_of_day[typical])) < len(np.unique(time_of_day)):
        typical[:] = True
    times = (typical & (time_of_day == time) for time in np.unique(time_of_day))
    day = np.column_stack([load_wh[:, chosen].mean(axis=1) for chosen in times])
    length = np.linalg.norm(load_wh, axis=1, keepdims=True)
    return _k_means(day / np.where(length > 0, length, 1), count)


def mean_loads(load_wh: Floats, classes: Ints) -> Floats:
    """Return each class's mean load as [class, interval], which preserves the members' total."""
    return np.stack([load_wh[classes == kind].mean(axis=0) for kind in range(classes.max() + 1)])


def _winter_working_days(local_s: Ints) -> Bools:
    """Mark Mondays to Thursdays from 1 November to 21 December and 7 January to February's end."""
    days = (local_s // DAY_S).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    date = 100 * (months.astype(np.int64) % 12 + 1) + (days - months).astype(np.int64) + 1
    winter = ((date >= 1101) & (date <= 1221)) | ((date >= 107) & (date <= 229))
    chosen: Bools = winter & np.is_busday(days, weekmask="Mon Tue Wed Thu")
    return chosen


def _k_means(features: Floats, count: int) -> Ints:
    """Cluster by k-means, and return the labels of the best of several seeded starts."""
    # Loads of one shape differ by rounding after scaling, and must not count as different.
    features = (features / (float(np.abs(features).max()) or 1.0)).round(6)
    distinct, labels = np.unique(features, axis=0, return_inverse=True)
    if len(distinct) > count:
        fits = [_fit(features, distinct, count, seed) for seed in range(_STARTS)]
        labels = min(fits, key=lambda fit: fit[0])[1]
    _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
    return np.unique(first[labels], return_inverse=True)[1].astype(np.int64)


def _fit(features: Floats, distinct: Floats, count: int, seed: int) -> tuple[float, Ints]:
    """Run k-means from a k-means++ start, and return the squared error and the labels."""
    random = np.random.RandomState(seed)
    chosen, squares = [random.randint(len(distinct))], np.full(len(distinct), np.inf)
    while len(chosen) < count:
        squares = np.minimum(squares, ((distinct - distinct[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(random.choice(len(distinct), p=squares / squares.sum()))
    centres = distinct[chosen]
    with suppress(ClusterError):  # if a class runs empty, keep the start, which has no empty one
        centres, _ = kmeans2(features, centres, _ROUNDS, minit="matrix", missing="raise")
    labels, distances = vq(features, centres)
    return float((distances**2).sum()), labels.astype(np.int64)
