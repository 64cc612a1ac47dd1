"""What the commands print about a run."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

from rich.table import Table

from settlement.model.currency import in_currency
from settlement.model.faults import abridged
from streams.cli.output import counted, figures_table, money, plain_console, print_notes, warn
from streams.documents.wording import SIMULATED
from streams.errors import escaped
from streams.services.deliveries import AmountChange, RunReport
from streams.services.terms import TermsComparison

_MOST_MEMBERS_LISTED, _MOST_CHANGES, _MOST_NAMES = 25, 12, 5


def print_run(report: RunReport, folder: Path, *, dry_run: bool, withdrawal: bool = False) -> None:
    """Print what a run changed or would change, and then its notes and warnings."""
    files = abridged(report.files, _MOST_NAMES)
    if report.files and withdrawal:
        plain_console().print(f"{'It would withdraw' if dry_run else 'Withdrew'} {escaped(files)}.")
    if prefix := report.result.published_to:
        plain_console().print(f"Published it for the workers of {prefix}, who settle it.")
    elif dry_run:
        _print_dry_run(report)
    else:
        _print_restated(report, folder)
        print_summary(report, folder)
    print_notes(report.notes)
    if report.files and not withdrawal:
        so = ", so the ledger is unchanged" if report.result.repeated else ""
        print_notes([f"already in the ledger: {files}{so}."])
    warn(report.warnings)


def print_comparison(terms: TermsComparison) -> None:
    state = "new" if terms.is_new else counted(len(terms.changes), "change")
    lines = [f"{terms.community}: {'unchanged' if terms.is_unchanged else state}"]
    lines += (f"  {change}" for change in terms.changes)
    plain_console().print("\n".join(map(escaped, lines)))


def print_comparisons(compared: list[TermsComparison], *, restate: bool, dry_run: bool) -> None:
    changed = [terms for terms in compared if not terms.is_unchanged]
    for terms in changed:
        print_comparison(terms)
    count = len(compared if restate else changed)
    plain_console().print(
        f"{'It would publish' if dry_run else 'Published'} {counted(count, 'configuration')}, "
        f"{'leaving' if dry_run else 'and left'} out {len(compared) - count:,} as unchanged."
    )
    warn(warning for terms in compared for warning in terms.warnings)


def print_summary(report: RunReport, folder: Path) -> None:
    result, config = report.result, report.config
    amount = partial(money, currency=config.currency)
    console, statements = plain_console(), result.statements
    if not statements:
        console.print("Nothing could be billed yet.")
        return
    members, total = report.totals_by("member"), report.total
    key = "member" if len(members) <= _MOST_MEMBERS_LISTED else "period"
    headings = (f"due {config.currency}", "retailer", "alone", "together", "fees", "saving")
    table = figures_table([key], headings)
    for name, row in report.totals_by(key).items():
        fees = row.saving_micros - row.net_saving_micros
        owed, costs = (row.due_micros, row.retailer_micros), (row.alone_micros, row.together_micros)
        figures = (*owed, *costs, fees, row.net_saving_micros)
        table.add_row(name, *("" if micros is None else amount(micros) for micros in figures))
    console.print(table)
    console.print("Due is owed to the community, with VAT; if negative, the community owes it.")
    for line in _about_the_account(report, amount):
        console.print(line)

    months = " to ".join(sorted({statements[0].period, statements[-1].period}))
    verb = "saved" if total.saving_micros >= 0 else "lost"
    part = (
        f" ({abs(total.saving_micros) / total.alone_micros:.1%})" if total.alone_micros > 0 else ""
    )
    saving = f"{amount(abs(total.saving_micros))} {config.currency}{part}"
    console.print(
        f"{config.id} {verb} {saving} in {months}: "
        f"{amount(total.together_micros)} together, {amount(total.alone_micros)} alone. "
        f"Its {counted(len(members), 'member')} shared {total.shared_in_wh / 1000:,.0f} kWh.",
        style="bold",
    )
    if total.simulated:
        console.print(SIMULATED)
    if total.hours:
        error_kwh = total.forecast_error_wh / total.hours / 1000
        console.print(f"Forecasts missed a member's hour by {error_kwh:,.3f} kWh on average.")
    if total.estimated_hours:
        console.print(f"{total.estimated_hours:,} of {total.hours:,} hourly bills were estimated.")
    if result.unplanned:
        console.print(
            f"{counted(len(result.unplanned), 'interval')} had no forecast or prices to plan on, "
            "and followed the greedy rule."
        )
    if result.revised:
        console.print(f"This run revised {counted(result.revised, 'hourly bill')}.")
    if total.adjustment_micros:
        console.print(f"Corrections to final months add {amount(total.adjustment_micros)}.")
        console.print("They are in what is due and in the retailer's part, but not in the saving.")
    console.print(f"See {folder / 'report.html'}; statements.csv and ledger.sqlite are beside it.")


def _about_the_account(report: RunReport, amount: Callable[[int], str]) -> Iterator[str]:
    accounts = report.accounts
    names = accounts[0].entries if accounts else ()
    sums = {name: sum(account.entries[name] for account in accounts) for name in names}
    if named := [f"{n.replace('_', ' ')} {amount(micros)}" for n, micros in sums.items() if micros]:
        due = amount(sum(account.due_micros for account in accounts))
        yield f"The community's own account has the {due} that are due: {', '.join(named)}."
    if earned := sum(account.income_micros for account in accounts):
        yield f"Shared energy earned it {amount(earned)} from outside."


def _print_dry_run(report: RunReport) -> None:
    console, result, config = plain_console(), report.result, report.config
    if changes := report.changes:
        console.print(_table_of(changes, config.currency))
    for reason in dict.fromkeys(record.reason for record in result.restatements):
        console.print(f"It would restate the past: {escaped(reason)}.")
    console.print(
        f"This run would change {counted(len(changes), 'amount') if changes else 'no amount'}, "
        f"issue {counted(result.bills - result.revised, 'new hourly bill')} and revise "
        f"{result.revised:,}. Nothing was written.",
        style="bold",
    )


def _print_restated(report: RunReport, folder: Path) -> None:
    console, result, config = plain_console(), report.result, report.config
    for reason in dict.fromkeys(record.reason for record in result.restatements):
        console.print(f"This run restated the past: {escaped(reason)}.")
    if changes := [change for change in report.changes if change.restated]:
        largest = sorted(changes, key=lambda change: -abs(change.difference_micros))
        console.print(_table_of(sorted(largest[:_MOST_CHANGES]), config.currency))
        if len(changes) > _MOST_CHANGES:
            console.print(
                f"These are the largest of {len(changes):,}. "
                f"To list them: wattpool export {folder} restatements"
            )


def _table_of(changes: list[AmountChange], currency: str) -> Table:
    headings = ("before", "after", f"difference {currency}", "of it, due")
    table = figures_table(("member", "month"), headings)
    table.add_column("adjustment")
    for change in changes:
        before, after, difference, carried, due = (
            in_currency(micros, currency)
            for micros in (
                *(change.before_micros, change.after_micros),
                *(change.difference_micros, change.carried_micros, change.due_micros),
            )
        )
        how = f"includes {carried:+,} for final months, before VAT" if carried else "no"
        how = "yes: the month is final" if change.adjusted else how
        figures = f"{before:,}", f"{after:,}", f"{difference:+,}", f"{due:+,}"
        table.add_row(change.member, change.period, *figures, how)
    return table


def print_coalitions(report: RunReport, folder: Path, first: datetime, hours: int) -> None:
    from streams.services.reports import Reports

    groups: dict[datetime, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for bill in Reports(str(folder)).bills(str(first.date())):
        start = datetime.fromisoformat(bill["window_start"]).astimezone(report.config.clock.zone)
        groups[start.replace(tzinfo=None)][bill["coalition"]].append(bill["member"])
    console = plain_console()
    console.print(f"Coalitions form anew each hour. On {first:%Y-%m-%d}:")
    for start in (first + timedelta(hours=n) for n in range(hours)):
        console.print(f"  {start:%H:%M}  " + "  ".join(map("+".join, groups[start].values())))
