"""Render a member's account statement, which also asks for whatever the member has to pay."""

from datetime import date, timedelta
from itertools import accumulate

from settlement.billing.members.account import MemberAccount
from settlement.model.invoicing import first_day, last_day
from streams.invoicing.pdf import epc_code, letter_page, render_page
from streams.invoicing.references import payment_reference
from streams.invoicing.view import Letter
from streams.ledger.reports.members import Movement

_TIME_TO_PAY = timedelta(days=14)
_DOCUMENTS = ("invoice", "credit_note")


def render_account_statement(
    letter: Letter,
    account: MemberAccount,
    movements: list[Movement],
    currency: str,
    today: date,
    period: str | None = None,
) -> bytes:
    """Render the account as it stands, or as it stood at the end of a period."""
    words, facts = letter.words, [["date", letter.day(today)], ["member", letter.member.member]]
    first, last = date.min, date.max
    if period:
        first, last = first_day(period), last_day(period)
        facts.append(["period", f"{letter.day(first)} – {letter.day(last)}"])
    shown = [line for line in movements if first <= line.date <= last]
    opening = sum(line.micros for line in movements if line.date < first)
    balances = list(accumulate((line.micros for line in shown), initial=opening))
    rows = [[words["brought_forward"], "", "", "", "", letter.money(opening, currency)]] * bool(
        period
    )
    for line, balance in zip(shown, balances[1:], strict=True):
        money = (letter.money(micros, currency) for micros in (line.micros, balance))
        rows.append(
            [words[f"entry_{line.kind}"], line.reference, "", letter.day(line.date), *money]
        )
    total = f"{letter.money(abs(balances[-1]), currency)} {currency}"
    labelled = [[words[key], value] for key, value in facts]
    page = letter_page(letter, words["account_statement"], labelled) | {
        "header": [words["entry"], "", words["date"], currency, words["balance"]],
        "lines": rows,
        "total": [words["you_owe" if balances[-1] >= 0 else "we_owe"], total],
    }
    if (asked := min(account.asked_micros, account.open_micros)) > 0 and not period:
        numbers = [number for item in account.asked for number in item.documents]
        numbers += (line.reference for line in reversed(movements) if line.kind in _DOCUMENTS)
        reference = (
            payment_reference(numbers[0], letter.community.iban)
            if numbers
            else letter.member.member
        )
        amount = f"{letter.money(asked, currency)} {currency}"
        due = letter.day(max(today + _TIME_TO_PAY, *(item.due for item in account.asked)))
        page["remarks"] = [
            words["pay_open"].format(
                amount=amount, date=due, iban=letter.account, reference=reference
            )
        ]
        if numbers and currency == "EUR":
            page["code"] = epc_code(letter.community, asked, reference)
    return render_page(page, today)
