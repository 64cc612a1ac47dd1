"""The commands that look at meter files before there is a community: `inspect` and `init`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import AsJson, ReadingFiles
from streams.cli.output import standard_output, with_flags
from streams.errors import InputError, escaped
from streams.inputs.hints import FileHints

if TYPE_CHECKING:
    from streams.inputs.inspection import Inspection, Summary


@with_hints
def inspect(files: ReadingFiles, as_json: AsJson = False, hints: FileHints = NO_HINTS) -> None:
    """Show what was understood of meter files: totals, gaps and quality."""
    from streams.inputs.inspection import inspect_files

    found = inspect_files(files, hints)
    result: dict[str, Any] = {
        "format": ", ".join(dict.fromkeys(file.format for _, file in found.files)),
        "meters": {
            meter: {name: _channel(summary) for name, summary in channels.items()}
            for meter, channels in found.meters.items()
        },
        "notes": [f"{source}: {note}" for source, file in found.files for note in file.notes],
        "doubts": [f"{source}: {doubt}" for source, file in found.files for doubt in file.doubts],
    }
    if as_json:
        with standard_output() as output:
            output.write(json.dumps(result, ensure_ascii=False) + "\n")
    else:
        _print(result)


def _channel(summary: "Summary") -> dict[str, Any]:
    from settlement.model.clock import utc_text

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


def _print(result: dict[str, Any]) -> None:
    from rich import box
    from rich.table import Column, Table

    from streams.cli.books.summary import plain_console

    headings = ("intervals", "kWh", "from", "until", "minutes", "gaps", "estimated", "repeated")
    columns = (Column(heading, justify="right") for heading in headings)
    table, console = Table("meter", "channel", *columns, box=box.SIMPLE_HEAD), plain_console()
    for meter, channels in result["meters"].items():
        for name, figures in channels.items():
            shown = figures | {"total_kwh": f"{figures['total_kwh']:,.3f}"}
            table.add_row(
                meter,
                name,
                *(
                    v if isinstance(v, str) else f"{v:,g}" if v < 1e6 else f"{v:,}"
                    for v in shown.values()
                ),
            )
    console.print(f"Format: {result['format']}", table)
    for note in result["notes"]:
        console.print(f"note: {escaped(with_flags(note))}")
    for doubt in result["doubts"]:
        console.print(f"assumed here, and needed to bill it: {escaped(with_flags(doubt))}")


@with_hints
def init(
    files: ReadingFiles,
    out: Annotated[Path | None, Option(help="Write it here, not to standard output.")] = None,
    hints: FileHints = NO_HINTS,
) -> None:
    """Draft a community.toml from meter files. It runs as it is; put in your prices."""
    from streams.inputs.doubts import refuse_doubts
    from streams.inputs.draft import drafted_config
    from streams.inputs.inspection import inspect_files
    from streams.system.files import replace_file

    if out and out.exists():
        raise InputError(f"{out}: it exists; name another file with --out")
    found: Inspection = inspect_files(files, hints)
    for source, file in found.files:
        refuse_doubts(source, file)
    text = drafted_config(found, hints.of(Path()).timezone)
    if out:
        replace_file(out, text)
    with standard_output() as output:
        output.write(
            f"Wrote {out}. Put in your prices, and then `wattpool run`.\n" if out else text
        )
