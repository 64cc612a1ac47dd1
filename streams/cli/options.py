"""Arguments that several commands take."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Argument, Option

from streams.errors import InputError

if TYPE_CHECKING:
    from pydantic import BaseModel

_Model = TypeVar("_Model", bound="BaseModel")

ConfigFile = Annotated[Path, Argument(help="The community's TOML file.")]
ReadingFiles = Annotated[list[Path], Argument(help="Meter readings.")]
ForecastFiles = Annotated[list[Path] | None, Option(help="A file of forecasts; may be repeated.")]
PriceFiles = Annotated[list[Path] | None, Option(help="A file of prices; may be repeated.")]
Ledger = Annotated[str, Argument(help="A ledger's folder, or a postgresql:// address.")]
CommunityId = Annotated[str | None, Option(help="Which one, if the ledger has several.")]
ImportPrice = Annotated[float, Option(help="Per kWh from the grid.")]
ExportPrice = Annotated[float, Option(help="Per kWh to the grid.")]
TransformerLoss = Annotated[float, Option(help="At each of the two transformers between areas.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="For whatever is drawn at random.")]
MetricsPort = Annotated[
    int | None, Option(min=0, max=65535, help="Default: the first free port from 9464.")
]
MetricsHost = Annotated[str, Option(help="Where Prometheus can reach it.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def choose(flag: str, name: str, names: Collection[str]) -> None:
    from settlement.model.faults import unknown_name

    if name not in names:
        raise InputError(f"{flag}: {unknown_name(name, names)}")


def check_page(flag: str, path: Path) -> None:
    """Before the work whose results it is to show."""
    if path.suffix.lower() != ".html" or not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{flag}: name an .html file in a folder that exists, not {path}")


def checked(model: type[_Model], **options: object) -> _Model:
    """The options that were given, which are named as the model's keys are."""
    from pydantic import ValidationError

    from settlement.model.faults import first_fault

    try:
        return model.model_validate({k: v for k, v in options.items() if v is not None})
    except ValidationError as error:
        fault = first_fault(error, model)
        raise InputError(f"--{str(fault.key[0]).replace('_', '-')}: {fault.cause}") from None
