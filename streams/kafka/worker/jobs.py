"""Process one event in its own thread, so that it can run in the background or be cancelled.

Threads share the GIL, so jobs in the background run one at a time, in short slices, and pause for
any job in the foreground. They can pause only at a kernel or a result.
"""

import ctypes
import os
import subprocess
import sys
from collections.abc import Sequence
from queue import SimpleQueue
from tempfile import TemporaryFile
from threading import Event as Flag
from threading import Lock, Semaphore, Thread, local
from time import monotonic, sleep
from typing import Any, ClassVar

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
_SLICE_S, _LOOK_S = 0.02, 0.003
_MOST_PAUSE_S = 0.1  # a foreground that is never idle still leaves a slice this often
_MOST_CORE_WAIT_S = 10.0  # so that a kernel that never ends stops no other
_HEAVY_AFTER_S = 0.2  # from then on, a job that overruns its slice needs a core and a lull
_LULL_S = 0.1  # longer than a commit, so no bill is on its way from one stage to the next
_MOST_REST = 4  # times its overrun, for which a heavy job waits for a lull


class _Background:
    """Whose slice it is. A slice ends by the clock, so a long kernel holds up no other job."""

    line = Lock()  # held by the job that gets the next slice
    until = 0.0
    foreground: "Job | None" = None  # the job that the compute thread waits for
    foreground_ended = 0.0
    cores = Semaphore(max((os.cpu_count() or 1) - 1, 1))  # for jobs that overrun their slices


class _Runner:
    """A thread that takes one job after another, since starting one costs as much as an event."""

    idle: ClassVar[list["_Runner"]] = []

    def __init__(self) -> None:
        self.inbox: SimpleQueue[Job] = SimpleQueue()
        self.thread = Thread(target=self._serve, name="job", daemon=True)
        self.thread.start()

    def _serve(self) -> None:
        while self.inbox.get().run():
            _here.job = None


def call_kernel(kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
    """Call a kernel through this thread's job, if any. It is a worker's `Kernel.caller`."""
    job: Job | None = getattr(_here, "job", None)
    return job.call(kernel, arguments) if job else kernel.compiled(*arguments)


def solving() -> int:
    """Return how many day-ahead schedules are being worked out."""
    return sum(job.is_schedule for job in list(_running))


def longest_s() -> float:
    """Return the seconds that the oldest running event has taken, ignoring day-ahead schedules."""
    started = [since for job, since in list(_running.items()) if not job.is_schedule]
    return monotonic() - min(started) if started else 0.0


class Job:
    def __init__(self, event: Event, effects: Effects, exchange: Sequence[str] = ()) -> None:
        """Start processing the event. `exchange` is the bootstrap address and the prefix."""
        self.event, self.effects, self._exchange = event, effects, exchange
        effects.give_way = self._give_way
        self.fault: BaseException | None = None
        self.is_schedule = isinstance(event, DayAhead)
        self._solver: subprocess.Popen[bytes] | None = None
        self._cancelled, self._outside_kernels = False, Lock()
        self._in_background, self._overdue = False, False
        self._slice_end = self._paused_s = 0.0
        self._pausing_since: float | None = None
        self._has_core = False
        self._has_begun, self._ended = False, Flag()
        self._runner = _Runner.idle.pop() if _Runner.idle else _Runner()
        self._started = _running[self] = monotonic()
        self._runner.inbox.put(self)

    @property
    def seconds(self) -> float:
        return monotonic() - self._started

    @property
    def running_s(self) -> float:
        """The seconds since it began, less those in which it gave way to others."""
        return (self._pausing_since or monotonic()) - self._started - self._paused_s

    def attend(self, seconds: float | None) -> bool:
        """Keep the job in the foreground up to `seconds`, and return whether it has ended."""
        _Background.foreground = self
        try:
            self._in_background = not self.wait(seconds)
        finally:
            _Background.foreground, _Background.foreground_ended = None, monotonic()
        return not self._in_background

    def wait(self, seconds: float | None) -> bool:
        """Wait up to `seconds` for the job, and return whether it has ended."""
        return self._ended.wait(seconds) or not self._runner.thread.is_alive()

    def cancel(self) -> None:
        """Stop the job. A compiled kernel that is running finishes first."""
        self._cancelled = True
        # Numba crashes the process if the exception lands while it hands back a result.
        if self._outside_kernels.acquire(blocking=False):
            if self._has_begun and not self.wait(0):
                thread = ctypes.c_ulong(self._runner.thread.ident or 0)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(SystemExit))
            self._outside_kernels.release()
        if self._solver:
            self._solver.kill()
        _running.pop(self, None)

    def call(self, kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
        self._give_way()
        with self._outside_kernels:
            result = None if self._cancelled else kernel.compiled(*arguments)
        if self._cancelled:
            raise SystemExit
        self._give_way()
        return result

    def _give_way(self) -> None:
        if not self._in_background:
            return
        now = monotonic()
        if now < self._slice_end and (self._overdue or not _Background.foreground):
            return
        overrun_s = now - self._slice_end if self._slice_end else 0
        is_heavy = overrun_s > _SLICE_S and self.running_s > _HEAVY_AFTER_S
        with self._outside_kernels:  # so that no cancellation lands in here
            self._pausing_since = now
            self._leave_core()
            if is_heavy:
                self._has_core = _Background.cores.acquire(timeout=_MOST_CORE_WAIT_S)
                self._wait_for_lull(monotonic() + _MOST_REST * overrun_s)
            self._wait_for_slice()
            self._pausing_since, self._paused_s = None, self._paused_s + monotonic() - now
        if self._cancelled:
            raise SystemExit

    def _wait_for_lull(self, deadline: float) -> None:
        while not self._cancelled and (now := monotonic()) < deadline:
            if not _Background.foreground and now >= _Background.foreground_ended + _LULL_S:
                return
            sleep(_SLICE_S)

    def _wait_for_slice(self) -> None:
        with _Background.line:
            overdue_at = monotonic() + _MOST_PAUSE_S
            while not self._cancelled:
                now = monotonic()
                self._overdue = now >= overdue_at
                is_free = now >= _Background.until or _Background.until == self._slice_end
                if is_free and (self._overdue or not _Background.foreground):
                    self._slice_end = _Background.until = now + _SLICE_S
                    return
                sleep(_LOOK_S)

    def _leave_core(self) -> None:
        if self._has_core:
            self._has_core = False
            _Background.cores.release()
            sleep(_LOOK_S)  # lest it take the core again ahead of those that wait

    def run(self) -> bool:
        """Process the event, and return whether the thread is safe for another job."""
        try:
            _here.job, event, self._has_begun = self, self.event, True
            if self._cancelled:
                raise SystemExit
            if isinstance(event, DayAhead):
                event = schedule_or_request(event, self.effects.store)
            if isinstance(event, DayAhead):
                event = self._solved(event, self.effects.store)
            self.effects.process(event)
        except BaseException as fault:
            self.fault = fault
        with self._outside_kernels:
            self._leave_core()
            _running.pop(self, None)
            if goes_on := not (self._cancelled or _Runner.idle):
                _Runner.idle.append(self._runner)
            self._ended.set()
        return goes_on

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
