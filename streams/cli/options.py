"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streams.errors import InputError

ConfigFile = Annotated[Path, Argument(help="The community's TOML file.")]
ReadingFiles = Annotated[list[Path], Argument(help="Files of meter readings.")]
ForecastFiles = Annotated[list[Path] | None, Option(help="A file of forecasts; may be repeated.")]
PriceFiles = Annotated[list[Path] | None, Option(help="A file of prices; may be repeated.")]
Ledger = Annotated[str, Argument(help="A ledger's folder, or a postgresql:// address.")]
CommunityId = Annotated[str | None, Option(help="The community's id, if the ledger has several.")]
ImportPrice = Annotated[float, Option(help="The price of a kWh from the grid.")]
ExportPrice = Annotated[float, Option(help="The price of a kWh fed into the grid.")]
TransformerLoss = Annotated[float, Option(help="The part lost in each transformer between areas.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="The seed of all random choices.")]
MetricsPort = Annotated[
    int | None,
    Option(min=0, max=65535, help="The metrics' port. Default: the first free from 9464."),
]
MetricsHost = Annotated[str, Option(help="The address at which to serve metrics.")]
Bootstrap = Annotated[
    str, Option(envvar="WATTPOOL_BOOTSTRAP", help="Kafka's brokers, as HOST:PORT[,HOST:PORT...].")
]
Prefix = Annotated[
    str, Option(envvar="WATTPOOL_PREFIX", help="The start of each topic's and group's name.")
]
Restate = Annotated[
    bool, Option("--restate", help="Apply the configuration to the hours already billed, too.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Show what would change, and change nothing.")]
AcceptFuture = Annotated[
    bool, Option("--accept-future", help="Take readings that leap over a gap into the future.")
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def check_page(flag: str, path: Path) -> None:
    """Refuse a path that no page can be written to, before the work for that page begins."""
    if path.suffix.lower() != ".html" or not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{flag}: name an .html file in a folder that exists, not {path}")
