"""Process one event in its own thread, so that it can run in the background or be cancelled."""

import ctypes
import os
import subprocess
import sys
from collections.abc import Sequence
from tempfile import TemporaryFile
from threading import Lock, Thread, local
from time import monotonic
from typing import Any

from settlement.formation.schedules import schedule_or_request
from settlement.model import codec
from settlement.model.blocks import Event
from settlement.model.handoffs import Configured, DayAhead, Scheduled
from settlement.model.store import Store
from settlement.model.terms import schedule_of
from settlement.numerics.kernels import Kernel
from streams.kafka.worker.transaction import Effects

_running: dict["Job", float] = {}  # each running job's start time
_here = local()


def call_kernel(kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
    """Call a kernel through this thread's job, if any. It is a worker's `Kernel.caller`."""
    job: Job | None = getattr(_here, "job", None)
    return job.call(kernel, arguments) if job else kernel.compiled(*arguments)


def running() -> int:
    return len(_running)


def longest_s() -> float:
    """Return the seconds that the oldest running event has taken, ignoring day-ahead schedules."""
    started = [since for job, since in list(_running.items()) if not job.is_schedule]
    return monotonic() - min(started) if started else 0.0


class Job:
    def __init__(self, event: Event, effects: Effects, exchange: Sequence[str] = ()) -> None:
        """Start processing the event. `exchange` is the bootstrap address and the prefix."""
        self.effects, self._exchange = effects, exchange
        self.fault: BaseException | None = None
        self.is_schedule = isinstance(event, DayAhead)
        self._solver: subprocess.Popen[bytes] | None = None
        self._cancelled, self._outside_kernels = False, Lock()
        self._thread = Thread(target=self._run, args=[event], name="job", daemon=True)
        self._started = _running[self] = monotonic()
        self._thread.start()

    @property
    def seconds(self) -> float:
        return monotonic() - self._started

    def wait(self, seconds: float | None) -> bool:
        """Wait up to `seconds` for the job, and return whether it has ended."""
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def cancel(self) -> None:
        """Stop the job. A compiled kernel that is running finishes first."""
        self._cancelled = True
        # Numba crashes the process if the exception lands while it hands back a result.
        if self._outside_kernels.acquire(blocking=False):
            if self._thread.is_alive():
                thread = ctypes.c_ulong(self._thread.ident or 0)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(SystemExit))
            self._outside_kernels.release()
        if self._solver:
            self._solver.kill()
        _running.pop(self, None)

    def call(self, kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
        with self._outside_kernels:
            result = None if self._cancelled else kernel.compiled(*arguments)
        if self._cancelled:
            raise SystemExit
        return result

    def _run(self, event: Event) -> None:
        try:
            _here.job = self
            if isinstance(event, DayAhead):
                event = schedule_or_request(event, self.effects.store)
            if isinstance(event, DayAhead):
                event = self._solved(event, self.effects.store)
            self.effects.process(event)
        except BaseException as fault:
            self.fault = fault
        finally:
            _running.pop(self, None)

    def _solved(self, day: DayAhead, store: Store) -> Scheduled:
        """Solve a day-ahead schedule in a subprocess, so that it can use another core."""
        schedule = schedule_of(day.terms.partition("@")[0], store)
        terms = Configured(
            community=day.community, digest=schedule.digest, config_json=schedule.config_json
        )
        with TemporaryFile() as question:
            question.writelines(codec.encode(b).hex().encode() + b"\n" for b in (terms, day))
            question.seek(0)
            with subprocess.Popen(
                [sys.executable, "-P", "-m", "streams.kafka.worker.solver", *self._exchange],
                stdin=question,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                start_new_session=True,  # Ctrl-C is for the worker, which then ends this
            ) as self._solver:
                answer, _ = self._solver.communicate()
        if self._solver.returncode == os.EX_TEMPFAIL:
            raise ConnectionError("the solver lost its brokers")
        if self._solver.returncode:
            raise RuntimeError(f"the solver ended with status {self._solver.returncode}")
        return codec.decode_as(Scheduled, answer)
