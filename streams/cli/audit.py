"""The commands that account for a ledger's bills: `verify` and `explain`."""

from typing import Annotated

from typer import Argument

from streams.cli.options import CommunityId, Ledger, LedgerFolder
from streams.cli.output import counted, standard_output


def verify(folder: LedgerFolder) -> None:
    """Recompute the whole ledger from the stored inputs, and check every balance."""
    from streams.ledger.verification import verify_ledger
    from streams.system.progress import progress_bar

    with progress_bar() as bar:
        task = bar.add_task("Verifying", total=None)
        checked = verify_ledger(folder, lambda n, total: bar.update(task, completed=n, total=total))
    restated = f" They include {counted(checked.restatements, 'restatement')}."
    invoiced = f" The numbers and sums of {counted(checked.documents, 'document')} are right."
    with standard_output() as output:
        output.write(
            f"{counted(checked.bills, 'billing record')} and "
            f"{counted(checked.statements, 'statement')} follow from the stored inputs, "
            f"and every balance holds.{restated * bool(checked.restatements)}"
            f"{invoiced * bool(checked.documents)}\n"
        )


def explain(
    ledger: Ledger,
    member: Annotated[str, Argument(help="A member's id.")],
    when: Annotated[str, Argument(help="A time in the hour, such as 2026-06-15T10:00.")],
    community: CommunityId = None,
) -> None:
    """Explain one member's bill for one hour, from the readings to the amount."""
    from settlement.model.base import composed
    from streams.documents.explanation import headline, in_lines, sections
    from streams.documents.hours import find_hour
    from streams.ledger.communities import find_community
    from streams.ledger.places import open_to_read

    with open_to_read(ledger, checked=True) as database:
        hour = find_hour(database, find_community(database, community), composed(member), when)
    with standard_output() as output:
        output.write(f"{headline(hour)}\n")
        for title, parts in sections(hour).items():
            output.write(f"\n{title}\n" + "".join(f"  {line}\n" for line in in_lines(parts)))
