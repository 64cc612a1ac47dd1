"""The commands that account for a ledger's bills: `verify` and `explain`."""

from typing import Annotated

from typer import Argument

from streams.cli.options import LedgerFolder
from streams.cli.output import standard_output


def verify(folder: LedgerFolder) -> None:
    """Recompute every bill from the stored inputs, and check every balance."""
    from streams.cli.summary import progress_bar
    from streams.ledger.verification import verify_ledger

    with progress_bar() as bar:
        task = bar.add_task("Verifying", total=None)
        checked = verify_ledger(folder, lambda n, total: bar.update(task, completed=n, total=total))
    with standard_output() as output:
        output.write(
            f"{checked.bills:,} billing records and {checked.statements:,} statements follow from "
            "the stored inputs, and every balance holds.\n"
        )


def explain(
    folder: LedgerFolder,
    member: Annotated[str, Argument(help="A member's id.")],
    when: Annotated[str, Argument(help="A time in the hour, such as 2026-06-15T10:00.")],
) -> None:
    """Explain one member's bill for one hour, from the readings to the amount."""
    import unicodedata

    from streams.ledger.database import reading
    from streams.ledger.hours import find_hour
    from streams.report.explanation import headline, sections

    with reading(folder) as database:
        hour = find_hour(database, unicodedata.normalize("NFC", member), when)
    with standard_output() as output:
        output.write(f"{headline(hour)}\n")
        for title, lines in sections(hour).items():
            output.write(f"\n{title}\n" + "".join(f"  {line}\n" for line in lines))
