import pytest

from tests.scenario import Pipeline, community, hours, reading, settled
from wattpool import Stream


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
@pytest.mark.parametrize(
    ("sent", "source"),
    [({}, "readings/0:0"), ({"block": 1}, "readings/0:2"), ({"separate": True}, "test:2")],
    ids=["one batch", "a batch each", "joined by a worker"],
)
def test_an_unusable_reading_is_rejected_with_its_source_and_changes_nothing(
    bad, code, sent, source
):
    good = hours(range(3), a=100, b=-50)
    run = Pipeline(community()).read([*good[:2], bad, *good[2:]], **sent).flush()
    [record] = run.records.pop("rejected")
    assert (record["code"], record["source"], record["meter"]) == (code, source, bad.meter)
    assert run.records == settled(community(), good).records


def test_a_reading_for_an_unknown_community_is_rejected():
    message = {"community": "nowhere", **reading("a", 0, 1).model_dump()}
    [(topic, record)] = Stream(community()).send("readings", message)
    assert (topic, record["code"], record["source"]) == (
        "rejected",
        "unknown_community",
        "readings/0:0",
    )


def test_a_forecast_issued_within_its_hour_is_rejected():
    assert Pipeline(community()).forecast(5, issued=5, a=100).rejections == ["too_late"]
