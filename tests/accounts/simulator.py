"""Two years of a community, its members and its bank, with a count of the money of its own.

Amounts are cents, and positive where a member owes. The bank reads the payment files as a bank
would. Members go by what their documents say.
"""

import shutil
import sqlite3
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from random import Random

import pandas as pd
from lxml import etree

import wattpool
from harness.banks import Line, bank_csv, camt, mt940
from harness.registers import account, issuer_table, register_rows, register_text
from streams.invoicing import rendering
from streams.invoicing.debit_notice import render_debit_notice
from tests.invoicing.bank_files import check_payment_file

MONTHS = [f"{2026 + n // 12}-{n % 12 + 1:02}" for n in range(24)]
# Each member's first and last month. `mill` needs energy in winter, and has some in summer.
MEMBERS = {"anna": (0, 23), "bert": (0, 13), "cleo": (7, 23), "mill": (0, 23), "farm": (0, 23)}
IBANS = {member: account(number) for number, member in enumerate(MEMBERS, 1)}
BUYS, SELLS, RETURN_FEE, OPENING = 20, 15, 300, 500_000
TERMS = f"""\
id = "simulated"
timezone = "UTC"
currency = "EUR"
interval_minutes = 60
tariff = {{ import_price = 0.3, export_price = 0.05 }}
sharing = {{ allocation = "dynamic", rule = "price", internal_price = 0.2, producer_price = 0.15 }}
intake = {{ correction_months = 30, max_ahead_days = 40, max_power_kw = 9000 }}
members = [
    {{ id = "anna" }}, {{ id = "bert", left = 2027-03-01 }}, {{ id = "cleo", joined = 2026-08-01 }},
    {{ id = "mill" }}, {{ id = "farm" }},
]
{issuer_table()}"""


class KilledError(BaseException):
    pass


def end_of(month):
    return datetime(2026 + (month + 1) // 12, (month + 1) % 12 + 1, 1, tzinfo=UTC)


def needs_kwh(month, random):
    """The farm supplies exactly what the others lack, so every kWh is shared."""
    needs = {m: random.randrange(60, 900) for m, (a, b) in MEMBERS.items() if a <= month <= b}
    needs["mill"] = -random.randrange(10, 50) if 3 <= month % 12 < 9 else needs["mill"]
    return needs | {"farm": needs["farm"] - sum(needs.values())}


def readings(month, needs, hours=range(-24, 1)):
    """A month has only its last day, with all its energy at noon."""
    rows = [
        (member, end_of(month) + timedelta(hours=hour), kwh * (hour == -12))
        for hour in hours
        for member, kwh in (needs if hour else needs_kwh(min(month + 1, 23), Random(0))).items()
    ]
    table = pd.DataFrame(rows, columns=["meter", "start", "kwh"])
    return table.assign(import_kwh=table.kwh.clip(0), export_kwh=(-table.kwh).clip(0)).drop(
        columns="kwh"
    )


def first_needs():
    random = Random(0)
    return [needs_kwh(month, random) for month in range(24)]


def write_template(folder):
    (folder / "c.toml").write_text(TERMS)
    table = pd.concat(readings(month, needs) for month, needs in enumerate(first_needs()))
    wattpool.Ledger(folder / "out").run(folder / "c.toml", table, accept_future=True)


@dataclass
class Booked:
    line: Line
    member: str | None = None  # whose account it changes, beyond what a run has sent
    owed: int = 0  # by how much
    is_known: bool = False


class Simulation:
    def __init__(self, seed, template, monkeypatch, *, renders):
        shutil.copytree(template, ".", dirs_exist_ok=True)
        self.random, self.ledger, self.needs = Random(seed), wattpool.Ledger("out"), first_needs()
        self.today, self.events, self.steps_left = date(2026, 2, 1), Counter(), None
        self.mandates = {member: self.random.random() < 0.6 for member in MEMBERS}
        self.bank, self.files, self.views, self.standing = [], set(), {}, {}
        self.invoiced, self.charged, self.written_off = Counter(), Counter(), Counter()
        self.notices = []
        self.sent = Counter()  # by runs whose files the bank has not refused
        self.may_debit = Counter()  # what documents announced, or the treasurer released
        self._watch(monkeypatch, renders)

    def _watch(self, monkeypatch, renders):
        simulation, connect = self, sqlite3.connect
        replace, render = Path.replace, rendering.render_pdf

        class Mortal(sqlite3.Connection):
            def execute(self, query, *parameters):
                if query == "COMMIT":
                    simulation._step()
                return super().execute(query, *parameters)

        def rendered(view):
            self.views[view.record.number] = view
            return render(view) if renders else repr(view).encode()

        def noticed(community, payment, today):
            self.notices.append((payment, today))
            return (
                render_debit_notice(community, payment, today)
                if renders
                else repr(payment).encode()
            )

        monkeypatch.setattr("streams.services.payments.render_debit_notice", noticed)
        noon = lambda: datetime(*self.today.timetuple()[:3], 12, tzinfo=UTC).timestamp()  # noqa: E731
        monkeypatch.setattr("time.time", noon)
        monkeypatch.setattr(sqlite3, "connect", lambda *a, **k: connect(*a, **k, factory=Mortal))
        monkeypatch.setattr(Path, "replace", lambda *paths: self._step() or replace(*paths))
        monkeypatch.setattr(rendering, "render_pdf", rendered)

    def _step(self):
        if self.steps_left is not None:
            self.steps_left -= 1
            if self.steps_left < 0:
                self.events["kill"] += 1
                raise KilledError

    def happens(self, event, chance):
        happens = self.random.random() < chance
        self.events[event] += happens
        return happens

    def mortally(self, command, *arguments, **options):
        """Perhaps kill a command at one of its commits or files, and then give it again."""
        if self.random.random() < 0.15:
            self.steps_left = self.random.randrange(5)
            with suppress(KilledError):
                command(*arguments, **options)
            self.steps_left = None
        return command(*arguments, **options)

    def play(self):
        for month in range(24):
            self.today = end_of(month).date() + timedelta(days=1)
            self.change_something(month)
            self.invoice(period=MONTHS[month])
            if self.happens("cancellation", 0.2):
                self.cancel_one(month)
            self.pay()
            self.today += timedelta(days=24)
            self.reconcile(
                self.random.sample(range(month + 1), min(month + 1, self.random.choice([0, 1, 2])))
                + [month] * self.happens("statement", 0.6)
            )
        self.today += timedelta(days=150)
        self.reconcile(self.random.sample(range(30), 30))
        return self

    def change_something(self, month):
        member = self.random.choice([m for m, (first, _) in MEMBERS.items() if first <= month])
        if self.happens("mandate", 0.3):
            self.mandates[member] ^= True
        if month and self.happens("correction", 0.06):
            earlier = self.random.randrange(max(month - 3, 0), month)
            self.needs[earlier] = needs_kwh(earlier, self.random)
            self.ledger.run("c.toml", readings(earlier, self.needs[earlier], [-12]))
        if self.happens("charge", 0.1):
            cents = self.random.choice([-517, 1003, 2511])
            self.ledger.charge(member, f"{cents / 100:.2f}", text="Agreed")
            self.charged[member] += cents
        cents = min(self.balances().asked[member], self.known(member), 499)
        if cents > 0 and self.happens("write-off", 0.2):
            self.ledger.record("written-off", member, f"{cents / 100:.2f}")
            self.written_off[member] += cents
        self.write_register()

    def write_register(self):
        signed = {"mandate_date": "2026-01-01"}
        rows = register_rows(
            MEMBERS, **{m: signed | {"mandate": m} for m, has in self.mandates.items() if has}
        )
        Path("register.csv").write_text(register_text(rows))

    def invoice(self, **order):
        self.mortally(self.ledger.invoice, members="register.csv", accept_estimates=True, **order)
        for number in sorted(self.views.keys() - self.standing.keys()):
            view = self.standing[number] = self.views[number]
            member, cents = view.record.member, view.payable_micros // 10_000
            self.invoiced[member] += view.record.gross_micros // 10_000
            if view.member_must_transfer:
                assert not (view.record.cancels or view.is_debited)
                self.member_pays(member, cents, view.reference, number)
            elif cents > 0:
                self.may_debit[member] += cents
        self.check()

    def cancel_one(self, month):
        numbers = [n for n, view in self.standing.items() if view.record.period == MONTHS[month]]
        self.invoice(cancel=self.random.choice(numbers))
        if self.happens("run before the replacement", 0.3):
            self.pay()
        self.mandates[self.standing[max(self.standing)].record.member] = self.random.random() < 0.5
        self.write_register()
        self.invoice(period=MONTHS[month])

    def member_pays(self, member, cents, reference, number="", after_days=0):
        amounts = [cents]
        if self.happens("short", 0.15):
            amounts = [cents // 3, cents - cents // 3][: self.random.choice([1, 2])]
        elif self.happens("twice", 0.1):
            amounts = [cents, cents]
        day = self.today + timedelta(
            after_days + self.random.choice([2, 5, 9, 70 * self.happens("late", 0.5)])
        )
        for part in filter(None, amounts):
            spaced = " ".join(reference[n : n + 4] for n in range(0, len(reference), 4)).lower()
            text = self.random.choice(
                [reference, f"for {spaced}, thanks", f"No. {number}", "energy"]
            )
            iban = self.random.choice([IBANS[member], IBANS[member], account(99)])
            self.book(Line(day, part, text, iban, member), member, -part)
            day += timedelta(self.random.choice([0, 12]))

    def book(self, line, member=None, owed=0):
        line.bank_id = str(len(self.bank) % 7)  # a bank that uses its ids again
        self.bank.append(Booked(line, member, owed))

    def pay(self):
        before, include = self.balances(), ["returned"] * self.happens("debited again", 0.1)
        for member in before.index if include else ():
            self.may_debit[member] += before.returned[member]
        result = self.mortally(self.ledger.payments, "register.csv", include=include)
        for path in sorted(set(Path("out/payments").glob("*.xml")) - self.files):
            self.files.add(path)
            self.hand_in(path, before)
        after = self.balances()
        for member in (m for m in after.index if after.asked[m] > before.asked[m]):
            self.events["asked after all"] += 1
            assert (
                not self.mandates[member] and Path(f"out/accounts/account-{member}.pdf").exists()
            ), result
            self.member_pays(
                member, int(after.asked[member] - before.asked[member]), "", after_days=12
            )
        self.check()

    def hand_in(self, path, before):
        root, sign = etree.parse(path), 1 if "debits" in path.name else -1
        text = lambda node, name: "".join(node.xpath(f"(.//*[local-name()='{name}'])[1]//text()"))  # noqa: E731
        check_payment_file(path.read_bytes())
        lines = []
        for node in root.xpath("//*[local-name()='DrctDbtTxInf' or local-name()='CdtTrfTxInf']"):
            when = text(node.getparent(), "ReqdColltnDt" if sign > 0 else "ReqdExctnDt")
            day = date.fromisoformat(when.strip())
            assert day > self.today and day.weekday() < 5
            [member] = (m for m, iban in IBANS.items() if iban == text(node, "IBAN"))
            cents = int(text(node, "InstdAmt").replace(".", ""))
            assert sign < 0 or self.was_told(member, cents, day, text(node, "Ustrd"))
            # Never more than is open, and never what the member was asked to pay by itself.
            assert 0 < cents <= sign * (self.known(member) - before.asked[member])
            self.may_debit[member] -= cents * (sign > 0)
            assert self.may_debit[member] >= 0 and (sign < 0 or self.mandates[member])
            lines.append(
                Line(
                    day,
                    sign * cents,
                    text(node, "Ustrd"),
                    IBANS[member],
                    member,
                    text(node, "EndToEndId"),
                )
            )
        if self.happens("rejected file", 0.08):
            self.mortally(self.ledger.payments, void=int(path.name[:4]), only=path.stem[5:])
            assert not path.exists()
            self.may_debit.update({line.name: line.cents for line in lines if sign > 0})
            return
        self.sent.update({line.name: line.cents for line in lines})
        form = self.random.choice(["single", "sum", "details"])
        for day in sorted({line.day for line in lines}):
            own = [line for line in lines if line.day == day]
            total = sum(line.cents for line in own)
            batch = Line(day, total, batch=text(root, "MsgId"), details=own * (form == "details"))
            for line in own if form == "single" else [batch]:
                self.book(line)
        for line in (line for line in lines if self.happens("return", 0.12 if sign > 0 else 0.03)):
            back = line.day + timedelta(self.random.choice([3, 30]))
            fee = RETURN_FEE * (sign > 0) * self.random.choice([0, 1])
            self.book(
                Line(back, -line.cents - fee, "AM04", line.iban, line.name, line.end_to_end),
                line.name,
                line.cents,
            )
            if sign > 0 and self.happens("pays after a return", 0.5):
                self.member_pays(
                    line.name, line.cents, "", after_days=(back - self.today).days + 12
                )

    def was_told(self, member, cents, day, text):
        """Whether a document or a notice has named just this debit, two weeks before."""
        told = [
            (view.debit_micros, view.due_date, view.reference, view.record.date)
            for view in self.standing.values()
            if view.record.member == member
        ]
        told += (
            (payment.micros, payment.day, payment.reference, today)
            for payment, today in self.notices
            if payment.party.member == member
        )
        return any(
            (micros, due) == (cents * 10_000, day) and reference in text and (day - on).days >= 14
            for micros, due, reference, on in told
        )

    def reconcile(self, months):
        """Give the statements of these months, each with some days of its neighbours."""
        if self.today < end_of(24).date() and self.happens("stranger", 0.2):
            self.book(
                Line(
                    self.today + timedelta(9),
                    self.random.choice([-1234, 777]),
                    "x",
                    account(98),
                    "other",
                )
            )
        self.record_one_by_hand()
        paths = []
        for month in months:
            first = end_of(month).date() - timedelta(self.random.randrange(12))
            last = min(
                end_of(month + 1).date() + timedelta(self.random.randrange(12)),
                self.today - timedelta(1),
            )
            shown = sorted(
                (b for b in self.bank if first <= b.line.day <= last), key=lambda b: b.line.day
            )
            opening = OPENING + sum(b.line.cents for b in self.bank if b.line.day < first)
            writer = self.random.choice([camt, mt940, bank_csv] if month % 4 else [camt, mt940])
            if shown:
                paths.append(Path(f"statement-{len(paths)}"))
                paths[-1].write_text(
                    writer([booked.line for booked in shown], opening, last), newline=""
                )
            for booked in shown:
                booked.is_known = True
        if paths:
            members = self.random.choice([None, "register.csv", "register.csv"])
            self.mortally(self.ledger.reconcile, paths, members=members)
        for row in self.ledger.export("unmatched").itertuples():
            self.events["assigned"] += 1
            whose = {"set_aside": "other"} if row.name == "other" else {"member": row.name}
            self.ledger.assign(row.line, **whose)
        self.check()

    def record_one_by_hand(self):
        """The treasurer has seen a payment online, before any statement has it."""
        amounts = Counter((b.member, abs(b.line.cents)) for b in self.bank)
        for booked in self.bank:
            is_fresh = not booked.is_known and 0 <= (self.today - booked.line.day).days < 30
            is_plain = booked.owed < 0 and not booked.line.end_to_end
            if (
                is_fresh
                and is_plain
                and amounts[booked.member, -booked.owed] == 1
                and self.happens("recorded", 0.3)
            ):
                self.ledger.record(
                    "paid", booked.member, f"{-booked.owed / 100:.2f}", date=booked.line.day
                )
                booked.is_known = True

    def known(self, member):
        """What the member owes, by all that the treasurer has been told."""
        moved = sum(b.owed for b in self.bank if b.member == member and b.is_known)
        return self.invoiced[member] - self.sent[member] - self.written_off[member] + moved

    def balances(self):
        table = self.ledger.export("balances").set_index("member")
        return (table[["open", "asked", "returned", "unconfirmed"]] * 100).round().astype(int)

    def check(self):
        assert self.balances().open.to_dict() == {member: self.known(member) for member in MEMBERS}

    def counted(self):
        """What each member owes in the end, by its energy and the bank's own entries."""
        owed = Counter(self.charged)
        for member, kwh in (pair for needs in self.needs for pair in needs.items()):
            owed[member] += kwh * (BUYS if kwh > 0 else SELLS)
        for booked in self.bank:
            owed[booked.member] += booked.owed
        owed.subtract(self.sent)
        return {member: owed[member] - self.written_off[member] for member in MEMBERS}
