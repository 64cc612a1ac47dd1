"""Take bank statements in, and let the treasurer explain the lines that wait."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from settlement.model.base import composed
from settlement.model.currency import in_currency, unit_micros
from settlement.model.faults import abridged
from streams.errors import InputError, NotFoundError, check_choice, concerning
from streams.inputs.bank.readers import read_statements
from streams.inputs.bank.statement import Statement
from streams.inputs.config_file import Config
from streams.inputs.hints import Hints, parsed_hint
from streams.inputs.tables.sources import File
from streams.invoicing.bank import lines
from streams.invoicing.bank.matching import LineMatcher
from streams.invoicing.references import compact
from streams.ledger.places import open_to_append
from streams.ledger.reports.journal import journal, last_closing_balance
from streams.services.accounts import Amount, PostingReport, committed, micros_of
from streams.services.bookkeeping import Bookkeeping
from streams.services.location import Location
from streams.services.parties import Parties, read_issuer, register_for

SET_ASIDE = ("fee", "other", "duplicate")


@dataclass(frozen=True)
class StatementOptions:
    members: File | None = None  # the register, whose IBANs help to match
    config: Config | None = None
    account: str | None = None  # how the statements name the community's, if not by its IBAN
    encoding: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    preview: bool = False


@dataclass
class ReconcileReport(PostingReport):
    new_lines: int = 0
    known_lines: int = 0
    unmatched: int = 0
    notes: list[str] = field(default_factory=list)


def reconcile(
    location: Location, files: Sequence[File], options: StatementOptions
) -> ReconcileReport:
    """Post the statements' new lines, and match whatever waits. A bad file changes nothing."""
    books, notes, by_iban = Bookkeeping.at(location).checked(), list[str](), dict[str, str]()
    community = books.community
    with books.location.reading() as (database, _):
        entries = lines.stored_entries(database, community.id)
        own = options.account or read_issuer(options.config, database, community, notes)[0].iban
    given = {name: getattr(options, name) for name in ("encoding", "date_order", "decimal")}
    hints = Hints(**{name: parsed_hint(name, text)[2] for name, text in given.items() if text})
    with concerning("bad_file", "files"):
        statements = [
            s
            for file in files
            for s in _ours(read_statements([file], hints), own, community.currency, notes)
        ]
    if options.members is not None:
        register = register_for(
            books.location,
            Parties(options.members, options.config, options.encoding, options.date_order),
        )
        holders = Counter(party.iban for party in register.members.values())
        by_iban = {
            p.iban: m for m, p in register.members.items() if p.iban and holders[p.iban] == 1
        }
        by_iban = {
            iban: member for iban, member in by_iban.items() if books.items.has_account(member)
        }
    before = books.items.counts.postings
    changed = _add_lines(books, statements, entries, compact(own))
    LineMatcher(books.items, books.documents, books.add).match(entries, by_iban)
    postings = [status.record for number, status in books.items.statuses.items() if number > before]
    if not options.preview:
        books.commit(whole=False)
        # If this step is lost, giving the statements again makes it good.
        with open_to_append(books.location.address) as database:
            lines.store_entries(database, community.id, changed)
    members = sorted({posting.member for posting in postings if posting.member})
    balances = {member: books.items.account(member).open_micros for member in members}
    new = sum(posting.kind == "bank_line" for posting in postings)
    known = sum(len(statement.entries) for statement in statements) - new
    warnings = [f"{s.place}: {note}" for s in statements for note in s.notes] + list(
        gaps_in_statements(books)
    )
    for member in sorted({p.member for p in postings if p.kind == "paid" and p.member}):
        warnings += _overpayment(books, member)
    unmatched = len(lines.unexplained(books.items, entries))
    return ReconcileReport(
        community.currency, postings, balances, warnings, new, known, unmatched, notes
    )


def _overpayment(books: Bookkeeping, member: str) -> Iterator[str]:
    account = books.items.account(member)
    if (micros := -account.open_micros + account.advance) > 0:
        yield (
            f"{member!r} is now owed {in_currency(micros, books.community.currency):,}. If its "
            "payment is on record twice, or was written off, undo that with `wattpool record`"
        )


def gaps_in_statements(books: Bookkeeping) -> Iterator[str]:
    last = last_closing_balance(books.items, journal(books.items, books.documents))
    if last and last[1] != last[2]:
        stated, booked = (in_currency(micros, books.community.currency) for micros in last[1:])
        yield (
            f"the bank's balance on {last[0]} is {stated:,}, and the journal's {booked:,}. A "
            "statement may be missing, or a payment that was recorded by hand is in none"
        )


def _ours(
    statements: list[Statement], own: str, currency: str, notes: list[str]
) -> list[Statement]:
    """Return a file's statements for the community's account. It must have some."""
    if not own:
        raise InputError("[invoicing]: iban: is empty; give it, or the option `account`")
    ours = [s for s in statements if not s.account or _is_account(s.account, own)]
    others = abridged(
        sorted({f"…{compact(s.account)[-4:]}" for s in statements if s not in ours}), 5
    )
    if not ours:
        raise InputError(
            f"{statements[0].place}: it is for the account {others}, and the community's is "
            f"…{compact(own)[-4:]}. If that is the same, name it with the option `account`"
        )
    notes += [f"{statements[0].place}: other accounts were left out: {others}"] * bool(others)
    for statement in ours:
        if statement.currency not in ("", currency):
            raise InputError(
                f"{statement.place}: it is in {statement.currency}, and the books in {currency}"
            )
        amounts = [
            micros
            for e in statement.entries
            for micros in (e.micros, *(t.micros or 0 for t in e.transactions))
        ]
        if any(micros % unit_micros(currency) for micros in amounts):
            raise InputError(f"{statement.place}: an amount has more decimals than {currency} has")
        if not statement.account:
            notes.append(
                f"{statement.place}: it names no account, and was taken to be the community's"
            )
    return ours


def _is_account(named: str, own: str) -> bool:
    """MT940 may give a national number, with the bank's code before it or a currency after it."""
    bank, _, number = re.sub(r"(?<=\d) ?[A-Z]{3}$", "", named.strip().upper()).rpartition("/")
    number, own = compact(number).lstrip("0"), compact(own)
    if own in compact(named):
        return True
    return (
        len(number) >= 5
        and own.endswith(number)
        and (not bank.isdigit() or bank.lstrip("0") in own)
    )


def _add_lines(
    books: Bookkeeping, statements: list[Statement], entries: lines.Entries, own: str
) -> lines.Entries:
    """Add the new lines and closing balances. Returns the entries that are new or say more."""
    known, changed = lines.KnownLines(books.items, entries), lines.Entries()
    balances = {(s.record.date, s.record.micros) for s in books.items.standing("bank_balance")}
    for statement in statements:
        for entry in statement.entries:
            for one in entry.transactions:
                one.iban = "" if one.iban == own else one.iban
            entry.marks = lines.marks_of(entry, statement, books.community.id)
        found = known.find(statement.entries)
        for place, entry in enumerate(statement.entries):
            if place not in found:
                found[place] = books.add(
                    kind="bank_line", date=entry.date, micros=entry.micros, marks=entry.marks
                ).number
            number, status = found[place], books.items.status(found[place])
            # Of a line that is explained only the marks are taken, since its texts may be erased.
            is_done = number in entries and status.explained_micros == entry.micros
            more = entry.model_copy(update={"transactions": [], "text": ""}) if is_done else entry
            entries[number] = changed[number] = (
                lines.merged(entries[number], more) if number in entries else entry
            )
            known.add(number, entry.date, entry.micros, entry.marks)
        if (
            statement.closing
            and statement.format != "camt.052"
            and statement.closing not in balances
        ):
            balances.add(statement.closing)
            books.add(kind="bank_balance", date=statement.closing[0], micros=statement.closing[1])
    return changed


def assign(
    location: Location,
    line: str | int,
    *,
    member: str | None = None,
    run: int | None = None,
    set_aside: str | None = None,
    amount: Amount | None = None,
    advance: bool = False,
) -> PostingReport:
    """Explain a line that waits, or an `amount` of it: by a member, by a run, or by neither."""
    if [member, run, set_aside].count(None) != 2 or (advance and member is None):
        raise InputError(
            "give one of the option `member`, the option `run` and the option `set_aside`"
        )
    if set_aside is not None:
        check_choice("set_aside", set_aside, SET_ASIDE)
    books = Bookkeeping.at(location).checked()
    with books.location.reading() as (database, community):
        entries = lines.stored_entries(database, community.id)
    if (
        part := next(
            (p for p in lines.unexplained(books.items, entries) if p.label == str(line)), None
        )
    ) is None:
        cause = f"no line {line} waits; `wattpool export` lists those that do"
        raise InputError(f"{cause}, and `wattpool record` undoes a match").about(
            "not_found", "line"
        )
    sign = 1 if part.micros > 0 else -1
    matcher = LineMatcher(books.items, books.documents, books.add)
    if amount is not None:
        if (micros := abs(micros_of(amount))) > abs(part.micros):
            raise InputError(
                f"only {in_currency(abs(part.micros), community.currency)} is unmatched",
                field="amount",
            )
        part = replace(part, micros=sign * micros)
    if member is not None:
        matcher.assign(part, composed(str(member)), advance=advance)
    elif run is None:
        matcher.explain(part, None, kind="set_aside", booked_as=set_aside)
    elif payments := matcher.unconfirmed_in(run, part):
        matcher.confirm(part, payments, None)
    else:
        raise NotFoundError(f"run {run} has no unconfirmed payment in that direction", field="run")
    rest = [p for p in lines.unexplained(books.items, entries) if p.line == part.line][:3]
    warnings = [
        f"{in_currency(p.micros, community.currency)} of line {p.label} still waits" for p in rest
    ]
    if member is not None and sign > 0:
        warnings += _overpayment(books, composed(str(member)))
    return committed(books, warnings)
