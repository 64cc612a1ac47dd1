"""Look at meter files and bank statements without a ledger, and draft a configuration."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from settlement.model.clock import utc_text
from settlement.model.currency import in_currency
from streams.errors import InputError, concerning
from streams.inputs.bank.readers import is_statement, read_statements
from streams.inputs.bank.statement import BankEntry, Statement
from streams.inputs.checks import refuse_ambiguous
from streams.inputs.draft import REGISTER_COLUMNS, drafted_config, drafted_register
from streams.inputs.hints import FileHints
from streams.inputs.inspection import Summary, inspect_files
from streams.inputs.tables.sources import File
from streams.ledger.exports import csv_text
from streams.system.files import replace_file


def inspect(files: Sequence[File], hints: FileHints) -> dict[str, Any]:
    """What was understood of the files, by meter and channel or by account, ready for JSON."""
    with concerning("bad_file", "files"):
        if files and is_statement(files[0]):
            return _accounts(read_statements(files, hints.of(Path())))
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
    files: Sequence[File],
    hints: FileHints,
    out: Path | None,
    spell: Callable[[str], str],
    members: Path | None = None,
) -> str:
    """Draft a configuration with a member for each meter, and write it to `out` if that is given.

    `spell` rewrites the options that the draft's comments name. `members` gets a draft register.
    """
    for option, path in (("out", out), ("members", members)):
        if path and path.exists():
            raise InputError(f"{path}: it exists; name another file with the option `{option}`")
    if members and (members.suffix.lower() != ".csv" or members == out):
        raise InputError("name a file of its own that ends in .csv", field="members")
    with concerning("bad_file", "files"):
        found = inspect_files(files, hints)
        for source, file in found.files:
            refuse_ambiguous(source, file)
    text = spell(drafted_config(found, hints.of(Path()).timezone))
    if members:
        # Excel reads UTF-8 only after this mark.
        replace_file(members, "\N{BOM}" + csv_text([*REGISTER_COLUMNS], drafted_register(found)))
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


def _accounts(statements: list[Statement]) -> dict[str, Any]:
    by_account, accounts = defaultdict[tuple[str, str], list[BankEntry]](list), {}
    for statement in statements:
        by_account[statement.account or "account", statement.currency] += statement.entries
    for (account, currency), entries in by_account.items():
        days = [str(entry.date) for entry in entries]
        accounts[f"{account} {currency}" if account in accounts else account] = {
            "currency": currency or None,
            "entries": len(entries),
            "total": float(in_currency(sum(entry.micros for entry in entries), currency)),
            "first_date": min(days, default=None),
            "last_date": max(days, default=None),
        }
    return {
        "format": ", ".join(dict.fromkeys(statement.format for statement in statements)),
        "accounts": accounts,
        "notes": [
            f"{statement.place}: {note}" for statement in statements for note in statement.notes
        ],
    }
