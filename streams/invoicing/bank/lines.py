"""Know a bank line again in another statement, and list what of each line is not explained.

Banks reuse their ids, and their formats differ in what they say. So two entries are the same line
if they have one day and amount, and disagree in no mark that both have. Entries of one statement
are never the same line.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, timedelta

from settlement.billing.members.open_items import OpenItems
from settlement.model.postings import BY_HAND
from settlement.model.records import PostingRecord
from streams.inputs.bank.statement import MAX_TEXT, BankEntry, BankTransaction, Statement
from streams.invoicing.references import compact, referenced_in
from streams.ledger.database import Database
from streams.ledger.queries import parsed

Entries = dict[int, BankEntry]  # by the number of the line's posting
EXPLAINING = (*BY_HAND, "seen", "set_aside")
_DAYS_APART = 5  # a booking day and a value date, across Easter


@dataclass(frozen=True)
class LinePart:
    """One transaction of a bank line, or the whole line, with what is left to explain of it."""

    line: int
    part: int | None
    date: date
    micros: int
    name: str = ""
    iban: str = ""
    text: str = ""
    ids: tuple[str, ...] = ()  # its end-to-end id, and those of its batch
    is_difference: bool = False  # between the line and its transactions
    is_touched: bool = False  # some of it is explained, or the treasurer has undone that
    may_repeat: int | None = None  # an earlier line, which another format has for a day nearby

    @property
    def label(self) -> str:
        return f"{self.line}.{self.part}" if self.part else str(self.line)


def stored_entries(database: Database, community: str) -> Entries:
    rows = database.execute(
        "SELECT number, entry FROM bank_lines WHERE community = ?", (community,)
    )
    return {number: parsed(BankEntry, text) for number, text in rows}


def store_entries(database: Database, community: str, entries: Entries) -> None:
    database.executemany(
        "INSERT INTO bank_lines VALUES (?, ?, ?) "
        "ON CONFLICT (community, number) DO UPDATE SET entry = excluded.entry",
        [(community, number, entry.model_dump_json()) for number, entry in entries.items()],
    )


def marks_of(entry: BankEntry, statement: Statement, community: str) -> list[str]:
    """Return hashes that tell equal payments apart. An IBAN's is too short to give it away."""
    one = entry.transactions[0] if len(entry.transactions) == 1 else BankTransaction()
    texts = {
        f"id/{statement.format}": entry.bank_id,
        "iban": one.iban,
        "end-to-end": one.end_to_end,
    }
    texts["reference"] = min(referenced_in(f"{one.text} {entry.text}"), default="")
    if statement.format != "table" and not entry.bank_id:  # exports differ in their columns
        texts[f"text/{statement.format}"] = entry.text + one.text
    # Only digits and plain letters count, which any encoding leaves as they are.
    plain = {kind: compact(text.encode("ascii", "ignore").decode()) for kind, text in texts.items()}
    digests = {
        k: hashlib.sha256(f"{community}/{t}".encode()).hexdigest() for k, t in plain.items() if t
    }
    return [f"{kind}={digest[: 4 if kind == 'iban' else 8]}" for kind, digest in digests.items()]


class KnownLines:
    def __init__(self, items: OpenItems, entries: Entries) -> None:
        self._marks = defaultdict[tuple[date, int], dict[int, dict[str, str]]](dict)
        self._by_formats: dict[tuple[date, int], dict[frozenset[str], list[int]]] = {}
        for record in (status.record for status in items.standing("bank_line")):
            marks = entries[record.number].marks if record.number in entries else record.marks
            self.add(record.number, record.date, record.micros, marks)

    def add(self, number: int, day: date, micros: int, marks: list[str]) -> None:
        self._marks[day, micros][number] = _by_kind(marks) | self._marks[day, micros].get(
            number, {}
        )

    def find(self, entries: list[BankEntry]) -> dict[int, int]:
        """Map the places of a statement's entries to the known lines that they are."""
        alike = defaultdict[tuple[date, int], dict[int, dict[str, str]]](dict)
        found = dict[int, int]()
        for place, entry in enumerate(entries):
            alike[entry.date, entry.micros][place] = _by_kind(entry.marks)
        for key, new in alike.items():
            found |= _paired(new, dict(self._marks.get(key, {})))
        return found

    def repeated_by(self, line: PostingRecord) -> int | None:
        """Return an earlier line that may be this one, dated differently by another format."""
        own = self._marks[line.date, line.micros][line.number]
        own_formats = _formats_of(own)
        for days in (*range(-_DAYS_APART, 0), *range(1, _DAYS_APART + 1)):
            key = line.date + timedelta(days), line.micros
            for formats, numbers in self._grouped_by_formats(key).items():
                for number in numbers if formats.isdisjoint(own_formats) else ():
                    marks = self._marks[key][number]
                    if number < line.number and all(marks.get(k, own[k]) == own[k] for k in own):
                        return number
        return None

    def _grouped_by_formats(self, key: tuple[date, int]) -> dict[frozenset[str], list[int]]:
        if key not in self._by_formats:
            self._by_formats[key] = defaultdict(list)
            for number, marks in self._marks.get(key, {}).items():
                self._by_formats[key][_formats_of(marks)].append(number)
        return self._by_formats[key]


def _formats_of(marks: dict[str, str]) -> frozenset[str]:
    return frozenset([kind.partition("/")[2] for kind in marks if "/" in kind] or ["table"])


def _by_kind(marks: list[str]) -> dict[str, str]:
    return {kind: digest for kind, _, digest in (mark.partition("=") for mark in marks)}


def _paired(new: dict[int, dict[str, str]], known: dict[int, dict[str, str]]) -> dict[int, int]:
    """Pair those that agree in all the kinds of mark that both have, the most kinds first."""
    groups: list[dict[frozenset[str], list[int]]] = [defaultdict(list), defaultdict(list)]
    for by_kinds, side in zip(groups, (new, known), strict=True):
        for number, marks in side.items():
            by_kinds[frozenset(marks)].append(number)
    found: dict[int, int] = {}
    for own, other in sorted(
        ((a, b) for a in groups[0] for b in groups[1]), key=lambda p: -len(p[0] & p[1])
    ):
        kinds, waiting = sorted(own & other), defaultdict[tuple[str, ...], list[int]](list)
        for number in reversed([number for number in groups[1][other] if number in known]):
            waiting[tuple(known[number][kind] for kind in kinds)].append(number)
        for place in groups[0][own]:
            if place not in found and (same := waiting[tuple(new[place][kind] for kind in kinds)]):
                found[place] = same.pop()
                del known[found[place]]
    return found


def merged(stored: BankEntry, new: BankEntry) -> BankEntry:
    """Add to a line what another statement says of it, such as the details of a batch."""
    transactions = max(stored.transactions, new.transactions, key=len)
    if len(stored.transactions) == len(new.transactions) == 1:
        one, other = stored.transactions[0], new.transactions[0]
        fields = {name: value or getattr(other, name) for name, value in one}
        transactions = [BankTransaction(**fields | {"text": _joined(one.text, other.text)})]
    marks = _by_kind(new.marks) | _by_kind(stored.marks)
    return stored.model_copy(
        update={"transactions": transactions, "text": _joined(stored.text, new.text)}
        | {"batches": list(dict.fromkeys(stored.batches + new.batches))}
        | {"marks": [f"{kind}={digest}" for kind, digest in marks.items()]}
    )


def _joined(text: str, more: str) -> str:
    return text if compact(more) in compact(text) else f"{text} {more}".strip()[:MAX_TEXT]


def unexplained(items: OpenItems, entries: Entries) -> list[LinePart]:
    """Return what waits of each line, by date."""
    explained, touched = Counter[tuple[int, int | None]](), set()
    for status in items.statuses.values():
        if (record := status.record).line and record.kind in EXPLAINING:
            undone = status.followed_by.get("reversal")
            explained[record.line, record.part] += 0 if undone else record.micros
            if not (undone and items.status(undone).record.matched_by):
                touched.add((record.line, record.part))
    split, known, found = {line for line, part in touched if part}, KnownLines(items, entries), []
    for status in items.standing("bank_line"):
        record, left = status.record, status.record.micros - status.explained_micros
        entry = entries.get(record.number) or BankEntry(date=record.date, micros=record.micros)
        parts = list(_parts(record.number, entry))
        if len(parts) > 1 and (record.number, None) not in touched:
            rests = [(part, part.micros - explained[part.line, part.part]) for part in parts]
        else:
            rests = [(_whole(record.number, entry), left)]
        rests = [(part, micros) for part, micros in rests if micros]
        earlier = known.repeated_by(record) if rests else None
        for part, micros in rests:
            is_touched = (part.line, part.part) in touched or (not part.part and part.line in split)
            found.append(replace(part, micros=micros, is_touched=is_touched, may_repeat=earlier))
    return sorted(found, key=lambda part: (part.date, part.line))


def _parts(line: int, entry: BankEntry) -> Iterator[LinePart]:
    amounts = [one.micros for one in entry.transactions if one.micros]
    if len(amounts) == len(entry.transactions):
        for place, (one, micros) in enumerate(zip(entry.transactions, amounts, strict=True), 1):
            yield LinePart(
                line, place, entry.date, micros, one.name, one.iban, one.text, (one.end_to_end,)
            )
        if amounts and (rest := entry.micros - sum(amounts)):
            yield LinePart(
                line, len(amounts) + 1, entry.date, rest, text=entry.text, is_difference=True
            )


def _whole(line: int, entry: BankEntry) -> LinePart:
    one = entry.transactions[0] if len(entry.transactions) == 1 else BankTransaction()
    text, ids = f"{one.text} {entry.text}".strip(), (one.end_to_end, *entry.batches)
    return LinePart(line, None, entry.date, entry.micros, one.name, one.iban, text, ids)
