"""What a member is charged in the end never depends on the order in which files arrived.

Only the command line is used. WATTPOOL_SEEDS sets how many communities are drawn.
"""

import json
import os
from collections import Counter, defaultdict
from datetime import datetime, timedelta
from decimal import Decimal
from random import Random

import pytest

from tests.cli.driver import HEADER, export, in_empty_folder, statements, wattpool, write  # noqa: F401

APRIL = datetime.fromisoformat("2026-03-31T22:00Z")  # on Vienna's clock


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(inner)}" for key, inner in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


def write_terms(name, terms):
    return write(name, "".join(f"{key} = {toml(value)}\n" for key, value in terms.items()))


def drawn_terms(random):
    pick = random.choice

    def battery():
        return {"capacity_kwh": pick([2, 9.8]), "power_kw": pick([1, 5]), "reserve": pick([0, 0.1])}

    members = [{"id": f"m{n}"} | pick([{}, {"battery": battery()}]) for n in range(pick([3, 4, 6]))]
    members[1] |= pick([{}, {"joined": "2026-03-31"}, {"left": "2026-04-02"}])
    members[2] |= pick([{}, {"meters": ["m2", "m2-roof"]}])
    members += pick([[], [{"id": "store", "battery": battery(), "owners": {"m0": 2, "m2": 1}}]])
    members += pick([[], [{"id": "roof", "owners": {"m0": 1, "m1": 1}}]])
    peak = {"from": "16:00", "to": "21:00", "import_price": 0.3517}
    return {
        "id": "drawn",
        "timezone": "Europe/Vienna",
        "currency": "EUR",
        "interval_minutes": pick([15, 30, 60]),
        "tariff": {"import_price": 0.2113, "export_price": 0.0871, "bands": pick([[], [peak]])},
        "intake": {"grace_minutes": pick([60, 60, 2880])},
        "formation": pick([{}, {"max_size": 2}, {"method": "stable", "max_size": 3}]),
        "dispatch": {"controller": pick(["online-coalition", "lookahead"]), "horizon_hours": 6},
        "sharing": {"rule": pick(["equal", "proportional", "egalitarian", "shapley"])},
        "billing": {"vat_rate": 0.2, "monthly_fee": 3, "final_after_days": pick([0, 1])},
        "changes": [{"from": "2026-04-01T09:00", "tariff": {"import_price": 0.29}}],
        "members": members,
    }


def under_a_legal_key(terms, random):
    pick = random.choice
    members = [m | {"battery": False, "share": 0.1} for m in terms["members"] if m["id"] != "store"]
    income = {"name": "bonus", "price": 0.11, "kept": 0.1, "parts": {"consumers": 1}}
    priced = {"rule": "price", "internal_price": 0.1283, "producer_price": 0.0777}
    sharing = pick([terms["sharing"], priced]) | {"incomes": pick([[], [income]])}
    sharing["allocation"] = pick(["static", "dynamic", "redistributed"])
    billing = {"sales_vat_rate": 0, "meter_fee": 2, "levies": [{"name": "tax", "price": 0.015}]}
    billing |= terms["billing"] | {"collects": pick(["shared", "everything"])}
    return terms | {"members": members, "sharing": sharing, "billing": billing, "formation": {}}


def mistaken(terms, random):
    members = terms["members"]
    mistakes = [
        {"tariff": terms["tariff"] | {"import_price": 2.113}},
        {"changes": []},
        {"intake": terms["intake"] | {"max_power_kw": 1.5}},
        {"members": [members[0] | {"meters": ["mO"]}, *members[1:]]},
        {"members": [*members, {"id": "stranger"}], "formation": {"max_size": 1}},
    ]
    if "allocation" in terms["sharing"]:
        mistakes[-1] = {"sharing": {"rule": "equal"}}
    return terms | random.choice(mistakes) | random.choice(mistakes)


def drawn_rows(terms, random):
    """As (hours from April, meter, line): with silences, gaps, and a meter that begins late."""
    meters = [m for member in terms["members"] for m in member.get("meters", [member["id"]])]
    meters = [meter for meter in meters if meter != "store"] + ["stranger"]
    spans = random.choice([[(-40, 50)], [(-1500, -1470), (-20, 20), (44, 60), (2900, 2930)]])
    step = terms["interval_minutes"] / 60
    moments = [first + n * step for first, end in spans for n in range(int((end - first) / step))]
    gaps = [
        (random.choice([meters, [random.choice(meters)]]), first, first + length)
        for first, length in zip(random.sample(moments, 5), (step, 1, 2, 7, 30), strict=True)
    ]
    gaps.append(([random.choice(meters)], moments[0], random.choice(moments[: len(moments) // 2])))
    rows = []
    for meter in meters:
        pv_kw = random.choice([0, 3, 7])
        for moment in moments:
            made = pv_kw * step * random.random() * (7 <= moment % 24 < 18)
            values = f"{2 * step * random.random():.3f},{made:.3f}"
            start = (APRIL + timedelta(hours=moment)).isoformat()
            if not any(meter in who and first <= moment < end for who, first, end in gaps):
                rows.append((moment, meter, f"{meter},{start},{values}\n"))
    return rows


def in_files(rows, random):
    """Cut by time and by meter. A few lines come by themselves, and some files overlap."""
    cuts = [row[0] for row in random.sample(rows, random.choice([1, 2]))]
    groups, files = defaultdict(lambda: random.randrange(2)), defaultdict(list)
    for moment, meter, line in rows:
        part = sum(moment >= cut for cut in cuts), groups[meter]
        files["single" if random.random() < 0.005 else part].append(line)
        files["again"] += [line] * (abs(moment - cuts[0]) < 2)
    texts = [HEADER + "".join(lines) for lines in files.values()]
    return [write(f"{number}.csv", text) for number, text in enumerate(texts)]


def run(*arguments):
    result = wattpool("run", *arguments)
    # A first run may have nothing but readings that its terms refuse.
    assert result.status == 0 or "no reading could be used" in result.err, result.err
    return result.status == 0


def hourly(folder):
    latest = {(bill["member"], bill["window_start"]): bill for bill in export("billing", folder)}
    figures = ("amount_micros", "alone_micros", "battery_wh", "quality", "coalition")
    standing = {key: bill for key, bill in latest.items() if bill["method"] != "reversed"}
    return {key: [bill[name] for name in figures] for key, bill in standing.items()}


def owed(folder):
    totals = Counter()
    for statement in statements(folder):
        for name in ("amount", "due"):
            totals[statement["member"], name] += Decimal(statement[name])
    return {member: total for member, total in totals.items() if total}


@pytest.mark.parametrize("seed", range(int(os.environ.get("WATTPOOL_SEEDS", 8))))
def test_any_deliveries_end_in_the_bills_of_one_fresh_run(seed):
    random = Random(seed)
    terms = drawn_terms(random)
    if seed % 8 > 4:
        terms = under_a_legal_key(terms, random)
    files = in_files(drawn_rows(terms, random), random)
    right = write_terms("right.toml", terms)
    first = write_terms("wrong.toml", mistaken(terms, random)) if seed % 2 else right
    assert run(right, *files, "--out", "fresh")
    waiting = random.sample([*files, random.choice(files)], len(files) + 1)
    given = []
    while waiting:
        given += [waiting.pop() for _ in range(min(random.choice([1, 1, 2]), len(waiting)))]
        if run(first, *given, "--out", "pieces"):
            given = []
    if first != right:
        assert run(right, files[0], "--out", "pieces", "--restate")
    assert hourly("pieces") == hourly("fresh")
    assert owed("pieces") == owed("fresh")
    assert wattpool("verify", "pieces").status == 0


def spoilt_files(rows, terms, random):
    """One has most of the rows with other values, and one a later span that no other file has."""
    wrong = (line.rsplit(",", 2)[0] + f",{random.random():.3f},0\n" for *_, line in rows)
    last, meters = max(row[0] for row in rows), sorted({row[1] for row in rows})
    first = APRIL + timedelta(hours=int(last) + random.choice([1, 800]))
    starts = [first + timedelta(minutes=n) for n in range(0, 1800, terms["interval_minutes"])]
    texts = [
        "".join(line for line in wrong if random.random() < 0.7),
        "".join(f"{meter},{start.isoformat()},0.2,0\n" for start in starts for meter in meters),
    ]
    return [write(f"spoilt-{number}.csv", HEADER + text) for number, text in enumerate(texts)]


@pytest.mark.parametrize("seed", range(int(os.environ.get("WATTPOOL_SEEDS", 8))))
def test_withdrawals_and_new_terms_end_in_the_bills_of_one_fresh_run(seed):
    random = Random(-1 - seed)
    terms = drawn_terms(random)
    if seed % 8 > 4:
        terms = under_a_legal_key(terms, random)
    rows = drawn_rows(terms, random)
    files, spoilt = in_files(rows, random), spoilt_files(rows, terms, random)
    right = write_terms("right.toml", terms)
    configs = [right, write_terms("wrong.toml", mistaken(terms, random))]
    assert run(right, *files, "--out", "fresh")

    def succeeds(*arguments):
        result = wattpool(*arguments)
        assert result.status == 0, (arguments, result.err)

    succeeds("configure", "pieces", config := random.choice(configs))
    waiting, present = random.sample([*files, *spoilt], len(files) + len(spoilt)), []
    while waiting or set(present) & set(spoilt):
        action = random.random()
        if action < 0.15:
            restate = ["--restate"] * (random.random() < 0.5)
            succeeds("configure", "pieces", config := random.choice(configs), *restate)
        elif action < 0.4 and present:
            # A right file is withdrawn too now and then, and given again later.
            taken = random.choice([*(file for file in present if file in spoilt), present[0]])
            succeeds("withdraw", "pieces", taken)
            present.remove(taken)
            waiting += [taken] * (taken in files)
        elif waiting:
            present.append(waiting.pop(random.randrange(len(waiting))))
            succeeds("run", config, present[-1], "--out", "pieces", "--accept-future")
    succeeds("configure", "pieces", right, "--restate")
    assert hourly("pieces") == hourly("fresh")
    assert owed("pieces") == owed("fresh")
    assert statuses("pieces") == statuses("fresh")
    succeeds("verify", "pieces")


def statuses(folder):
    return {(s["period"], s["status"]) for s in statements(folder) if s["hours"] != "0"}
