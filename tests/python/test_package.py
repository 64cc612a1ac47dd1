import runpy
import subprocess
import sys
from pathlib import Path

import wattpool
from settlement import sharing

ROOT = Path(__file__).parents[2]


def test_importing_it_loads_nothing_heavy():
    script = "import sys, wattpool; wattpool.InputError; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert "wattpool" in loaded
    assert {"numpy", "pandas", "numba", "pydantic"}.isdisjoint(loaded)


def test_it_has_its_names_and_no_other():
    assert all(hasattr(wattpool, name) for name in wattpool.__all__)
    assert all(getattr(wattpool, name) is getattr(sharing, name) for name in sharing.__all__)
    assert not hasattr(wattpool, "Delivery")


def test_the_example_compares_two_rules(capsys):
    """Alone, an hour costs 0.60, 0.20 and −0.40; together nothing, which saves 0.40.

    The egalitarian rule gives each a third of that. With the roof, the bakery saves 0.30 and the
    flat 0.10, and Shapley gives half of each to the roof: 0.15, 0.05 and 0.20. There are 24 hours.
    """
    runpy.run_path(str(ROOT / "examples/compare_rules.py"))
    header, _, *rows = map(str.split, capsys.readouterr().out.splitlines())
    assert header == ["shapley", "egalitarian"]
    assert rows == [
        ["bakery", "10.80", "11.20"],
        ["flat", "3.60", "1.60"],
        ["roof", "-14.40", "-12.80"],
    ]
