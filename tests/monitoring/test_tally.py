"""Two homes for an hour: at 0.20 in and 0.10 out, each Wh shared saves 100 micros."""

import pytest
from prometheus_client import REGISTRY

from settlement.model.outputs import Bills
from settlement.pipeline import STAGES
from streams.monitoring.tally import PendingMetrics
from tests.scenario import Pipeline, community, hours, reading


@pytest.fixture
def watch(monkeypatch):
    """Puts a tally around each stage. `spoil` may change bills as they leave settlement."""

    def start(spoil=lambda bills: None):
        tallies = {name: PendingMetrics(name) for name in STAGES}

        def spoiled(results):
            for result in results:
                if isinstance(result, Bills):
                    spoil(result)
                yield result

        def watched(name, stage):
            return lambda e, store: tallies[name].watch(e, spoiled(stage(e, store)), store)

        for name, stage in STAGES.items():
            monkeypatch.setitem(STAGES, name, watched(name, stage))
        return tallies.values()

    return start


def samples():
    found = (sample for family in REGISTRY.collect() for sample in family.samples)
    return {(s.name, frozenset(s.labels.items())): s.value for s in found}


def publish(tallies):
    """Returns a function for the rise of a metric, with `minus` taken from `plus`."""
    before = samples()
    for tally in tallies:
        tally.publish()
    rises = {key: value - before.get(key, 0) for key, value in samples().items()}
    return lambda name, **labels: sum(
        -rise if ("sign", "minus") in has else rise
        for (found, has), rise in rises.items()
        if found == f"wattpool_{name}" and has >= labels.items()
    )


def test_nothing_counts_before_it_is_published(watch):
    tallies = watch()
    before = samples()
    Pipeline(community()).read(hours([0], a=250, b=-100))
    ours = {key: value for key, value in samples().items() if key[0].startswith("wattpool_")}
    counts = {key: value for key, value in ours.items() if not key[0].endswith("_created")}
    assert counts == {key: before.get(key, 0) for key in counts}
    assert publish(tallies)("bills_total") == 2


def test_a_correction_takes_back_what_it_replaces_and_currencies_stay_apart(watch):
    tallies = watch()
    Pipeline(community()).read(hours([0], a=250, b=-100)).read([reading("a", 0, 40)])
    Pipeline(community(currency="CHF")).read(hours([0], a=250, b=-70))
    rise = publish(tallies)
    assert rise("saving_micros_total", currency="EUR") == 40 * 100
    assert rise("saving_micros_total", currency="CHF") == 70 * 100
    assert rise("cost_micros_total", currency="EUR", cost="billed") == -60 * 100
    assert rise("energy_wh_total", flow="shared") == 40 + 70
    assert (rise("corrected_hours_total"), rise("bills_total", revision="later")) == (1, 2)


def test_an_hour_billed_in_part_by_a_flush_counts_once(watch):
    tallies = watch()
    pipeline = Pipeline(community(interval_minutes=30))
    pipeline.read(hours([0], a=250, b=-100)).flush().read(hours([0.5], a=250, b=-30))
    rise = publish(tallies)
    assert rise("saving_micros_total", currency="EUR") == 130 * 100
    assert [rise("readings_total", stage=stage) for stage in STAGES] == [4] * 4


@pytest.mark.parametrize(
    ("errors", "check", "unit", "count", "residual"),
    [
        ({"amount_micros": [3, -3, 0, 0]}, "amount", "micros", 2, 6),
        ({"consumed_wh": [0, 0, -5, 0]}, "energy", "wh", 1, 5),
        ({"shared_in_wh": [7, 0, 0, 0], "grid_import_wh": [-7, 0, 0, 0]}, "sharing", "wh", 1, 7),
        # From one hour to the next: zero over the block, but not over either coalition.
        (
            {"transfer_micros": [1, 0, -1, 0], "amount_micros": [1, 0, -1, 0]},
            *("transfers", "micros", 2, 2),
        ),
    ],
)
def test_each_fault_in_the_bills_shows_in_its_own_check(
    watch, errors, check, unit, count, residual
):
    def spoil(bills):
        if len(bills) == 4:  # the first hour comes alone, and the next two together
            for name, error in errors.items():
                bills.column(name)[:] += error

    tallies = watch(spoil)
    Pipeline(community()).read(hours(range(3), a=250, b=-100))
    rise = publish(tallies)
    assert rise("unbalanced_total") == rise("unbalanced_total", check=check) == count
    assert rise(f"balance_residual_{unit}_total", check=check) == residual
