"""Read a plan's inputs: the meter readings, and what 1 kW of new plant would have made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from settlement.model.clock import Clock
from settlement.numerics.arrays import Floats
from streams.errors import InputError
from streams.inputs.delivery import open_delivery
from streams.inputs.generation_file import read_generation
from streams.inputs.hints import FileHints, Hints
from streams.inputs.weather_file import Quantity, read_weather
from streams.studies.history import MeteredHistory, read_history


@dataclass(frozen=True)
class GenerationSource:
    """Where a new plant's output comes from: a generation file, or a model on a weather file."""

    generation: Path | None
    weather: Path | None
    quantity: Quantity
    output: Callable[[Floats], Floats]


def read_inputs(
    config: Path,
    clock: Clock,
    files: Sequence[Path],
    prices: Sequence[Path],
    plant: GenerationSource,
    hints: FileHints,
) -> tuple[MeteredHistory, Floats, list[str]]:
    """Return the metered history, the plant's kWh per kW by interval, and the readers' notes."""
    path = plant.generation or plant.weather
    if not path or (plant.generation and plant.weather):
        cause = "give either the option `generation` or the option `weather`"
        raise InputError(cause + ", not both" * bool(path))
    if plant.weather:
        made = read_weather(path, clock, hints.of(path), plant.quantity, plant.output)
    else:
        made = read_generation(path, clock, hints.of(path))
    with open_delivery(
        config, files, [], prices, hints_without(hints, path, [*files, *prices])
    ) as given:
        history = read_history(given)
    return history, made.during(history.intervals), given.notes


def hints_without(hints: FileHints, path: Path, others: Sequence[Path]) -> FileHints:
    """Drop the hints that apply only to `path`, which a delivery of `others` would refuse."""

    def applies(hint: FileHints, file: Path) -> bool:
        return hint.of(file) != Hints()

    each = (FileHints((hint,)) for hint in hints.given)
    rest = (h for h in each if not applies(h, path) or any(applies(h, file) for file in others))
    return FileHints(tuple(hint.given[0] for hint in rest))
