"""Bring the pages' catalogues up to date, and print what is not yet translated."""

from collections.abc import Iterator
from pathlib import Path

from babel import Locale
from babel.messages import Catalog
from babel.messages.extract import extract_from_file
from babel.messages.pofile import read_po, write_po

from settlement.sharing.rules import RULES
from streams.documents.language import LANGUAGES
from streams.ledger.reports.account import ENTRIES

_STREAMS = Path(__file__).parents[1] / "streams"
_EXTRACTORS = {".py": "python", ".html": "jinja2.ext:babel_extract"}
_HEADER = """\
# The pages of wattpool in {name}: model-translated, and not reviewed by a native speaker.
# `python -m harness.catalogues` adds new texts and removes those that are gone.
msgid ""
msgstr ""
"Language: {code}\\n"
"Content-Type: text/plain; charset=utf-8\\n"
"Plural-Forms: nplurals=2; plural=(n {plural});\\n"

"""
TRANSLATED = [code for code in LANGUAGES if code != "en"]


def marked_texts() -> dict[str, tuple[str, ...]]:
    """Find the pages' English texts: for each, its form for one and any form for many."""
    texts = dict[str, tuple[str, ...]]({text: (text,) for text in _constants()})
    for path in [*(_STREAMS / "web").rglob("*"), *(_STREAMS / "documents").rglob("*")]:
        if extractor := _EXTRACTORS.get(path.suffix):
            for _, text, _, _ in extract_from_file(extractor, path, options={"silent": "false"}):
                forms = (text,) if isinstance(text, str) else tuple(filter(None, text))
                texts[forms[0]] = max(forms, texts.get(forms[0], ()), key=len)
    return texts


def _constants() -> Iterator[str]:
    """Texts that pages translate, from packages that know nothing of languages."""
    yield from ENTRIES.values()
    yield from (rule.in_words for rule in RULES.values())


def update(code: str, texts: dict[str, tuple[str, ...]]) -> list[str]:
    """Rewrite a language's catalogue, and return the texts that it does not translate."""
    path = _STREAMS / "documents" / "translations" / f"{code}.po"
    with path.open("rb") as file:
        old = read_po(file)
    new, missing = Catalog(), []
    for text, forms in sorted(texts.items()):
        key = forms if len(forms) > 1 else text
        kept = old.get(text)
        own = kept.string if kept and kept.id == key else None
        new.add(key, own).flags.clear()
        if not own or not all(own):
            missing.append(text)
    with path.open("wb") as file:
        plural = "> 1" if code == "fr" else "!= 1"
        file.write(
            _HEADER.format(name=Locale(code).english_name, code=code, plural=plural).encode()
        )
        write_po(file, new, width=0, no_location=True, omit_header=True)
    return missing


def main() -> None:
    texts = marked_texts()
    for code in TRANSLATED:
        for text in update(code, texts):
            print(f"{code}: {text}")


if __name__ == "__main__":
    main()
