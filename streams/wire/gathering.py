"""Join a community's consecutive messages into blocks, which cost far less than one event each."""

from collections.abc import Callable
from typing import Any, NamedTuple

from settlement.model import messages
from settlement.model.blocks import Input
from settlement.model.formats import CURRENT_FORMAT
from settlement.model.inputs import Forecasts, Readings, Recall, Registers
from streams.wire.events import Origin, event_of


class _Run(NamedTuple):
    """Consecutive single-row messages of one type and one community."""

    kind: type[messages.Message]
    rows: list[messages.Message]
    origins: list[Origin]


_SINGLE = (messages.ReadingMessage, messages.ForecastMessage, messages.RegisterMessage)


class Gatherer:
    """Joins messages into blocks for `process`. No output depends on where the blocks are cut."""

    def __init__(self, process: Callable[[Input], None]) -> None:
        self._process, self._version = process, CURRENT_FORMAT
        self._runs: dict[str, _Run] = {}
        # Consecutive batches of one delivery make one block too, as each may be a small file's.
        self._batches: dict[str, list[Readings]] = {}

    def take(
        self,
        message: messages.Message | Readings | Recall,
        origin: Origin,
        version: int,
        received_s: int,
    ) -> None:
        if version != self._version:
            self.finish()
            self._version = version
        if not isinstance(message, _SINGLE):
            self._take_event(event_of(message, origin, received_s))
            return
        run = self._runs.get(message.community)
        if not run or run.kind is not type(message):
            self.end(message.community)
            run = self._runs[message.community] = _Run(type(message), [], [])
        run.rows.append(message)
        run.origins.append(origin)

    def finish(self) -> None:
        for community in [*self._runs, *self._batches]:
            self.end(community)

    def end(self, community: str) -> None:
        if batches := self._batches.pop(community, None):
            joined = Readings.joined(batches)
            joined.delivery = batches[0].delivery
            self._emit(joined)
        if run := self._runs.pop(community, None):
            rows: list[Any] = run.rows
            if run.kind is messages.ReadingMessage:
                self._emit(Readings.of(community, rows, run.origins, separate=True))
            elif run.kind is messages.RegisterMessage:
                self._emit(Registers.of(community, rows, run.origins))
            else:
                self._emit(Forecasts.of(community, rows, run.origins))

    def _take_event(self, event: Input) -> None:
        batches = self._batches.get(event.community)
        if not (batches and isinstance(event, Readings) and event.delivery == batches[0].delivery):
            self.end(event.community)
        if isinstance(event, Readings) and event.delivery:
            self._batches.setdefault(event.community, []).append(event)
        else:
            self._emit(event)

    def _emit(self, event: Input) -> None:
        event.version = self._version
        self._process(event)
