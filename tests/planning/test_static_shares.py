from itertools import product

import numpy as np
import pytest

from settlement.planning import static_shares
from settlement.planning.static_shares import fitted_shares


def received(shares, need, export):
    return sum(
        min(c, w * g)
        for row, g in zip(need, export, strict=True)
        for c, w in zip(row, shares, strict=True)
    )


@pytest.mark.parametrize("seed", range(20))
def test_the_shares_equal_brute_force(seed):
    """Every bend is at a multiple of 1/24, so that grid has a best point."""
    random = np.random.default_rng(seed)
    export = random.choice([0, 400, 600, 1200, 2400], 8).astype(float)
    need = 100.0 * random.integers(0, random.integers(2, 12, 3), (8, 3))
    grid = [(a, b, 24 - a - b) for a, b in product(range(25), repeat=2) if a + b <= 24]
    best = max(received(np.array(point) / 24, need, export) for point in grid)
    shares = fitted_shares(need, export[:, None])
    assert round(shares.sum(), 9) == 1 and shares.min() >= 0
    assert received(shares, need, export) == pytest.approx(best, abs=export.sum() * 3e-6)


def test_fewer_pieces_lose_little(monkeypatch):
    random = np.random.default_rng(1)
    need, export = random.exponential([50, 200, 400], (600, 3)), random.exponential(600, 600)
    best = received(fitted_shares(need, export[:, None]), need, export)
    monkeypatch.setattr(static_shares, "_MOST_PIECES", 150)
    assert best >= received(fitted_shares(need, export[:, None]), need, export) > 0.999 * best


def test_without_export_those_who_import_get_equal_shares():
    assert fitted_shares(np.array([[1.0, 0, 5]]), np.zeros((1, 3))).tolist() == [0.5, 0, 0.5]
