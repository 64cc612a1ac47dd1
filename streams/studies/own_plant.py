"""A plant that keeps its own books: its file, its forecasts, and a schedule for each day."""

import json
import logging
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field

from settlement.model.base import ConfigError, Id, Model
from settlement.model.sections.plants import EndOfDay, Plant
from settlement.plants.alliance import MeteredDay, PlantDay, Schedule
from settlement.plants.checks import check_plant
from settlement.plants.scheduling import plant_day
from streams.errors import InputError
from streams.inputs.config_file import config_of, read_toml
from streams.inputs.delivery import open_delivery
from streams.inputs.hints import FileHints
from streams.studies.vpp import day_of, energy_of
from streams.system.files import make_folder, replace_file, unreadable, unwritable

log = logging.getLogger(__name__)

FORMAT = 1


class PlantFile(Model):
    community: Id = Field(description="The alliance's id.")
    id: Id = Field(description="The plant's id among its members.")
    plant: Plant = Field(description="As `members.plant` in the alliance's file.")


class _DayFile(BaseModel):
    format: int
    talk: str
    closing: tuple[EndOfDay | None, EndOfDay | None]


class OwnPlant:
    """A self-scheduling plant. It rereads its files for each day, so they may be edited."""

    def __init__(self, file: Path, forecasts: Sequence[Path], hints: FileHints, out: Path) -> None:
        self._file, self._forecasts, self._hints, self._out = file, forecasts, hints, out
        first = self._read(1)
        self.community, self.id = first.community, first.id
        make_folder(out)

    def day(self, day: date, terms: Mapping[str, Any], seed: int) -> PlantDay:
        """Model the plant's day as the alliance would, if it had this plant's data and no other."""
        own = self._read(terms["interval_minutes"]).plant
        config = config_of(
            {name: terms[name] for name in ("timezone", "currency", "interval_minutes")}
            | {"id": self.community, "members": [{"id": self.id, "plant": own}]}
            | {"vpp": {"schedule_at": terms["schedule_at"]}, "intake": {"max_power_kw": 1e6}}
            | {"tariff": {"import_price": 0, "export_price": 0}}
        )
        with open_delivery(config, [], self._forecasts, [], self._hints) as delivery:
            event, alone = day_of(delivery, day)
        if before := self._stored(self._path(day - timedelta(1))):
            event.opening = {self.id: before.closing}
        return plant_day(event, alone, 0, seed)

    def on_its_own(self, day: date, schedule: Schedule, account: MeteredDay) -> None:
        """Store the day's schedule without trades, which stands until an agreement replaces it."""
        self._write(self._path(day), day, "", schedule, account)

    def propose(self, day: date, talk: str, schedule: Schedule, account: MeteredDay) -> None:
        """Store a proposed schedule before it is promised, so that a restart cannot lose it."""
        self._write(self._path(day, ".proposed"), day, talk, schedule, account)

    def conclude(self, day: date, talk: str, trading: bool) -> None:
        proposed = self._path(day, ".proposed")
        if (stored := self._stored(proposed)) and stored.talk == talk:
            with unwritable(proposed):
                proposed.replace(self._path(day)) if trading else proposed.unlink()
            log.info("%s: %s", self._path(day), "agreed" if trading else "no trades")

    def _read(self, interval_minutes: int) -> PlantFile:
        def checked(file: PlantFile) -> PlantFile:
            for name in sorted(file.plant.model_fields_set & {"external", "node"}):
                raise ConfigError(("plant", name), "belongs in the alliance's file")
            check_plant(("plant",), file.plant, interval_minutes)
            return file

        return read_toml(self._file, PlantFile, checked)

    def _path(self, day: date, state: str = "") -> Path:
        return self._out / f"{day}{state}.json"

    def _write(self, path: Path, day: date, talk: str, plan: Schedule, account: MeteredDay) -> None:
        stored = _DayFile(format=FORMAT, talk=talk, closing=account.closing).model_dump()
        starts = {"session_starts": plan.starts.tolist()}
        figures = {"day": str(day), "operating_costs": plan.parts, "kwh": energy_of(plan)}
        replace_file(path, json.dumps(stored | figures | starts) + "\n")

    def _stored(self, path: Path) -> _DayFile | None:
        with unreadable(path):
            text = path.read_bytes() if path.exists() else None
        try:
            if text is not None and json.loads(text)["format"] > FORMAT:
                raise InputError(f"{path}: is of a later release; upgrade wattpool")
            return None if text is None else _DayFile.model_validate_json(text)
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{path}: is damaged; delete it to go on without it") from None
