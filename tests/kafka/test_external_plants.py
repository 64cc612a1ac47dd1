"""Three plants in three processes, each with books that nobody else may read."""

import json
import sys
from contextlib import closing

import pytest

from harness.installation import Installation
from harness.processes import WATTPOOL, wait_for
from streams.kafka.client.log import open_log
from streams.kafka.client.topics import topic_settings
from tests.kafka.operating import command, publish
from tests.scenario import Pipeline, community, hours

# Figures that no sum or difference would give by chance. Each plant has sun, which hides its load.
BOOKS = {
    "mill": (61.713, 3.317, 137.951, 0.126731, 211.379),
    "dairy": (43.291, 5.903, 293.717, 0.115937, 257.113),
    "school": (28.537, 9.131, 41.473, 0.187319, 97.739),
}
VPP = {"answer_seconds": 10}
DYING = """
import os
from streams.cli.main import main
from streams.kafka.exchange.plant import Agent
answer = Agent.answer
def until_the_second_day(self, question):
    if question.day.day == 3 and question.number == 8:
        os.kill(os.getpid(), 9)
    return answer(self, question)
Agent.answer = until_the_second_day
main()
"""


def books(name):
    load, sun, rating, fuel, limit = BOOKS[name]
    turbine = {"max_kw": rating, "min_kw": 30, "linear_cost": fuel, "start_cost": 9}
    return {
        "load_kw": [load],
        "renewable_kw": [sun],
        "import_limit_kw": limit,
        "turbines": [turbine],
    }


def own_file(folder, name):
    def toml(value):
        return json.dumps(value).replace('":', '" =')

    keys = "".join(f"{key} = {toml(value)}\n" for key, value in books(name).items())
    (folder / f"{name}.toml").write_text(f'community = "elm"\nid = "{name}"\n[plant]\n{keys}')
    return folder / f"{name}.toml"


def alliance(plant_of):
    return community([{"id": name, "plant": plant_of(name)} for name in BOOKS], id="elm", vpp=VPP)


def as_planned(schedule, span):
    def wh(hour):
        return {p["member"]: p["figures"]["planned_wh"][hour % 24] for p in schedule["plants"]}

    return [row for hour in span for row in hours([hour], **wh(hour))]


def batch(rows):
    return {"community": "elm", "readings": [row.model_dump(mode="json") for row in rows]}


def everything_on(kafka):
    places = [place for topic in topic_settings() for place in kafka.topics.places(topic)]
    with open_log(kafka.connection) as log:
        return b"".join(message.value or b"" for place in places for message in log.all_of(place))


def test_they_agree_as_in_one_process_and_outlast_one_that_is_killed(installation, tmp_path):
    kafka, inside = installation, Pipeline(alliance(books))
    inside.read(hours([0], **dict.fromkeys(BOOKS, 0)))
    [expected] = inside.records["schedules"]
    assert any(any(plant["figures"]["shared_in_wh"]) for plant in expected["plants"])

    kafka.create_topics(1)
    kafka.start_worker()
    plants = {
        name: kafka.start_command(
            *("plant", own_file(tmp_path, name), "--out", tmp_path / name, "--tell-curves"),
            launcher=[sys.executable, "-c", DYING] if name == "school" else WATTPOOL,
        )
        for name in BOOKS
    }
    for plant in plants.values():
        wait_for(lambda plant=plant: "waits for" in plant.log, "a plant to listen", [plant])
    config = alliance(lambda _: {"external": True}).model_dump(mode="json", exclude_unset=True)
    publish(kafka, {"community": "elm", "type": "configure", "config": config})
    publish(kafka, batch(as_planned(expected, range(2))))
    [found] = kafka.wait_for_records("schedules", 1)
    assert (found["faults"], found["gap_micros"]) == ([], expected["gap_micros"])
    for ours, theirs in zip(found["plants"], expected["plants"], strict=True):
        for name, figures in theirs["figures"].items():
            if name in ("alone_more_micros", "saving_micros"):  # a plant tells only the day's
                assert sum(ours["figures"][name]) == pytest.approx(sum(figures), abs=24)
            else:
                assert ours["figures"][name] == pytest.approx(figures, abs=name == "alone_more_wh")
        file = tmp_path / ours["member"] / "2026-03-02.json"
        wait_for(lambda file=file: json.loads(file.read_text())["talk"], "the agreed schedule")
        turbines_wh = [plan["turbines_wh"][0] for *_, plan in theirs["setpoints"]]
        [kwh] = json.loads(file.read_text())["kwh"]["turbines"]
        assert [1000 * made for made in kwh] == pytest.approx(turbines_wh, abs=1)

    publish(kafka, batch(as_planned(expected, range(2, 26))))
    _, second = kafka.wait_for_records("schedules", 2)
    assert not plants["school"].alive
    assert second["faults"] == [
        "leaves a plant to trade with the grid: 'school' did not answer in time"
    ]
    bills = {bill["member"]: bill for bill in kafka.wait_for_records("billing", 3 * 26)[-3:]}
    assert bills["mill"]["shared_in_wh"] == bills["dairy"]["shared_out_wh"] > 0
    assert bills["school"]["amount_micros"] == bills["school"]["grid_micros"] > 0
    alone = json.loads((tmp_path / "school/2026-03-03.json").read_text())
    assert not any(alone["kwh"]["traded"])

    # Their meters show the load less the sun, as they would without wattpool.
    seen = everything_on(kafka)
    assert b'"offer"' in seen
    for secret in (figure for figures in BOOKS.values() for figure in figures):
        assert not any(f"{a}{secret}{b}".encode() in seen for a in "[,:" for b in "],}")
    assert not any(key.encode() in seen for key in ("linear_cost", "start_cost", "max_kw"))

    # The log is enough to check the bills and to make them again.
    for plant in plants.values():
        plant.kill()
    assert command(kafka, "verify", f"kafka:{kafka.prefix}").out.startswith("78 billing records")
    old = kafka.records("billing")
    kafka.workers[0].kill()
    assert command(kafka, "rebuild", f"new-{kafka.prefix}").status == 0
    with closing(Installation(kafka.connection.bootstrap, f"new-{kafka.prefix}", tmp_path)) as new:
        new.create_topics(1)
        new.start_worker()
        assert new.wait_for_records("billing", len(old)) == old
