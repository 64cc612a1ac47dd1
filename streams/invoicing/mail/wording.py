"""The subject and the text of a message, in the member's language."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date

from settlement.billing.members.account import AskedItem, MemberAccount
from settlement.billing.reminders import items_to_pay
from settlement.model.records import InvoiceRecord, PostingRecord
from streams.invoicing.mail.message import one_line
from streams.invoicing.references import payment_reference
from streams.invoicing.view import Letter, title_key


@dataclass(frozen=True)
class Wording:
    letter: Letter
    currency: str
    link: str | None
    today: date

    def subject(self, documents: Sequence[InvoiceRecord], notices: Sequence[PostingRecord]) -> str:
        if len(documents) == 1:
            topic = self._title(documents[0])
        elif documents:
            periods = sorted({document.period for document in documents})
            topic = self._say(
                "subject", period=" – ".join(dict.fromkeys((periods[0], periods[-1])))
            )
        else:
            topic = self.notice_title(notices[-1])
        return self._from_community(topic)

    def notice_title(self, notice: PostingRecord) -> str:
        return self.letter.words[
            "mail_notice" if notice.kind == "announced" else "account_statement"
        ]

    def text(
        self,
        documents: Sequence[InvoiceRecord],
        notices: Sequence[PostingRecord],
        cancelled_by: dict[str, str],
        account: MemberAccount,
        coming: Sequence[PostingRecord],
    ) -> str:
        """List what is attached, and say what is open. `coming` has the runs' future payments."""
        listed = [self._document_line(d, cancelled_by.get(d.number)) for d in documents]
        listed += dict.fromkeys(f"- {self.notice_title(notice)}" for notice in notices)
        return self._framed(
            [self._say("attached"), *listed],
            list(self._balance(account, coming)),
            self._request(items_to_pay(account)),
        )

    def reminder(self, step: int, overdue: Sequence[AskedItem]) -> tuple[str, str]:
        """Return a reminder's subject and text."""
        amount = self._money(sum(item.micros for item in overdue))
        text = self._framed(
            [self._say(f"reminder_{step}", amount=amount)],
            self._request(overdue),
            [self._say("statement")],
        )
        return self._from_community(self._say(f"subject_{step}")), text

    def _balance(self, account: MemberAccount, coming: Sequence[PostingRecord]) -> Iterator[str]:
        for payment in coming:
            day, amount = self.letter.day(payment.date), self._money(payment.micros)
            yield self._say(f"{payment.kind}_on", amount=amount, date=day)
        if micros := account.open_micros:
            yield self._say("you_owe" if micros > 0 else "we_owe", amount=self._money(micros))
        elif not coming:
            yield self._say("settled")
        if account.for_runs < 0:
            yield self._say("transfer", amount=self._money(account.for_runs))
        elif (announced := account.announced_day) and announced >= self.today:
            amount = self._money(account.for_runs)
            yield self._say("debit_on", amount=amount, date=self.letter.day(announced))
        elif account.for_runs and self.letter.member.mandate and not account.awaits_replacement:
            yield self._say("debit", amount=self._money(account.for_runs))

    def _request(self, items: Sequence[AskedItem]) -> list[str]:
        letter, lines = self.letter, []
        for item in items:
            numbers, iban = item.documents, letter.community.iban
            lines.append(
                "- "
                + self._say(
                    "returned" if item.returned else "item",
                    amount=self._money(item.micros),
                    date=letter.day(item.due),
                    reference=payment_reference(numbers[0], iban)
                    if numbers
                    else letter.member.member,
                )
            )
        holder = letter.community.account_holder or letter.community.name
        return [self._say("pay", iban=letter.account, holder=holder), *lines] if lines else []

    def _document_line(self, document: InvoiceRecord, cancelled_by: str | None) -> str:
        side = "owed_to_you" if document.gross_micros < 0 else "owed_by_you"
        parts = [
            self._title(document),
            document.period,
            self._say(side, amount=self._money(document.gross_micros)),
        ]
        parts += [self._say("cancels", number=document.cancels)] if document.cancels else []
        parts += [self._say("cancelled", number=cancelled_by)] if cancelled_by else []
        return f"- {', '.join(parts)}"

    def _title(self, document: InvoiceRecord) -> str:
        return f"{self.letter.words[title_key(document)]} {document.number}"

    def _framed(self, *paragraphs: list[str]) -> str:
        community = self.letter.community
        signature = [
            one_line(line) for line in (community.name, community.contact, community.email)
        ]
        whole = [
            [self._say("greeting", name=self.letter.member.name)],
            *paragraphs,
            [self._say("link"), self.link] if self.link else [],
            [self._say("regards"), *filter(None, signature)],
        ]
        return "\n\n".join("\n".join(lines) for lines in whole if lines) + "\n"

    def _from_community(self, topic: str) -> str:
        return f"{one_line(self.letter.community.name)}: {topic}"

    def _money(self, micros: int) -> str:
        return f"{self.letter.money(abs(micros), self.currency)} {self.currency}"

    def _say(self, key: str, **values: str) -> str:
        words = self.letter.words[f"mail_{key}"]
        return words.format(**{name: one_line(text) for name, text in values.items()})
