"""Published figures are typed in here from the papers, apart from the page's own."""

import html
import re
from pathlib import Path

import numpy as np
import pytest

from streams.inputs.hints import FileHints
from streams.studies.papers import chau, cremers, lee
from streams.studies.papers.data import generated_data, read_data
from tests.cli.driver import CONFIG, HEADER, in_empty_folder, wattpool, write  # noqa: F401

HOMES = ["<b>ann", "bo", "cy", "di", "ed"]
FIRST = np.datetime64("2026-03-02T00:00")


def community(homes=HOMES, hours=168, minutes=60, kwh=None):
    """Each home has a peak at its own hour. `kwh` is net of 0.1 kWh of its own generation."""
    config = CONFIG.split("[[members]]")[0].replace("= 60", f"= {minutes}")
    config += "".join(f'[[members]]\nid = "{home}"\n' for home in homes)
    kwh = kwh or (lambda home, step: 0.3 + 0.1 * home + 3 * (step % 24 == 4 * home))
    rows = (
        f"{home},{FIRST + minutes * step}:00Z,{kwh(n, step) + 0.1:.3f},0.1\n"
        for step in range(hours * 60 // minutes)
        for n, home in enumerate(homes)
    )
    return write("c.toml", config), write("r.csv", HEADER + "".join(rows))


def plant(name, kwh_per_kw, steps=168, minutes=60):
    rows = (f"{FIRST + minutes * step}:00Z,{kwh_per_kw(step)}\n" for step in range(steps))
    return write(name, "start,kwh_per_kw\n" + "".join(rows))


def page(paper, *arguments):
    result = wattpool("reproduce", *arguments, "--paper", paper)
    assert (result.status, result.out) == (0, "Wrote papers.html\n"), result.err
    text = Path("papers.html").read_text(encoding="utf-8")
    assert re.findall('<section id="(.*)">', text) == [paper]
    assert not re.search(r"<script|\bsrc=|https?:|\bnan\b|\binf\b", text)
    return text


def table(text, title):
    """By row: wattpool's figures, and the published ones."""

    def figure(cell):
        return float(cell.replace(",", "")) if re.fullmatch(r"-?[\d,.]+", cell) else cell

    [part] = (part for part in text.split("<figcaption>") if part.startswith(title))
    ours, theirs = {}, {}
    for name, row in re.findall(r"<tr><th[^>]*>([^<]*)</th>(<td>.*)</tr>", part):
        cells = re.findall(r"<td>(.*?)(?: <small>\[(.*?)\]</small>)?</td>", row)
        ours[name], theirs[name] = ([figure(cell[side]) for cell in cells] for side in (0, 1))
    return ours, theirs


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(cremers, "LARGEST", {2: 20, 4: 20})
    monkeypatch.setattr(cremers, "COMPOSITIONS", [(100, 1, 1, 1), (99, 2, 1, 1)])
    monkeypatch.setattr(lee, "RUNS", {4: 1, 5: 1, 6: 1})
    monkeypatch.setattr(lee, "SIZES", (32,))
    monkeypatch.setattr(lee, "PERIODS", 1)
    traces = lee.traces
    monkeypatch.setattr(lee, "traces", lambda *a, **keys: traces(*a, **keys | {"iterations": 60}))


def test_chau_on_homes_without_sun_who_have_nothing_to_share():
    """At a flat price a battery is of no use either."""
    text = page("chau", *community(HOMES[:4]), "--sun", plant("dark.csv", lambda _: 0))
    costs = table(text, "Figure 5b")[0]
    assert costs["Apart"] == costs["Together"] and costs["Apart"][0] == costs["Apart"][1]
    ours, theirs = table(text, "Figure 7:")
    assert ours["egalitarian"][:3] == [0, 0, "–"]
    assert theirs["egalitarian"][1:3] == [536.19, 1.04]
    assert "Sun: dark.csv." in text and "Wind: generated." in text


def test_chaus_best_pair_and_its_names_as_text(monkeypatch):
    """Each hour ann has 1 kWh to spare, and bo lacks 1: 0.10 saved. The others break even."""
    monkeypatch.setattr(chau, "BATTERY", chau.BATTERY._replace(capacity=1e-6))
    files = community(HOMES[:4], kwh=lambda home, _: (1, 3, 2, 2)[home])
    text = page("chau", *files, "--sun", plant("sun.csv", lambda _: 0.5))
    assert table(text, "Figure 5b")[0] == {"Apart": [16.8, 16.8], "Together": [0, 0]}
    assert table(text, "Figure 5a")[0]["egalitarian"] == [8.4, 8.4]
    optimal = {name: row[0] for name, row in table(text, "Figure 8")[0].items()}
    assert optimal["a feed-in tariff of 0.15"] == optimal["a fee of 0.05"] == 8.4
    assert (optimal["a fee of 0.10"], optimal["a constant tariff"]) == (0, 18.48)
    assert "<b>" not in text and html.escape("<b>ann and bo") in text


def test_chaus_greedy_rule_charges_the_partners_battery():
    """Of 12 kWh, 5 fit in each battery at once, and 5 × 0.95 ÷ 1.05 of them come back."""
    need = np.array([[-12.0, 0], [0, 6]])
    apart, together = (chau.online(need, together=shared) for shared in (False, True))
    assert apart.cost == pytest.approx(6 * 0.2 - 7 * 0.1)
    assert together.cost == pytest.approx((6 - 4.75 / 1.05) * 0.2 - 2 * 0.1, abs=1e-3)


def test_lees_own_inputs_give_the_published_figures(small):
    text = page("lee", *community())
    for title in ("Table 2.3", "Table 4.5"):
        ours, theirs = table(text, title)
        assert ours == theirs != {}
    ours, theirs = table(text, "Table 4.7")
    assert ours["Optimum"] == theirs["Optimum"] == [53.04, 67.9, 114.8, 45.1]
    assert ours["PBIL-MW"] == pytest.approx(ours["Optimum"], rel=0.05)
    ours, theirs = table(text, "Table 5.3")
    assert ours["Optimum"] == pytest.approx(theirs["Optimum"], rel=0.002)
    assert all(80 < part <= 100 for part in table(text, "Table 6.4")[0]["32 agents"])


def test_cremers_on_a_few_members(small):
    text = page("cremers", *community())
    ours, theirs = table(text, "Section 5.3: the mean")
    assert theirs["Figure 3a: sizes, in the ratio 9:1"] == ["", 0.0339, 0.111]
    assert all(0 < row[1] < 10 for row in ours.values()) and len(ours) == 5
    largest = table(text, "Section 5.3: the largest")[0]
    assert largest["Figure 3a: sizes, in the ratio 9:1"] == ["–"] * 3
    assert max(largest["Figure 6: compositions of 103"]) < 1


def test_alonso_pedreros_example_and_the_order_of_the_strategies():
    text = page("alonso-pedrero", *community())
    ours, theirs = table(text, "Table 5")
    assert ours == theirs and ours["Tree 4"] == [8.01, 6.92, 7.07, 19.92, 3.08, 18]
    # A binary tree asks for each of its nodes, and for nothing else.
    assert table(text, "Figure 2")[0]["16"][::2] == [2 * 16 - 1, 65_535]
    totals = table(text, "Table 7")[0]["Total"]
    kwh = sum(8760 * (0.3 + 0.1 * home) + 365 * 3 for home in range(5))
    assert totals[0] == pytest.approx(0.2 * kwh, abs=1)
    assert totals == sorted(totals, reverse=True) and totals[3] < totals[1]
    assert "dealt to 2 buildings" in text and "scaled to a year" in text


def test_yans_plants_stand_beside_their_own_published_figures():
    text = page("yan")
    assert "250 homes" in text and "Loads: generated." in text
    ours, theirs = table(text, "Sections 6.2")
    assert ours["Factor of industrial"] == theirs["Factor of industrial"] == [1.72]
    before, after = (table(text, title)[0] for title in ("Table III", "Table IV:"))
    # As in the paper, the industrial plant burns fuel for the other two.
    assert (np.subtract(before["admm"], before["alone"]) > 0).tolist() == [0, 0, 1, 0]
    saved = np.subtract(before["alone"], after["nash"])
    assert saved[:3] == pytest.approx([saved[3] / 3] * 3, abs=0.15)
    # The saving of 101.2 in the ratio 0.63 : 1.67 : 1.72.
    assert table(text, "Table IV again")[0]["general-nash"] == [793.2, 145.6, 497.7]


def test_readings_become_whole_hours_of_import():
    def kwh(home, step):
        return (0.2, -0.1)[step % 2] if home < 4 else 0

    config, readings = map(Path, community(hours=169, minutes=30, kwh=kwh))
    plants = {"Sun": Path(plant("sun.csv", lambda step: 0.1 * (step % 2 + 1), 338, 30))}
    data = read_data(config, [readings], [], plants | {"Wind": None}, FileHints())
    assert data.history.load_wh.tolist() == [[200] * 169] * 4
    assert data.sun == pytest.approx([0.3] * 169)
    assert "1 of 5 members" in data.history.warnings[-1]


def test_generated_homes_use_what_the_papers_do_and_have_no_sun_at_night():
    data = generated_data()
    assert data.history.load_wh.sum() / 250 == pytest.approx(1238e6 / 251, rel=0.01)
    assert not data.sun[::24].any() and 900 < data.sun.sum() < 1400


@pytest.mark.parametrize(
    ("given", "options", "cause"),
    [
        ({"hours": 100}, [], "r.csv: the papers need 168 hours of readings, not 100"),
        ({"homes": HOMES[:3]}, [], "r.csv: the papers need 4 members who import energy, not 3"),
        ({"kwh": lambda *_: 1}, ["--paper", "cremers"], "needs loads of 4 different shapes, not 1"),
        ({}, ["--wind", "short.csv"], "short.csv: there is no kwh_per_kw for 158 of"),
        ({}, ["--sun", "absent.csv"], "absent.csv"),
        (None, ["c.toml"], "c.toml: give the community's file, and then its readings"),
        (None, ["--wind", "short.csv"], "need a community's file and its readings"),
        (None, ["--timezone", "UTC"], "need a community's file and its readings"),
        (None, ["--paper", "chou"], "'chau'"),
        (None, ["--out", "nowhere/a.html"], "--out: name an .html file in a folder that exists"),
        (None, ["--out", "short.csv"], "--out: name an .html file"),
    ],
)
def test_what_is_refused(given, options, cause):
    plant("short.csv", lambda _: 0, 10)
    files = () if given is None else community(**given)
    assert cause in wattpool("reproduce", *files, *options).refusal
    assert not Path("papers.html").exists()


@pytest.mark.soak
def test_every_paper_at_its_full_size():
    assert wattpool("reproduce", "--out", "all.html").status == 0
    text = Path("all.html").read_text(encoding="utf-8")
    assert text.count("<section") == 5
    assert max(map(max, table(text, "Section 5.3: the largest")[0].values())) < 1
    assert 1 <= table(text, "Figure 7: the optimal")[0]["egalitarian"][3] <= 2
    totals = table(text, "Table 7")[0]["Total"]
    assert totals == sorted(totals, reverse=True)
