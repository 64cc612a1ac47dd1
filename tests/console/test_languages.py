"""The pages and the services' messages appear in German, French and Italian."""

import ast
import re
from pathlib import Path

import pytest

from harness.catalogues import TRANSLATED, marked_texts
from streams.documents.language import Language, speaking, translations
from streams.web.console import rewording
from tests.console.driver import club_folder, invoiced_club

ROOT = Path(__file__).parents[2]


def blanks(text):
    return sorted(re.findall(r"%(?:\(\w+\))?.?", text))


def test_every_text_is_translated_with_its_blanks_and_no_markup():
    texts = marked_texts()
    for code in TRANSLATED:
        catalogue = translations(code)
        assert catalogue.keys() == texts.keys(), "run `python -m harness.catalogues`"
        for text, forms in texts.items():
            assert [*map(blanks, catalogue[text])] == [*map(blanks, forms)], (code, text)
            assert not re.search('[<>&"]', "".join(catalogue[text])), (code, text)


def test_each_patterns_words_are_still_in_the_source():
    paths = [*(ROOT / "settlement").rglob("*.py"), *(ROOT / "streams").rglob("*.py")]
    source = "\n".join(
        node.value
        for path in paths
        if "console" not in path.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    # A plural's ending is a constant of its own.
    fixed = [w.strip().removesuffix("s") for pieces, _ in rewording.PATTERNS for w in pieces[::2]]
    assert [words for words in fixed if words not in source] == []


@pytest.mark.parametrize(
    ("code", "message", "said"),
    [
        ("en", "[invoicing]: street: is empty", "The community's details: Street: is empty"),
        ("de", "register.csv:3: city: is empty", "register.csv:3: Ort: ist leer"),
        (
            "de",
            "'a: is empty; b': unheard of; is empty.",
            "'a: is empty; b': unheard of; ist leer.",
        ),
        ("it", "2026-06 has that amount open", "2026-06 ha questo importo aperto"),
        ("it", "100%(x)s has that amount open", "100%(x)s ha questo importo aperto"),
        (
            "de",
            "the time from 2026-06-01 00:00 to 2026-06-02 03:00 is not billed: a price is missing.",
            "die Zeit von 01.06.2026 00:00 bis 02.06.2026 03:00 ist nicht abgerechnet: "
            "ein Preis fehlt.",
        ),
    ],
)
def test_known_clauses_are_reworded_and_users_text_is_not(code, message, said):
    with speaking(Language(code)):
        assert rewording.reworded(message) == said


def test_the_pages_have_each_languages_words_numbers_and_dates():
    console = invoiced_club()
    for accepted, heading, amount, day in [
        ("de", "Offene Posten", "72,00", "22.12.2026"),
        ("de-CH", "Offene Posten", "72.00", "22.12.2026"),
        ("fr", "Postes ouverts", "72,00", "22 déc. 2026"),
        ("it", "Partite aperte", "72,00", "22 dic 2026"),
    ]:
        console.client.headers["accept-language"] = accepted
        accounts = console.open("accounts")
        assert heading in accounts and accounts.rows("balances")[0][1] == amount
        account = accounts.follow("Member 1")
        assert account.rows("movements")[0][0] == day
        menu = [a.text_content().strip() for a in accounts.tree.xpath("(//nav)[1]//a")]
        assert len(menu) > 10
        pages = [console.client.get(a) for a in accounts.tree.xpath("(//nav)[1]//a/@href")]
        figures = account.follow(translations(accepted[:2])["Its energy and bills"][0])
        assert amount in figures
        for page in [*pages, figures.answer]:
            assert page.status_code == 200 and f'<html lang="{accepted[:2]}">' in page.text


def test_a_refusal_appears_in_german():
    console = club_folder()
    console.open("readings").submit("import", readings=Path("june.csv")).confirm()
    console.client.headers["accept-language"] = "de"
    refused = console.open("invoices").submit("issue", date="2027-06-15")
    assert "das Datum 15.06.2027 ist mehr als einen Monat von heute entfernt" in refused
    assert not refused.text_of("confirm")
