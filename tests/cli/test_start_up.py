"""What a run prepares ahead, or keeps for the next: it may save time, and must change nothing."""

import os
import platform
import shutil
import subprocess
import sys

import pytest

from harness.processes import ROOT, WATTPOOL
from tests.cli.driver import CONFIG, READINGS

PREFAULT = """
import sys, threading
from pathlib import Path
from streams.system.tuning import prefault_heap, tune_for_bulk

def resident_mb():
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) // 1024

tune_for_bulk()
before = resident_mb()
prefault_heap([Path(sys.argv[1])])
for thread in threading.enumerate()[1:]:
    thread.join()
mapped = resident_mb()
used = [b"x" * 2**20 for _ in range(80)]
print(mapped - before, resident_mb() - mapped)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is about glibc's heap")
@pytest.mark.parametrize(
    ("file_mb", "mapped_mb", "later_mb"), [(None, 0, 80), (1, 0, 80), (41, 120, 0), (9000, 360, 0)]
)
def test_memory_is_mapped_ahead_only_for_large_files_and_is_then_used(
    tmp_path, file_mb, mapped_mb, later_mb
):
    if file_mb:
        with (tmp_path / "r.csv").open("wb") as file:
            file.truncate(file_mb * 2**20)
    command = sys.executable, "-c", PREFAULT, tmp_path / "r.csv"
    found = map(int, subprocess.check_output(command, cwd=ROOT, text=True).split())
    assert list(found) == pytest.approx([mapped_mb, later_mb], abs=8)


def test_compiled_templates_are_kept_but_not_if_they_are_cut_short_or_outdated(tmp_path):
    shutil.copytree(ROOT / "streams", tmp_path / "streams", ignore=shutil.ignore_patterns("__py*"))
    (kept := tmp_path / "streams/documents/__pycache__").mkdir()
    (tmp_path / "c.toml").write_text(CONFIG)
    (tmp_path / "r.csv").write_text(READINGS)

    def report():
        command = *WATTPOOL, "run", "c.toml", "r.csv", "--out", "out"
        environment = os.environ | {"PYTHONPATH": str(ROOT)}  # after the working folder
        subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
        return (tmp_path / "out/report.html").read_text()

    first, files = report(), sorted(kept.glob("*.jinja"))
    assert len(files) >= 4
    for file, size in zip(files, (0, 20, 500), strict=False):
        os.truncate(file, size)
    assert report() == first and min(file.stat().st_size for file in files) > 500
    base = tmp_path / "streams/documents/templates/base.html"
    base.write_text(base.read_text().replace("<title>", "<title>Edited "))
    assert report() == first.replace("<title>", "<title>Edited ", 1)
