import pytest

from settlement.model.inputs import Readings
from settlement.model.store import MemoryStore
from settlement.pipeline import STAGES, process
from tests.scenario import Pipeline, community, hours, reading, settled


@pytest.mark.parametrize(
    ("bad", "code"),
    [
        (reading("stranger", 1, 100), "unknown_meter"),
        (reading("a", 1.25, 100), "off_grid"),
        (reading("a", 1, import_wh=-1), "implausible"),
        (reading("a", 1, 10**15), "implausible"),
        (reading("a", "1970-01-01T00:00Z", 100), "implausible"),
        (reading("a", "2062-03-02T01:00Z", 100), "far_future"),
        (reading("a", "9999-12-31T00:00Z", 100), "far_future"),
        (reading("a", -5, 100), "before_start"),
    ],
)
def test_an_unusable_reading_is_rejected_with_its_source_and_changes_nothing(bad, code):
    good = hours(range(3), a=100, b=-50)
    run = settled(community(), [*good[:2], bad, *good[2:]])
    [record] = run.records.pop("rejected")
    assert (record["code"], record["source"], record["meter"]) == (code, "test:2", bad.meter)
    assert run.records == settled(community(), good).records


def test_a_reading_for_an_unknown_community_is_rejected():
    event = Readings.of("nowhere", hours([0], a=1), [("test", 7)])
    [output] = process(event, {stage: MemoryStore() for stage in STAGES})
    assert [(r["code"], r["source"]) for r in output.records()] == [("unknown_community", "test:7")]


def test_a_forecast_issued_within_its_hour_is_rejected():
    assert Pipeline(community()).forecast(5, issued=5, a=100).rejections == ["too_late"]
