"""Exactly once, under faults. The long form: WATTPOOL_FAULT_SEED=7 pytest -s FILE"""

import os
import uuid
from contextlib import closing

import pytest

from harness.installation import Installation
from tests.kafka.faults import Fault, assert_exactly_once, run_with_faults, seeded_faults

SEED = os.environ.get("WATTPOOL_FAULT_SEED")


@pytest.fixture
def installation(own_broker, tmp_path):
    prefix = f"test-{uuid.uuid4().hex[:8]}"
    with closing(Installation(own_broker.bootstrap, prefix, tmp_path)) as fresh:
        yield fresh


def assert_eventful(records):
    bills = records["billing"]
    assert {bill["rule"] for bill in bills} == {"egalitarian", "shapley", "equal"}
    assert {bill["quality"] for bill in bills} == {"actual", "estimated"}
    assert any(plan["charge_wh"] for plan in records["setpoints"])
    assert any(len(structure["coalitions"]) > 1 for structure in records["coalitions"])
    assert any(s["adjustment_micros"] for s in records["statements"]), "no final month corrected"
    assert {posting["kind"] for posting in records["postings"]} == {"bank_line", "paid"}
    codes = {"implausible", "off_grid", "unknown_meter", "not_posted"}
    assert {r["code"] for r in records["rejected"]} == codes


def test_faults_leave_exactly_the_records_of_one_process(installation, own_broker):
    seed, sets = (int(SEED), 4) if SEED else (0, 1)
    found, expected = run_with_faults(installation, own_broker, seed, seeded_faults(seed, sets))
    print({topic: len(records) for topic, records in found.items()})
    assert_eventful(expected)
    assert_exactly_once(found, expected)


def test_without_the_transaction_one_kill_bills_twice(installation, own_broker):
    faults = [Fault("kill", "settlement", "outputs sent")]
    found, expected = run_with_faults(installation, own_broker, 0, faults, commits="plain")
    with pytest.raises(AssertionError, match=r"(billing|statements) has \d+ repeated records"):
        assert_exactly_once(found, expected)
