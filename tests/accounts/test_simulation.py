"""Seeded years of members, a bank and a treasurer. `make soak` plays 500 of them."""

from collections import Counter
from pathlib import Path

import pytest
from beancount import loader

from tests.accounts.simulator import OPENING, Simulation, write_template


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    write_template(folder := tmp_path_factory.mktemp("two-years"))
    return folder


def played(seed, template, monkeypatch, *, renders):
    simulation = Simulation(seed, template, monkeypatch, renders=renders).play()
    ledger, balances = simulation.ledger, simulation.balances()
    assert balances.open.to_dict() == simulation.counted()
    assert not balances.unconfirmed.any()
    journal = ledger.export("journal").fillna({"debit": 0, "credit": 0})
    cents = (100 * (journal.debit - journal.credit)).round().groupby(journal.account).sum()
    assert cents["assets:bank"] == OPENING + sum(booked.line.cents for booked in simulation.bank)
    assert cents["assets:clearing"] == cents.get("assets:unmatched", 0) == 0
    assert cents["assets:members"] == balances.open.sum()
    assert ledger.year_end(2028).notes == []
    assert loader.load_string(Path("out/year-end/2028/journal.beancount").read_text())[1] == []
    return simulation


def test_each_balance_is_right_after_every_step(template, monkeypatch, tmp_path):
    events = Counter()
    for seed in range(2):
        with monkeypatch.context() as patch:
            (tmp_path / str(seed)).mkdir()
            patch.chdir(tmp_path / str(seed))
            simulation = played(seed, template, patch, renders=seed == 0)
            assert simulation.ledger.verify()["documents"] > 100
            events += simulation.events
    wanted = "mandate late short twice correction cancellation return kill recorded assigned"
    assert all(events[name] for name in [*wanted.split(), "rejected file"]), events


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(2, 502))
def test_five_hundred_seeds(seed, template, monkeypatch):
    """Only some render real PDFs, which takes most of the time and decides nothing."""
    played(seed, template, monkeypatch, renders=seed % 50 == 0)
