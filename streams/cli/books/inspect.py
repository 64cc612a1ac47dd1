"""The commands that look at meter files before there is a community: `inspect` and `init`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import AsJson, ReadingFiles
from streams.cli.output import figures_table, json_line, plain_console, print_text
from streams.errors import escaped, with_flags
from streams.inputs.hints import FileHints


@with_hints
def inspect(files: ReadingFiles, as_json: AsJson = False, hints: FileHints = NO_HINTS) -> None:
    """Show what was understood of meter files or bank statements."""
    from streams.services import meter_files

    result = meter_files.inspect(files, hints)
    result |= {
        name: list(map(with_flags, result[name])) for name in ("notes", "doubts") if name in result
    }
    if as_json:
        print_text(json_line(result))
    elif "accounts" in result:
        for account, figures in result["accounts"].items():
            total = f"{figures['total']:,.2f} {escaped(figures['currency'] or '')}"
            print_text(f"{escaped(account)}: {figures['entries']:,} booked entries, {total}\n")
        print_text("".join(f"note: {escaped(note)}\n" for note in result["notes"]))
    else:
        _print(result)


def _print(result: dict[str, Any]) -> None:
    headings = ("intervals", "kWh", "from", "until", "minutes", "gaps", "estimated", "repeated")
    table, console = figures_table(("meter", "channel"), headings), plain_console()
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
        console.print(f"note: {escaped(note)}")
    for doubt in result["doubts"]:
        console.print(f"assumed here, and needed to bill it: {escaped(doubt)}")


@with_hints
def init(
    files: ReadingFiles,
    out: Annotated[Path | None, Option(help="Write it here, not to standard output.")] = None,
    members: Annotated[
        Path | None, Option(help="Also draft the register of members, as this CSV file.")
    ] = None,
    hints: FileHints = NO_HINTS,
) -> None:
    """Draft a community.toml from meter files, with example prices."""
    from streams.services.meter_files import draft_config

    text = draft_config(files, hints, out, with_flags, members)
    print_text(f"Wrote {out}. Put in your prices, and then `wattpool run`.\n" if out else text)
    if out and members:
        print_text(f"Wrote {members}. Fill it in before `wattpool invoice`.\n")
