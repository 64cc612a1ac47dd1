"""A configuration and its files, as the events that `run` settles and `replay` publishes."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from settlement.model.blocks import Input
from settlement.model.clock import utc
from settlement.model.config import Community
from settlement.model.inputs import Configure, Flush, Forecasts, Prices, Readings
from streams.config_file import read_config
from streams.errors import InputError, unreadable
from streams.meters.plain import read_rows
from streams.meters.price_file import read_prices
from streams.meters.spool import MAX_FILES, Rows, Spool
from streams.meters.table import Table, printable


@dataclass(frozen=True)
class _Files:
    paths: Sequence[Path]
    spool: Spool

    @property
    def sources(self) -> list[str]:
        return [printable(path) for path in self.paths]

    def columns(self, rows: Rows) -> dict[str, Any]:
        names = ("meter", "start_s", "values", "flags", "source", "line")
        arrays = {name: rows[name].astype(np.int64) for name in names}
        return arrays | {"meters": self.spool.meters, "sources": self.sources}


@dataclass(frozen=True)
class Delivery:
    """Every file has been read through, so a fault in one stops the work before it starts."""

    config_path: Path
    config: Community
    readings: _Files
    forecasts: _Files
    prices: list[Prices]
    paths: list[Path]

    def digest(self) -> str:
        whole = hashlib.sha256()
        for path in self.paths:
            with unreadable(path), path.open("rb") as file:
                whole.update(hashlib.file_digest(file, "sha256").digest())
        return whole.hexdigest()

    def events(self) -> Iterator[Input]:
        community, source = self.config.id, printable(self.config_path)
        # Dated, since on Kafka it may overtake the readings of an earlier delivery.
        first = utc(self.readings.spool.first_s)
        yield Configure(
            community=community, config=self.config, effective_from=first, source=source
        )
        yield from self.prices
        for rows in self.forecasts.spool.blocks():
            issued = rows["issued_s"].copy()
            yield Forecasts(community=community, issued_s=issued, **self.forecasts.columns(rows))
        for rows in self.readings.spool.blocks():
            yield Readings(community=community, more=True, **self.readings.columns(rows))
        yield Flush(community=community, source=source)


@contextmanager
def open_delivery(
    config_path: Path, files: Sequence[Path], forecasts: Sequence[Path], prices: Sequence[Path]
) -> Iterator[Delivery]:
    config = read_config(config_path)
    if max(len(files), len(forecasts)) > MAX_FILES:
        raise InputError(f"a delivery has at most {MAX_FILES:,} files")
    with Spool.new_file() as for_readings, Spool.new_file() as for_forecasts:
        yield Delivery(
            config_path,
            config,
            _read(files, Spool(for_readings), config, forecasts=False),
            _read(forecasts, Spool(for_forecasts), config, forecasts=True),
            [series for path in prices for series in read_prices(path, config)],
            [config_path, *files, *forecasts, *prices],
        )


def _read(paths: Sequence[Path], spool: Spool, config: Community, *, forecasts: bool) -> _Files:
    for number, path in enumerate(paths):
        for rows in read_rows(Table(path), spool.names, config.clock, forecasts=forecasts):
            rows["source"] = number
            spool.add(rows)
    if paths and not spool.count:
        kind = "forecast" if forecasts else "reading"
        raise InputError(f"{', '.join(map(str, paths[:5]))}: there is no {kind} below the header")
    return _Files(paths, spool)
