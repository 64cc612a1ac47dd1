"""Look at meter files before there is a community, and draft its configuration."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from settlement.model.clock import utc_text
from streams.errors import InputError, concerning
from streams.inputs.checks import refuse_ambiguous
from streams.inputs.draft import drafted_config
from streams.inputs.hints import FileHints
from streams.inputs.inspection import Summary, inspect_files
from streams.system.files import replace_file


def inspect(files: Sequence[Path], hints: FileHints) -> dict[str, Any]:
    """What was understood of the files, by meter and channel, ready for JSON."""
    with concerning("bad_file", "files"):
        found = inspect_files(files, hints)
    return {
        "format": ", ".join(dict.fromkeys(file.format for _, file in found.files)),
        "meters": {
            meter: {name: _channel(summary) for name, summary in channels.items()}
            for meter, channels in found.meters.items()
        },
        "notes": [f"{source}: {note}" for source, file in found.files for note in file.notes],
        "doubts": [f"{source}: {doubt}" for source, file in found.files for doubt in file.doubts],
    }


def draft_config(
    files: Sequence[Path], hints: FileHints, out: Path | None, spell: Callable[[str], str]
) -> str:
    """Draft a configuration with a member for each meter, and write it to `out` if that is given.

    `spell` rewrites the options that the draft's comments name.
    """
    if out and out.exists():
        raise InputError(f"{out}: it exists; name another file with the option `out`")
    with concerning("bad_file", "files"):
        found = inspect_files(files, hints)
        for source, file in found.files:
            refuse_ambiguous(source, file)
    text = spell(drafted_config(found, hints.of(Path()).timezone))
    if out:
        replace_file(out, text)
    return text


def _channel(summary: Summary) -> dict[str, Any]:
    return {
        "intervals": summary.intervals,
        "total_kwh": summary.total_kwh,
        "first_start": utc_text(summary.first_s),
        "last_end": utc_text(summary.end_s),
        "interval_minutes": round(summary.usual_s / 60, 2),
        "gaps": summary.gaps,
        "estimated": summary.estimated,
        "repeated_rows": summary.repeated_rows,
    }
