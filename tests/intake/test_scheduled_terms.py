"""Terms with `effective_from`, and what is published after them."""

import random

import pytest

from settlement.intake.edits import carried_into, key_changes
from settlement.model.inputs import Configure
from tests.scenario import Pipeline, at, community, hours


def terms(members="a", price=0.2, **sections):
    return community(members, tariff={"import_price": price, "export_price": 0.1}, **sections)


def cents(run, member="a"):
    return (run.bills.query("member == @member").amount_micros // 10_000).tolist()


def reasons(run):
    return [(record["code"], record["reason"]) for record in run.records["rejected"]]


def test_a_member_who_joins_after_terms_were_scheduled_stays_under_them():
    run = Pipeline(terms()).configure(terms(price=0.5), 2).configure(terms(price=0.6), 3)
    run.configure(terms("ab")).read(hours(range(4), a=1000, b=1000))
    assert cents(run, "a") == cents(run, "b") == [20, 20, 50, 60]
    run.restate()
    assert (cents(run, "b"), reasons(run)) == ([20, 20, 50, 60], [])


def test_terms_that_were_brought_forward_do_not_come_back():
    run = Pipeline(terms()).configure(terms(price=0.5), 2).configure(terms(price=0.5))
    run.configure(terms(price=0.4)).read(hours(range(3), a=1000))
    assert (cents(run), reasons(run)) == ([40, 40, 40], [])


def test_a_key_that_both_change_is_named_and_the_scheduled_value_holds():
    run = Pipeline(terms()).configure(terms(price=0.5), 2).configure(terms("ab", 0.3))
    run.read(hours(range(3), a=1000, b=1000))
    [(code, reason)] = reasons(run)
    assert (code, cents(run, "b")) == ("not_applied", [30, 30, 50])
    assert reason.endswith("will override this edit: tariff.import_price: 0.3 becomes 0.5")


def test_an_edit_that_does_not_fit_the_scheduled_terms_is_refused():
    def holder(name):
        return terms(["a", {"id": name, "meters": [{"id": "m"}]}])

    run = Pipeline(terms()).configure(holder("b"), 2).configure(holder("c"))
    run.read(hours(range(2), a=1000) + hours([2], a=1000, m=1000))
    [(code, reason)] = reasons(run)
    assert (code, cents(run, "b"), cents(run, "c")) == ("bad_configuration", [20], [])
    assert "does not fit the terms scheduled for" in reason


@pytest.mark.parametrize(("start", "expected"), [(2, [20, 20, 20, 60]), (None, [20] * 4)])
def test_withdrawn_terms_never_hold_even_in_a_restatement(start, expected):
    run = Pipeline(terms()).configure(terms(price=0.5), 2).configure(terms(price=0.6), 3)
    run.read(hours([0], a=1000))
    run.publish("control", type="unschedule", effective_from=start and at(start))
    run.read(hours(range(1, 4), a=1000)).restate()
    assert (cents(run), reasons(run)) == (expected, [])


def test_terms_in_force_cannot_be_withdrawn():
    run = Pipeline(terms()).configure(terms(price=0.5), 1).read(hours(range(2), a=1000))
    run.publish("control", type="unschedule", effective_from=at(1)).read(hours([2], a=1000))
    assert (cents(run), run.rejections) == ([20, 50, 50], ["bad_configuration"])


def test_a_delivery_says_which_scheduled_terms_it_replaces():
    run = Pipeline(terms()).configure(terms(price=0.5), 2).deliver(hours(range(3), a=1000))
    [(code, reason)] = reasons(run)
    assert (code, cents(run)) == ("not_applied", [20, 20, 20])
    assert "has replaced the terms scheduled for" in reason


def test_an_input_of_format_2_is_not_carried_into_scheduled_terms():
    run = Pipeline(terms()).configure(terms(price=0.5), 2)
    run.send(Configure(community=run.config.id, config=terms("ab"), source="old", version=2))
    run.read(hours(range(3), a=1000, b=1000))
    assert (cents(run, "a"), cents(run, "b")) == ([20, 20, 50], [20, 20])


def test_every_edit_is_either_carried_or_named():
    draw = random.Random(1)

    def some_terms():
        members = [{"id": m, "max_power_kw": draw.choice([5, 6, 7])} for m in "abcd"]
        return terms(members[:1] + draw.sample(members[1:], 2), draw.choice([0.2, 0.3, 0.4]))

    for _ in range(100):
        old, new, scheduled = some_terms(), some_terms(), some_terms()
        merged, overridden = carried_into(scheduled, old, new)
        edited = {change.member for change in key_changes(old, new)}
        undone = {change.member for change in key_changes(new, merged)} & edited
        assert undone == {change.member for change in overridden}
        assert {change.member for change in key_changes(scheduled, merged)} <= edited
