"""What `run` and `demo` print."""

from collections import defaultdict
from datetime import datetime
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from settlement.model.clock import HOUR_S
from settlement.model.config import Community
from settlement.model.currency import in_currency
from streams.cli.output import counted, discard
from streams.embedded.settling import Outcome
from streams.errors import describe, escaped
from streams.inputs.delivery import Delivery
from streams.ledger.database import FILE_NAME, reading
from streams.ledger.queries import billing_records
from streams.ledger.totals import totals_by, totals_of

_MOST_MEMBERS_LISTED, _MOST_NOTES = 25, 10
_NEVER_CROPPED = 1000  # columns; rich would shorten ids and amounts to fit a narrow terminal


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """The work is done whether or not anyone reads about it; rich would exit with 1."""
        discard(self.file)


def plain_console(*, stderr: bool = False) -> Console:
    """Users' text is printed as it is, never read as markup."""
    return _Console(
        stderr=stderr,
        markup=False,
        highlight=False,
        emoji=False,
        soft_wrap=True,
        width=_NEVER_CROPPED,
    )


def print_summary(config: Community, outcome: Outcome, folder: Path) -> None:
    def money(micros: int) -> str:
        return f"{in_currency(micros, config.currency):,}"

    console, statements = plain_console(), outcome.statements
    if not statements:
        console.print("Nothing could be billed yet.")
        return
    members, total = totals_by("member", statements), totals_of(statements)
    key = "member" if len(members) <= _MOST_MEMBERS_LISTED else "period"
    table = Table(key, box=box.SIMPLE_HEAD)
    for heading in ("alone", "together", "saving", f"billed {config.currency}"):
        table.add_column(heading, justify="right")
    for name, row in totals_by(key, statements).items():
        figures = (row.alone_micros, row.together_micros, row.saving_micros, row.amount_micros)
        table.add_row(name, *map(money, figures))
    console.print(table)

    months = " to ".join(sorted({statements[0].period, statements[-1].period}))
    verb = "saved" if total.saving_micros >= 0 else "lost"
    part = (
        f" ({abs(total.saving_micros) / total.alone_micros:.1%})" if total.alone_micros > 0 else ""
    )
    saving = f"{money(abs(total.saving_micros))} {config.currency}{part}"
    console.print(
        f"{config.id} {verb} {saving} in {months}: "
        f"{money(total.together_micros)} together, {money(total.alone_micros)} alone. "
        f"Its {counted(len(members), 'member')} shared {total.shared_in_wh / 1000:,.0f} kWh.",
        style="bold",
    )
    if total.hours:
        error_kwh = total.forecast_error_wh / total.hours / 1000
        console.print(f"Forecasts missed a member's hour by {error_kwh:,.3f} kWh on average.")
    if total.estimated_hours:
        console.print(f"{total.estimated_hours:,} of {total.hours:,} hourly bills were estimated.")
    if outcome.unplanned:
        console.print(
            f"{counted(len(outcome.unplanned), 'interval')} had no forecast or prices to plan on, "
            "and followed the greedy rule."
        )
    if outcome.revised:
        console.print(f"This run revised {counted(outcome.revised, 'hourly bill')}.")
    if total.adjustment_micros:
        console.print(f"Corrections to final months add {money(total.adjustment_micros)}.")
    console.print(f"See {folder / 'report.html'}; statements.csv and {FILE_NAME} are beside it.")


def print_notes(notes: list[str]) -> None:
    console = plain_console(stderr=True)
    for note in notes[:_MOST_NOTES]:
        console.print(f"note: {escaped(note)}")
    if len(notes) > _MOST_NOTES:
        console.print(f"`wattpool inspect` shows {counted(len(notes) - _MOST_NOTES, 'more note')}.")


def print_warnings(delivery: Delivery, outcome: Outcome, folder: Path) -> None:
    print_notes(delivery.notes)
    console = plain_console(stderr=True)
    if outcome.repeated:
        console.print("note: the last run had these very files, so the ledger is unchanged.")
    if outcome.new_terms_from:
        console.print(
            f"note: the changed configuration applies from {outcome.new_terms_from}; earlier hours "
            "keep their terms. To settle them anew, use another folder."
        )
    for code, count in outcome.rejected.items():
        if code != "missing_price":
            example = escaped(describe(outcome.examples[code]))
            console.print(f"warning: {count:,} rejected as {code}. {example}")
    if outcome.rejected.keys() - {"missing_price"}:
        console.print(f"To list them: wattpool export {folder} rejected")
    heard = {s.member for s in outcome.statements if s.estimated_hours < s.hours}
    if silent := sorted({s.member for s in outcome.statements if s.hours} - heard):
        console.print(f"warning: every hour is estimated for {', '.join(silent[:10])}.")
    if outcome.waiting_from and not outcome.missing_price:
        console.print(
            f"warning: billed up to {outcome.waiting_from}. Readings of a few meters, long after "
            "that, are kept until the others' arrive."
        )


def print_coalitions(config: Community, folder: Path, first: datetime, hours: int) -> None:
    first_s = config.clock.seconds(first)
    groups: dict[str, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    with reading(folder) as database:
        for bill in billing_records(database, first_s, first_s + hours * HOUR_S):
            groups[bill["window_start"]][bill["coalition"]].append(bill["member"])
    console = plain_console()
    console.print(f"Coalitions form anew each hour. On {first:%Y-%m-%d}:")
    for start, coalitions in groups.items():
        local = datetime.fromisoformat(start).astimezone(config.clock.zone)
        console.print(f"  {local:%H:%M}  " + "  ".join(map("+".join, coalitions.values())))
