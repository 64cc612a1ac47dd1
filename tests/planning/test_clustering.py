import numpy as np

from settlement.model.clock import Clock
from settlement.planning.clustering import by_shape, by_use, mean_loads

CLOCK = Clock("UTC", 60)
HOURS = np.arange("2026-01-01T00", "2027-01-01T00", dtype="datetime64[h]")
INTERVALS = HOURS.astype(np.int64)
MORNING, EVENING = (1.0 + 5 * (hour == INTERVALS % 24) for hour in (7, 19))


def test_use_separates_small_from_large():
    load_wh = np.outer([9, 1, 1.2, 10, 0.8, 30], MORNING)
    assert by_use(load_wh, 3).tolist() == [0, 1, 1, 0, 1, 2]


def test_shape_ignores_size():
    load_wh = np.stack([MORNING, 9 * EVENING, 7 * MORNING + 1, EVENING + 0.1])
    assert by_shape(load_wh, 2, INTERVALS, CLOCK).tolist() == [0, 1, 0, 1]


def test_only_winter_working_days_decide_the_shape():
    days = HOURS.astype("datetime64[D]")
    winter = (days < np.datetime64("2026-03-01")) | (days >= np.datetime64("2026-11-01"))
    working = winter & np.is_busday(days, weekmask="1111000")
    load_wh = np.stack([MORNING, EVENING, np.where(working, MORNING, EVENING)])
    assert by_shape(load_wh, 2, INTERVALS, CLOCK).tolist() == [0, 1, 0]


def test_without_a_winter_every_day_counts():
    summer = slice(4000, 4200)
    load_wh = np.stack([MORNING, EVENING, 2 * EVENING + 1])[:, summer]
    assert by_shape(load_wh, 2, INTERVALS[summer], CLOCK).tolist() == [0, 1, 1]


def test_members_who_cannot_be_told_apart_stay_together():
    load_wh = np.outer([1, 3, 0, 7], MORNING)
    assert by_shape(load_wh, 4, INTERVALS, CLOCK).tolist() == [0, 0, 1, 0]
    assert by_use(np.zeros((3, 5)), 2).tolist() == [0, 0, 0]


def test_classes_are_repeatable_and_keep_the_communitys_load():
    load_wh = np.random.RandomState(0).uniform(size=(60, 48))
    classes = by_shape(load_wh, 7, INTERVALS[:48], CLOCK)
    assert classes.tolist() == by_shape(load_wh, 7, INTERVALS[:48], CLOCK).tolist()
    assert classes.max() == 6
    assert np.allclose(np.bincount(classes) @ mean_loads(load_wh, classes), load_wh.sum(axis=0))
