"""Run the console's actions in the background, each form once, and keep what came of them."""

import logging
from collections import defaultdict
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from threading import Event, Lock, Thread

from streams.documents.language import _
from streams.errors import CheckFailedError, InputError
from streams.web.console.routing import ActionRoute, Done, Page, Visit

log = logging.getLogger(__name__)

_MOST_KEPT = 100


@dataclass
class Task:
    action: ActionRoute
    visit: Visit
    confirmed_version: str  # of the workspace, as the confirmed preview found it
    version: str = ""
    progress: tuple[str, int, int] = ("", 0, 0)
    outcome: Page | Done | InputError | None = None
    ended: Event = field(default_factory=Event)

    @property
    def is_outdated(self) -> bool:
        """Whether a confirmation came too late, so that this is another preview."""
        return bool(self.confirmed_version) and self.visit.is_preview

    def run(self, turn: Lock) -> None:
        try:
            with turn:
                self.version = self.visit.workspace.version()
                is_preview = self.action.previewed and self.confirmed_version != self.version
                self.visit = replace(self.visit, is_preview=is_preview, on_progress=self._note)
                self.outcome = self.action.do(self.visit)
        except InputError as error:
            self.outcome = error
        except (CheckFailedError, OSError) as error:
            self.outcome = InputError(str(error))
        except Exception:
            log.exception("the action %s failed", self.visit.form.action)
            cause = _("wattpool has failed, and its log says why. See how far it got.")
            self.outcome = InputError(cause)
        finally:
            self.visit.form.values.pop("password", None)
            self.ended.set()

    def _note(self, step: str, done: int, total: int) -> None:
        self.progress = step, done, total


class Tasks:
    def __init__(self) -> None:
        self._tasks: dict[str, Task] = {}
        self._turns = defaultdict[object, Lock](Lock)
        self._lock = Lock()

    def find(self, key: str) -> Task | None:
        return self._tasks.get(key)

    def start(self, key: str, task: Task) -> Task:
        """Start a task. If its key has been sent before, as by a double click, return that one."""
        with self._lock:
            if (known := self._tasks.setdefault(key, task)) is not task:
                return known
            ended = [key for key, other in self._tasks.items() if other.ended.is_set()]
            for old in ended[:-_MOST_KEPT]:
                del self._tasks[old]
            turn = self._turns[task.visit.workspace.folder]
        Thread(target=copy_context().run, args=(task.run, turn), daemon=True).start()
        return task
