"""Say the services' commonest messages in the page's language, and without their jargon.

A message is cut into clauses. One that fits a pattern is replaced, and any other stays as it is.
"""

import re
from contextlib import suppress
from datetime import date

from streams.documents.language import N_, _, current_language, day_text, gettext, period_text

_TRANSLATED = (
    N_("nothing was issued"),
    N_("the date %(day)s is before that of the last document, %(last_day)s"),
    N_("the date %(day)s is more than a month from today"),
    N_("the date %(day)s is before the end of %(period)s"),
    N_("%(period)s is not final, for any member"),
    N_("more than %(share)s of %(period)s is estimated for %(members)s"),
    N_("add the readings, or accept the estimates with %(field)s"),
    N_("%(period)s is not billed %(spans)s, for want of readings or prices"),
    N_("add them, or accept the gap with %(field)s"),
    N_("%(period)s was billed under other terms"),
    N_("%(member)s is left out, and its amounts wait for the next order"),
    N_("these months have never been invoiced"),
    N_("the readings of %(meters)s had not begun for some or all of %(period)s"),
    N_("there is no row for the member %(member)s"),
    N_("is empty"),
    N_("is empty, and a reverse charge needs it"),
    N_("is empty, so the invoices do not say why they have no VAT"),
    N_("is given, but the terms have VAT"),
    N_("is empty, and a direct debit needs it"),
    N_("is empty, and direct debits need it"),
    N_("is empty, and the community needs an account"),
    N_("its check digits are wrong"),
    N_("has the wrong length or form"),
    N_("%(fault)s, so %(member)s is neither debited nor paid"),
    N_("%(place)s is about the same member"),
    N_("these columns are not used"),
    N_("%(field)s is %(day)s, and the earliest collection date is %(first_day)s"),
    N_("banks cannot act on %(day)s, so the day is %(next_day)s"),
    N_("%(member)s is debited on %(day)s, too late for this file"),
    N_("make another run"),
    N_("its debit came back, and it owes %(amount)s"),
    N_("a run takes that only with %(field)s"),
    N_("%(document)s has no PDF yet"),
    N_("%(member)s has that amount open"),
    N_("it names %(document)s, of %(member)s"),
    N_("it names run %(run)s"),
    N_("it may be line %(number)s again, from another format"),
    N_("posting %(number)s, by hand"),
    N_("the return of %(member)s's payment in run %(run)s"),
    N_("%(member)s may have it in posting %(number)s"),
    N_("the bank's balance on %(day)s is %(stated)s, and the journal's %(booked)s"),
    N_("A statement may be missing, or a payment that was recorded by hand is in none"),
    N_("it is for the account %(other)s, and the community's is %(own)s"),
    N_("If that is the same, name it with %(field)s"),
    N_("it names no account, and was taken to be the community's"),
    N_("only %(amount)s is unmatched"),
    N_("nothing was posted"),
    N_("a statement has shown such a payment on %(day)s, and it counts already"),
    N_("If this is another, say which with %(field)s"),
    N_("posting %(number)s is the same"),
    N_("give it without a sign"),
    N_("the kind says which way it goes"),
    N_("no run has a payment of that amount for %(member)s that could come back"),
    N_("it has had no e-mail yet, and its documents go back to %(day)s"),
    N_("say where to begin with %(field)s"),
    N_(
        "no bank statement that was read goes up to the due date %(day)s, so members "
        "may have paid unseen"
    ),
    N_("money has come in that is unmatched"),
    N_("%(member)s has had its last reminder, and still owes"),
    N_("member %(member)s is estimated for %(count)s hours"),
    N_("the time %(spans)s is not billed"),
    N_("member %(member)s is not billed %(spans)s"),
    N_("its readings had not begun"),
    N_("a price is missing"),
    N_("its times may be starts or ends"),
    N_("the day or the month may come first"),
    N_("it does not give the unit"),
    N_("it has no UTC offset"),
    N_("name its clock with %(field)s"),
    N_("it may be a decimal or thousands"),
    N_("name the mark with %(field)s"),
    N_("a price"),
    N_("readings, which are overdue"),
    N_("its meters, of which half or more are silent"),
    N_("the end of a delivery, of which only a part has come"),
)
_REWORDED = {
    (
        "Restate to apply that, give the edit a date, or invoice the month as it was "
        "billed with %(field)s"
    ): N_(
        "Apply the terms to the past, give the edit a date, or invoice the month as it "
        "was billed with %(field)s"
    ),
    "[invoicing]": N_("The community's details"),
    "whoever charges VAT needs it, or a tax_number": N_(
        "whoever charges VAT needs it, or a tax number"
    ),
    "is empty, and a vat_exemption needs it": N_("is empty, and an exemption from VAT needs it"),
    "%(member)s is not paid before its debit of %(day)s": N_(
        "the refund to %(member)s waits until its debit of %(day)s has been collected"
    ),
    "no reading of this run could be used": N_("no reading of this import could be used"),
    "add %(field)s start or end": N_("fill in %(field)s"),
    "add %(field)s dmy or mdy": N_("fill in %(field)s"),
    "add %(field)s kWh, Wh, kW or W": N_("fill in %(field)s"),
    "add %(field)s MINUTES": N_("fill in %(field)s"),
    "wattpool's own needs %(columns)s": N_(
        "it does not look like a meter file that wattpool knows"
    ),
    "for an operator's file, pass a profile with %(field)s": N_(
        "an unknown layout needs a profile, which only the command line takes"
    ),
}
_REGISTER_FIELDS = {
    "name": N_("Name"),
    "street": N_("Street"),
    "house_number": N_("House number"),
    "postcode": N_("Postcode"),
    "city": N_("Town"),
    "country": N_("Country"),
    "email": N_("E-mail address"),
    "iban": "IBAN",
    "mandate": N_("Mandate's reference"),
    "mandate_date": N_("Mandate signed on"),
    "creditor_id": N_("Creditor id"),
    "vat_id": N_("VAT id"),
    "tax_number": N_("Tax number"),
    "vat_exemption": N_("Why no VAT is charged"),
}
# Each pattern as its fixed words and the names of its blanks in turn, with what is said instead.
PATTERNS = [
    (re.split(r"%\((\w+)\)s", pattern), wording)
    for pattern, wording in ({text: text for text in _TRANSLATED} | _REWORDED).items()
]
# What is quoted is the user's own text, or a field's label, so no clause ends within it.
_CLAUSE_END = re.compile(
    r"""(?<!\w)'[^']{0,300}'|"[^"]{0,300}"|“[^”]{0,300}”|(?P<end>[:;.] |\.?\n|\.$)"""
)
_PLACE = re.compile(r"\[invoicing\]$|:\d{1,7}$")
_TIME = r"(\d{4}-\d\d-\d\d)([ T]\d\d:\d\d)"
_SPAN = re.compile(f"from {_TIME} to {_TIME}")


def reworded(message: str) -> str:
    ends = [found.span() for found in _CLAUSE_END.finditer(message) if found["end"]]
    said, start, previous = list[str](), 0, ""
    for end, following in [*ends, (len(message), len(message))]:
        clause = message[start:end]
        is_field = clause in _REGISTER_FIELDS and _PLACE.search(previous)
        words = gettext(_REGISTER_FIELDS[clause]) if is_field else _clause(clause)
        said.append(words + message[end:following])
        start, previous = following, clause
    return "".join(said)


def _clause(clause: str) -> str:
    for pieces, wording in PATTERNS:
        if (blanks := _blanks(pieces, clause)) is not None:
            return _(wording, **{name: _localised(name, text) for name, text in blanks.items()})
    return _localised("spans", clause) if _SPAN.match(clause) else clause


def _blanks(pieces: list[str], clause: str) -> dict[str, str] | None:
    """Fit a clause to a pattern in one pass: a blank ends at the next fixed words."""
    if not clause.startswith(pieces[0]):
        return None
    rest, blanks = clause.removeprefix(pieces[0]), {}
    for name, words in zip(pieces[1::2], pieces[2::2], strict=True):
        blanks[name], found, rest = rest.partition(words) if words else (rest, "", "")
        if found != words or not blanks[name]:
            return None
    return None if rest else blanks


def _localised(name: str, text: str) -> str:
    """Write dates as the language does. The blank's name tells them from an id that looks alike."""
    if name == "fault":
        return _clause(text)
    if current_language().code == "en":
        return text
    with suppress(ValueError):
        if name.endswith("day"):
            return day_text(date.fromisoformat(text))
        if name == "period" and re.fullmatch(r"\d{4}-(\d\d|[QH]\d)", text):
            return period_text(text)
        if name == "spans":
            return _SPAN.sub(_span, text)
    return text


def _span(found: re.Match[str]) -> str:
    start, end = (f"{_localised('day', found[at])} {found[at + 1][1:]}" for at in (1, 3))
    return _("from %(start)s to %(end)s", start=start, end=end)
