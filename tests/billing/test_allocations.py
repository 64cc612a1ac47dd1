"""What holds under every allocation and rule, on communities that are drawn at random."""

from collections import Counter
from fractions import Fraction
from itertools import permutations
from random import Random

import pytest

from settlement.model.records import StatementRecord
from settlement.sharing.rules import RULES
from streams.ledger.reports.account import accounts_of
from tests.scenario import Pipeline, community, random_community, random_readings, reading

GAME_RULES = [name for name, rule in RULES.items() if not rule.key and name != "price"]
METERS = ["a1", "a2", "b1", "c1", "d1"]
CENT = 10_000


def drawn(seed, allocation=None, rule=None):
    random = Random(seed)
    pick = random.choice
    allocation = allocation or pick(["static", "dynamic", "redistributed", "operator"])
    meters = {name: {"id": name, "participation": pick([1, 1, 0.6])} for name in METERS}
    for name in METERS[:4] if allocation in ("static", "redistributed") else ():
        meters[name]["share"] = pick([0.05, 0.2, 0.25])
    sharing = {"allocation": allocation, "rule": rule or pick(["price", pick(GAME_RULES)])}
    if sharing["rule"] == "price":
        sharing |= {"internal_price": 0.1283, "producer_price": 0.0777}
    sharing["network_rebate"] = pick([0, 0.031])
    members = [{"id": m, "meters": [meters[n] for n in METERS if n[0] == m]} for m in "abcd"]
    members[1] |= {"tariff": "other", "sales_vat_rate": 0.13}
    billing = {"vat_rate": 0.2, "monthly_fee": 31, "meter_fee": pick([0, 62])}
    billing |= {
        "levies": [{"name": "tax", "price": 0.015}],
        "collects": pick(["shared", "everything"]),
    }
    config = community(
        members,
        interval_minutes=pick([15, 60]),
        tariff={"import_price": 0.2113, "export_price": pick([0.08, 0.3]), "sharing_fee": 0.01},
        tariffs={"other": {"import_price": 0.31, "export_price": 0.05, "monthly_fee": 9}},
        sharing=sharing,
        billing=billing,
    )
    rows, per_hour = [], config.clock.intervals_per_hour
    for interval in range(4 * per_hour):
        for name in METERS:
            c, g = (pick([0, 1, random.randrange(9000)]) for _ in range(2))
            stated = {
                "shared_in_wh": random.randint(0, c + 1),
                "shared_out_wh": random.randint(0, g),
            }
            flows = {"import_wh": c, "export_wh": g} | (stated if allocation == "operator" else {})
            rows.append(reading(name, interval / per_hour, **flows))
    return config, rows


def by_the_formula(config, rows):
    """What each meter receives and supplies in all, in fractions, after the statutes' formulas."""
    meters = {meter.id: meter for member in config.members for meter in member.meters}
    received, supplied, key = Counter(), Counter(), config.sharing.allocation
    for first in range(0, len(rows), len(meters)):
        now = {row.meter: row for row in rows[first : first + len(meters)]}
        part = {name: Fraction(str(meter.participation)) for name, meter in meters.items()}
        c = {name: row.import_wh * part[name] for name, row in now.items()}
        g = {name: row.export_wh * part[name] for name, row in now.items()}
        w = {name: Fraction(str(meter.share or 0)) for name, meter in meters.items()}
        export, r = sum(g.values()), dict.fromkeys(meters, 0)
        if key == "dynamic":
            r = {name: c[name] * min(1, export / (sum(c.values()) or 1)) for name in meters}
        elif key == "static":
            r = {name: min(c[name], w[name] * export) for name in meters}
        for _ in meters if key == "redistributed" else ():
            wanting = {name: w[name] for name in meters if r[name] < c[name] and w[name]}
            left = export - sum(r.values())
            for name, share in wanting.items():
                r[name] = min(c[name], r[name] + left * share / sum(wanting.values()))
        s = {name: g[name] * sum(r.values()) / (export or 1) for name in meters}
        if key == "operator":
            r = {name: min(row.shared_in_wh, row.import_wh) for name, row in now.items()}
            s = {name: row.shared_out_wh for name, row in now.items()}
        received.update(r)
        supplied.update(s)
    return received, supplied


def assert_adds_up(stream):
    statements = [StatementRecord(**statement) for statement in stream.statements.values()]
    for s in statements:
        assert s.due_micros == sum(line.micros for line in s.lines)
        assert s.due_micros + s.retailer_micros == s.amount_micros
        bills = stream.bills[stream.bills.member == s.member]
        fees = ("membership_fee", "meter_fee", "levy", "vat")
        for_energy = sum(line.micros for line in s.lines if line.kind not in fees)
        owed = bills.transfer_micros.sum() + bills.fee_micros.sum() + s.guarantee_micros
        if stream.config.billing.collects == "everything":
            assert s.retailer_micros == 0
        else:  # a cent for each line that is rounded
            assert for_energy == pytest.approx(owed, abs=CENT * len(s.lines))
    [account] = accounts_of(statements)
    assert sum(s.due_micros for s in statements) - sum(account.entries.values()) == 0
    return account


@pytest.mark.parametrize("seed", range(40))
def test_the_keys_follow_their_formulas_and_the_money_adds_up(seed):
    config, rows = drawn(seed)
    stream, (received, supplied) = Pipeline(config).deliver(rows), by_the_formula(config, rows)
    bills, intervals = stream.bills, len(rows) // len(METERS)
    assert (bills.shared_in_wh <= bills.consumed_wh).all() and (bills.grid_export_wh >= 0).all()
    for member, own in bills.groupby("member"):
        for exact, billed in ((received, own.shared_in_wh), (supplied, own.shared_out_wh)):
            expected = sum(wh for meter, wh in exact.items() if meter[0] == member)
            assert billed.sum() == pytest.approx(float(expected), abs=intervals)
    account, operator = assert_adds_up(stream), config.sharing.allocation == "operator"
    received_wh, supplied_wh = bills.shared_in_wh.sum(), bills.shared_out_wh.sum()
    assert account.imbalance_wh == received_wh - supplied_wh
    assert operator or received_wh == supplied_wh
    if config.sharing.rule == "price":
        assert account.entries["margin"] == pytest.approx(received_wh * 50.6, abs=5 * CENT)
        assert account.entries["imbalance"] == pytest.approx(
            account.imbalance_wh * 77.7, abs=3 * CENT
        )
    else:
        assert account.entries["margin"] == 0
        assert (account.entries["imbalance"] != 0) == operator
    live = Pipeline(config).read(rows, block=3).flush()
    figures = ["shared_in_wh", "shared_out_wh", "transfer_micros", "amount_micros"]
    assert live.bills[figures].equals(bills[figures])
    assert [s["lines"] for s in live.statements.values()] == [
        s["lines"] for s in stream.statements.values()
    ]


@pytest.mark.parametrize("seed", range(20))
def test_no_meter_receives_more_than_it_imports_in_any_interval(seed):
    config, rows = drawn(seed, rule="price")
    for first in range(0, 3 * len(METERS), len(METERS)):
        now = rows[first : first + len(METERS)]
        statements = Pipeline(config).deliver(now).statements.values()
        lines = (line for statement in statements for line in statement["lines"])
        billed = {(line["kind"], line["meter"]): line["wh"] for line in lines}
        for row in now:
            assert 0 <= billed.get(("received", row.meter), 0) <= row.import_wh
            assert 0 <= billed.get(("supplied", row.meter), 0) <= row.export_wh


@pytest.mark.parametrize("seed", range(12))
def test_within_coalitions_the_community_keeps_only_fees(seed):
    config = random_community(seed, billing={"vat_rate": 0.2, "monthly_fee": 3})
    stream = Pipeline(config).deliver(random_readings(config, seed))
    account = assert_adds_up(stream)
    assert account.entries["margin"] == account.entries["imbalance"] == 0
    for (_, member), statement in stream.statements.items():
        retailer = stream.bills[stream.bills.member == member].grid_micros.sum()
        assert statement["retailer_micros"] == pytest.approx(1.2 * retailer, abs=6 * CENT)


@pytest.mark.parametrize("rule", GAME_RULES)
def test_every_game_rule_divides_the_same_energy_and_saving(rule):
    bills, priced = (
        Pipeline(config).deliver(rows).bills
        for config, rows in (drawn(1, "static", rule), drawn(1, "static", "price"))
    )
    same = ["shared_in_wh", "shared_out_wh", "grid_micros", "alone_micros"]
    assert bills[same].equals(priced[same])
    assert bills.transfer_micros.any()
    assert bills.groupby("window_start").transfer_micros.sum().abs().max() <= 2 * (
        rule == "mid-market"
    )


def test_the_shapley_value_of_an_allocation_is_that_of_every_order():
    flows = {"a": (3000, 500), "b": (1000, 0), "c": (0, 2500), "d": (200, 900), "e": (0, 0)}
    rows = [reading(m, 0, import_wh=c, export_wh=g) for m, (c, g) in flows.items()]
    config = community(flows, sharing={"allocation": "dynamic", "rule": "shapley"})

    def saving(group):
        return 100 * min(sum(flows[m][side] for m in group) for side in (0, 1))

    values, orders = Counter(), list(permutations(flows))
    for order in orders:
        for place, member in enumerate(order):
            values[member] += (saving(order[: place + 1]) - saving(order[:place])) / len(orders)
    bills = Pipeline(config).deliver(rows).bills.set_index("member")
    assert dict(bills.alone_micros - bills.amount_micros) == pytest.approx(dict(values), abs=1)


def test_equal_meters_take_turns_at_the_odd_wh():
    rows = [
        reading(m, hour, wh) for hour in range(24) for m, wh in zip("abp", (9, 9, -3), strict=True)
    ]
    bills = Pipeline(community("abp", sharing={"allocation": "dynamic"})).deliver(rows).bills
    assert bills.groupby("member").shared_in_wh.sum()[["a", "b"]].tolist() == [36, 36]
