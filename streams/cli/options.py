"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

ConfigFile = Annotated[Path, Argument(help="The community's TOML file.")]
ReadingFiles = Annotated[list[Path], Argument(help="Meter readings.")]
ForecastFiles = Annotated[list[Path] | None, Option(help="A file of forecasts; may be repeated.")]
PriceFiles = Annotated[list[Path] | None, Option(help="A file of prices; may be repeated.")]
LedgerFolder = Annotated[Path, Argument(help="A folder that `wattpool run` wrote.")]
