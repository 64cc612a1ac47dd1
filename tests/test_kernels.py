"""Kernels as plain Python: the same bits, and only for as long as that pays."""

import os
import shutil
import subprocess
import sys

import numpy as np

from harness.processes import ROOT, WATTPOOL
from settlement.numerics.kernels import Kernel
from settlement.warming import warm_up
from tests.both_ways import BothWays
from tests.cli.driver import CONFIG, READINGS, wattpool
from tests.scenario import Pipeline, community, hours

SLOW = """
import numpy as np
from settlement.numerics.arrays import kernel
from streams.system.compiling import install_compile_budget

@kernel
def count(counts, times):
    for _ in range(times):
        counts[0] += 1
    return counts[0]

install_compile_budget()
counts = np.zeros(1, np.int64)
print(repr(count(counts, 5)), len(count.compiled.signatures))
print(repr(count(counts, 10**9)), len(count.compiled.signatures))
"""
LOADED = """
import sys
import settlement.pipeline
from settlement.numerics.kernels import Kernel
from streams.system.compiling import load_usual_kernels

load_usual_kernels()
slow_imports = (name in sys.modules for name in ("scipy.linalg", "numba.np.polynomial"))
print({bool(kernel.compiled.signatures) for kernel in Kernel.usual}, *slow_imports)
"""
TIMES = """
from settlement.numerics.arrays import kernel

@kernel
def times(value):
    return {} * value

times.load()
print(len(times.compiled.signatures), times(7))
"""


def test_plain_python_gives_the_same_bits(monkeypatch):
    monkeypatch.setattr(Kernel, "caller", both := BothWays(calls_each=40))
    warm_up()
    assert any("restating" in str(kernel) for kernel in both.compared)  # a worker has it ready
    random, battery = np.random.default_rng(1), {"capacity_kwh": 5, "power_kw": 2}
    for controller, mode in (("online-coalition", "simulated"), ("lookahead", "metered")):
        owners = [{"id": name, "battery": battery | {"mode": mode}} for name in "ab"]
        members = [*owners, *({"id": name} for name in "cdefghij")]
        run = Pipeline(community(members, dispatch={"controller": controller}))
        for hour in range(4):
            needs = random.integers(-3000, 3000, len(members)).tolist()
            run.read(hours([hour], **dict(zip("abcdefghij", needs, strict=True))))
    assert both.differing == set() and len(both.compared) > 60


def test_a_call_that_takes_too_long_is_undone_and_made_again_compiled(tmp_path):
    (tmp_path / "slow.py").write_text(SLOW)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, tmp_path / "slow.py"], capture_output=True, text=True, env=environment
    )
    assert done.stdout.splitlines() == ["5 0", "1000000005 1"]
    assert done.stderr.startswith("Compiling")


def test_the_usual_kernels_load_without_the_compiler_and_none_is_compiled(tmp_path):
    def loaded(**environment):
        environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
        return subprocess.check_output([sys.executable, "-c", LOADED], env=environment, text=True)

    warm_up()
    assert loaded() == "{True} False False\n"
    assert loaded(NUMBA_CACHE_DIR=str(tmp_path)) == "{False} False False\n"


def test_a_kernel_that_changed_is_not_loaded_ahead_but_compiled_again(tmp_path):
    for factor, loaded in ((2, 0), (2, 1), (30, 0)):
        (script := tmp_path / "times.py").write_text(TIMES.format(factor))
        os.utime(script, (factor, factor))
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        printed = subprocess.check_output([sys.executable, script], env=environment, text=True)
        assert printed.split() == [str(loaded), str(7 * factor)]


def test_with_nowhere_to_keep_kernels_a_small_run_compiles_none(tmp_path):
    """Files stand where the caches' folders would be, which stops root too."""
    for package in ("settlement", "streams"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__py*"))
        for module in (tmp_path / package).rglob("__init__.py"):
            (module.parent / "__pycache__").touch()
    (tmp_path / "c.toml").write_text(CONFIG)
    (tmp_path / "r.csv").write_text(READINGS)
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "c.toml"))

    def run(*command):
        environment = os.environ | nowhere | {"PYTHONPATH": str(tmp_path)}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    done = run(*WATTPOOL, "run", "c.toml", "r.csv", "--out", "out")
    assert (done.returncode, done.stderr) == (0, "")
    assert wattpool("verify", tmp_path / "out").status == 0
    (tmp_path / "settlement/slow.py").write_text(SLOW)
    done = run(sys.executable, "-m", "settlement.slow")
    assert done.stdout.endswith("1000000005 1\n") and "each time, unless" in done.stderr
