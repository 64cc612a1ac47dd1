"""A job can be ended at any moment, and the process lives."""

import subprocess
import sys

from harness.processes import ROOT

CANCELLING = """
import sys, time, types
import numpy as np
from settlement.dispatch.market import new_scratch
from settlement.dispatch.positions import inputs_of_positions
from settlement.numerics.kernels import Kernel
from streams.kafka.worker import jobs

market = inputs_of_positions(np.array([[1, -1]]), 0.2, 0.1).market
new_scratch(market)
Kernel.caller = jobs.call_kernel
sys.setswitchinterval(1e-5)

def for_ever(event):
    while True:
        new_scratch(market)

for _ in range(300):
    job = jobs.Job(None, types.SimpleNamespace(process=for_ever))
    time.sleep(0.001)
    job.cancel()
    assert job.wait(60)
"""


def test_cancelling_among_kernels_ends_the_job_and_nothing_else():
    assert subprocess.run([sys.executable, "-c", CANCELLING], cwd=ROOT).returncode == 0
