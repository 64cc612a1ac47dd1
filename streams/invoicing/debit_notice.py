"""Render the notice that announces a debit which no document has announced as it is."""

from datetime import date

from streams.inputs.register import Party
from streams.invoicing.payments import Payment
from streams.invoicing.pdf import letter_page, render_page
from streams.invoicing.view import Letter

_MOST_DOCUMENTS = 12


def render_debit_notice(community: Party, payment: Payment, today: date) -> bytes:
    letter = Letter(community, party := payment.party)
    words, amount = letter.words, f"{letter.money(payment.micros, 'EUR')} EUR"
    facts = [[words["date"], letter.day(today)], [words["member"], party.member]]
    numbers = ["…"] * (len(payment.documents) > _MOST_DOCUMENTS)
    numbers += payment.documents[-_MOST_DOCUMENTS:]
    remarks = [
        words["notice_debit"].format(
            amount=amount, date=letter.day(payment.day), account=party.iban[-4:]
        ),
        words["notice_mandate"].format(
            mandate=party.mandate, creditor=community.creditor_id, reference=payment.reference
        ),
        *[words["notice_documents"].format(numbers=", ".join(numbers))] * bool(numbers),
    ]
    return render_page(letter_page(letter, words["notice"], facts) | {"remarks": remarks}, today)
