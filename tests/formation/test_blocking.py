"""What is called stable, against the bills that every group would get on its own."""

import csv
import json
from itertools import combinations

import numpy as np
import pytest

from settlement.billing.hours.billable import blank_billable
from settlement.billing.hours.hourly import settle
from settlement.dispatch.battery import no_batteries
from settlement.dispatch.groups import Groups
from settlement.dispatch.positions import inputs_of_positions
from settlement.formation.forming import form
from settlement.formation.searches.backtracking import backtrack
from settlement.formation.searches.blocking import Stability, gains_in
from settlement.formation.stage import revised
from settlement.model.formats import FORMATS
from settlement.model.outputs import Structures
from settlement.model.sections.settings import FormationSettings
from settlement.model.store import MemoryStore
from settlement.model.terms import TermsSchedule
from settlement.sharing import split_cost
from settlement.sharing.rules import RULES
from tests.cli.driver import in_empty_folder, wattpool, write  # noqa: F401
from tests.formation.oracles import BUYS, SELLS, formed, grid_wh, groups_in, netting_cost
from tests.scenario import BATTERY, MONDAY, Pipeline, community, reading
from tests.shared_data import shared

ROUNDING_MICROS = 2  # two bills are compared, and each is rounded
IDS = [f"m{n:02}" for n in range(12)]
HOUR = np.array([int(MONDAY.timestamp()) // 3600])
# Under `general-nash` in threes, every structure of these needs is blocked.
NONE_STABLE = [-500, -600, 100, 300, 500]


def soak(*values):
    return pytest.param(*values, marks=pytest.mark.soak)


def groups_up_to(max_size, members):
    return [g for size in range(1, max_size + 1) for g in combinations(range(members), size)]


def blocking(structure, pays):
    """`pays` has what each group's members would pay."""
    now = {m: own for group in structure for m, own in zip(group, pays[group], strict=True)}
    return [
        group
        for group, costs in pays.items()
        if all(cost < now[m] - ROUNDING_MICROS for m, cost in zip(group, costs, strict=True))
    ]


def terms_under(config):
    return TermsSchedule(config.model_dump_json()).terms(0)


def billed(config, needs, groups):
    """Billing settles the same hour once for each group, with everyone else alone."""
    billable = blank_billable(terms_under(config), len(groups))
    rows = billable.rows
    rows["consumed_wh"], rows["produced_wh"] = needs.T.clip(0), (-needs.T).clip(0)
    rows["hours"], rows["coalition"] = HOUR, 2 + np.arange(len(needs))
    rows["import_price"], rows["export_price"] = 1000 * BUYS, 1000 * SELLS
    for row, group in enumerate(groups):
        rows["coalition"][row, list(group)] = 1
    amounts = settle(billable).figures["amount_micros"]
    return {group: amounts[row, list(group)] for row, group in enumerate(groups)}


def streamed(config, needs):
    """One hour that comes as forecast."""
    ids, pipeline, readings = [member.id for member in config.members], Pipeline(config), []
    for interval, column in enumerate(needs.T.tolist()):
        moment, need_of = interval / needs.shape[1], dict(zip(ids, column, strict=True))
        pipeline.forecast(moment, -1, **need_of)
        readings += [reading(meter, moment, need) for meter, need in need_of.items()]
    return pipeline.read(readings).flush()


def announced(pipeline):
    """The first hour's structure, and whether it is called stable."""
    ids, records = terms_under(pipeline.config).ids, pipeline.records["coalitions"]
    record = [r for r in records if r["window_start"] == records[0]["window_start"]][-1]
    return [tuple(map(ids.index, group)) for group in record["coalitions"]], record["stable"]


def called_stable(rule, seed, max_size, areas=1, island=False):
    """Whether `form` and the stream say so. Either fails if it is not true."""
    needs = np.random.default_rng(seed).integers(-1000, 1100, (12, 2))
    area, limits = np.arange(12) % areas, {"max_size": max_size, "island": island}
    config = community(
        [{"id": name, "area": f"z{z}"} for name, z in zip(IDS, area, strict=True)],
        interval_minutes=30,
        formation={"method": "stable", **limits},
        sharing={"rule": rule},
    )

    def allowed(group):
        return not (island and group[1:] and grid_wh(needs[[*group]], area[[*group]])[0].any())

    pays = billed(config, needs, list(filter(allowed, groups_up_to(max_size, 12))))
    [draws] = terms_under(config).seeds(HOUR)
    solution = formed(needs, area, rule, draws, method="stable", **limits)
    verdicts = [(groups_in(solution), solution.stability == [Stability.STABLE])]
    verdicts.append(announced(streamed(config, needs)))
    for structure, stable in verdicts:
        assert not (stable and blocking(structure, pays)), seed
    return all(stable for _, stable in verdicts)


@pytest.mark.parametrize("rule", RULES)
def test_no_group_of_twelve_members_blocks_what_is_called_stable(rule):
    # These two take milliseconds for each group, and the island rule leaves fewer groups.
    assert called_stable(rule, 1, 3, island=rule in ("nucleolus", "adaptive-sampling"))


@pytest.mark.soak
@pytest.mark.parametrize("rule", RULES)
def test_nor_under_other_constraints(rule):
    cases = [(2, 1, False), (2, 2, False), (3, 1, False), (3, 3, False), (4, 2, True)]
    assert sum(called_stable(rule, 2 + seed, *case) for seed, case in enumerate(cases)) >= 4


@pytest.mark.parametrize(
    ("seed", "sharing", "dispatch"),  # with each seed, the greedy structure is blocked
    [
        (9, {"network_rebate": 0.15}, {}),
        (1, {}, {"pay_wear": True, "wear_price": 0.04, "controller": "pooled"}),
        soak(10, {"rule": "price", "internal_price": 0.11, "producer_price": 0.19}, {}),
        soak(0, {"rule": "static-key"}, {}),
        soak(1, {"rule": "owen", "tree": "buildings"}, {}),
    ],
    ids=["rebate", "wear", "subsidy", "shares", "buildings"],
)
def test_with_batteries_and_other_terms_no_group_would_pay_less_by_itself(seed, sharing, dispatch):
    members = [
        {"id": IDS[n], "share": 1 + n * n, "building": "ab"[n % 2]}
        | ({"battery": BATTERY} if n % 3 == 0 else {})
        for n in range(6)
    ]
    needs = np.random.default_rng(seed).integers(-1000, 1100, (6, 2)) + np.array([-300, 300])

    def run(group, **formation):
        terms = {"sharing": sharing, "dispatch": dispatch, "formation": formation}
        config = community([members[m] for m in group], interval_minutes=30, **terms)
        return streamed(config, needs[list(group)])

    bills = {group: run(group).bills for group in groups_up_to(3, 6)}
    pays = {group: (b.amount_micros - b.stored_micros).tolist() for group, b in bills.items()}
    structure, stable = announced(run(range(6), method="stable", max_size=3))
    assert stable and not blocking(structure, pays)


def test_the_owner_of_a_real_battery_is_expected_to_earn_what_its_control_gains():
    """It stores 1 kWh of its partner's, which is worth 0.15 there and would have sold for 0.10."""
    fleet, solved = no_batteries(2), []
    fleet.capacity_mwh[0], fleet.power_wh[0], fleet.metered[0] = 5_000_000, 2000, True
    inputs = inputs_of_positions(np.array([[0, -1000]]), 0.2, 0.1)._replace(fleet=fleet)
    inputs.market.stored_price[:] = 150_000
    form(inputs, FormationSettings(method="stable"), "egalitarian", [0], solved.append)
    pair = Groups(np.array([0]), np.array([0, 2]), np.arange(2))
    assert gains_in(pair, solved[0]).tolist() == [50_000, 0]


def form_command(path, rule, *options):
    result = wattpool("form", path, "--method", "stable", "--rule", rule, "--max-size", 3, *options)
    assert (result.status, result.err) == (0, "")
    return json.loads(result.out) if "--json" in options else result.out


def file_of(needs):
    rows = "".join(f"m{n},{-need / 1000}\n" for n, need in enumerate(needs))
    return write("hour.csv", f"member,surplus_kwh\n{rows}")


def by_shapley(needs):
    def shares(group):
        return list(split_cost(group, lambda part: netting_cost(needs[list(part)])).shares.values())

    return {group: shares(group) for group in groups_up_to(3, len(needs))}


def test_twelve_homes_are_stable_under_shapley_which_the_first_method_was_not():
    path = shared("faults/plants/twelve-homes.csv")
    rows = list(csv.DictReader(path.read_text().splitlines()))
    needs = np.array([[round(-1000 * float(row["surplus_kwh"]))] for row in rows])
    result, pays = form_command(path, "shapley", "--json"), by_shapley(needs)
    structure = [tuple(sorted(int(name[1:]) for name in group)) for group in result["coalitions"]]
    assert result["stable"] is True and not blocking(structure, pays)
    assert "It is stable under `shapley`" in form_command(path, "shapley")

    settings = FormationSettings(method="stable", max_size=3)
    first = form(inputs_of_positions(needs.T, 0.2, 0.1), settings, "shapley", [0], rules=FORMATS[1])
    assert (0, 2, 4) in blocking(groups_in(first), pays) and not first.stability


def partitions(left, max_size=3):
    for group in (g for n in range(max_size) for g in combinations(left[1:], n)):
        rest = [member for member in left[1:] if member not in group]
        for others in partitions(rest) if rest else [[]]:
            yield [(left[0], *group), *others]


def test_where_no_structure_is_stable_it_says_so():
    needs, limits = np.array(NONE_STABLE)[:, None], {"method": "stable", "max_size": 3}
    config = community(IDS[:5], formation=limits, sharing={"rule": "general-nash"})
    pays = billed(config, needs, groups_up_to(3, 5))
    assert all(blocking(structure, pays) for structure in partitions(range(5)))
    assert announced(streamed(config, needs))[1] is False
    result = form_command(file_of(NONE_STABLE), "general-nash", "--json", "--worst-case")
    assert (result["stable"], result["worst_case"]) == (False, None)
    assert (
        "No stable structure was found under `general-nash`: in this one, some members would"
        in form_command(file_of(NONE_STABLE), "general-nash")
    )


def test_what_is_too_large_to_check_is_not_called_stable():
    path = file_of(np.random.default_rng(0).integers(-1000, 1100, 40))
    assert form_command(path, "shapley", "--json")["stable"] is False
    assert "too many groups to check this one" in form_command(path, "shapley")
    assert form_command(path, "egalitarian", "--json")["stable"] is True


def test_the_worst_case_is_that_of_the_real_rule():
    for seed in range(4):
        needs = np.random.default_rng(seed).integers(-10, 11, (6, 1)) * 100
        pays = by_shapley(needs)
        alone = sum(pays[(member,)][0] for member in range(6))
        stable = (s for s in partitions(range(6)) if not blocking(s, pays))
        worst = min(alone - sum(sum(pays[group]) for group in structure) for structure in stable)
        result = form_command(file_of(needs[:, 0]), "shapley", "--json", "--worst-case")
        assert result["worst_case"]["worst_saving"] == pytest.approx(worst / 1e6)


def test_backtracking_finds_a_stable_structure_wherever_there_is_one():
    listed, found = groups_up_to(3, 6)[6:], []
    starts = np.cumsum([0, *map(len, listed)])
    groups = Groups(0 * starts[1:], starts, np.concatenate(listed))
    for seed in range(60):
        gains = 10.0 * np.random.default_rng(seed).integers(0, 1000, starts[-1])
        gains[starts[15] :] *= seed % 4 == 0  # pairs go round in circles more often
        pays = dict(zip(listed, np.split(-gains, starts[1:-1]), strict=True))
        pays |= {(member,): [0] for member in range(6)}
        label = backtrack(groups, gains, 6, steps=10_000)
        if label is None:
            assert all(blocking(structure, pays) for structure in partitions(range(6))), seed
        else:
            structure = [tuple(np.flatnonzero(label == n).tolist()) for n in np.unique(label)]
            assert not blocking(structure, pays), seed
        found.append(label is not None)
    assert any(found) and not all(found)


def test_only_the_method_stable_has_the_flag():
    needs = np.array([[-500], [300], [400]])
    assert announced(streamed(community("abc", formation={"max_size": 2}), needs))[1] is None
    assert json.loads(wattpool("form", file_of(needs[:, 0]), "--json").out)["stable"] is None


def test_a_change_in_the_flag_alone_is_a_new_revision():
    def issued(stable):
        zero = np.zeros(1, np.int64)
        structures = Structures(
            community="test",
            timezone="UTC",
            currency="EUR",
            members=["a"],
            methods=["stable"],
            start_s=zero,
            revision=zero.copy(),
            coalition=zero[None] + 1,
            expected_saving_micros=zero,
            upper_bound_micros=zero,
            optimal=zero == 0,
            anarchy=np.ones((1, 2)),
            stable=stable,
        )
        return [int(new.revision[0]) for new in revised(structures, FORMATS[2], store)]

    store = MemoryStore()
    assert [issued(flag) for flag in ([], [False], [False], [True])] == [[0], [1], [], [2]]
