"""Read the TOML file that describes a shared turbine and battery."""

import tomllib
from pathlib import Path

from pydantic import ValidationError

from settlement.model.faults import first_fault
from settlement.planning.assets import Assets
from streams.config_file import _line_of, _text
from streams.errors import InputError


def read_assets(path: Path) -> Assets:
    text = _text(path)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    try:
        return Assets.model_validate(tomllib.loads(text))
    except ValidationError as error:
        fault = first_fault(error, Assets)
        line = _line_of(fault.key, text)
        raise InputError(f"{path}{f':{line}' if line else ''}: {fault}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
