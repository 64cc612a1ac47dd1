"""The unit of a price, from words such as `EUR/MWh` or `Pris (øre/kWh)`."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from settlement.numerics.arrays import Floats

_PER_ENERGY = re.compile(r"(?:/|(?<![^\W\d_])(?:per|pro|pr\.?|je))[ _]*([mk])wh")
_WORD = re.compile(r"[^\W\d_]+|[^\w\s()\[\]{}/,.:;*'\"+|-]")
_SCALE = re.compile(r"(?<![^\W_])(0[.,]0*1|10+|k|m|t|mil+i|mils?|tsd|thousands?|tusen)(?![^\W_])")
_DOLLARS, _CROWNS = "USD AUD CAD NZD SGD", "DKK NOK SEK ISK"
_CODES = f"EUR GBP CHF PLN CZK HUF RON BGN RSD UAH TRY INR JPY CNY ZAR BRL MXN {_DOLLARS} {_CROWNS}"


def _by_word(currencies: dict[str, str]) -> dict[str, list[str]]:
    return {word: codes.split() for words, codes in currencies.items() for word in words.split()}


_MAIN_UNITS = {code.lower(): [code] for code in _CODES.split()} | _by_word(
    {
        "€ euro euros": "EUR",
        "£ pound pounds": "GBP",
        "$ dollar dollars": _DOLLARS,
        "kr krone kroner krona kronor": _CROWNS,
        "fr sfr franken franc francs": "CHF",
        "zł zl złoty zloty": "PLN",
        "kč": "CZK",
        "ft forint": "HUF",
        "lei": "RON",
    }
)
_HUNDREDTHS = _by_word(
    {
        "c ct cts cent cents ¢ centime centimes": f"EUR CHF ZAR {_DOLLARS}",
        "eurocent eurocents ceur eurct snt senti céntimos centimos centesimi": "EUR",
        "øre": "DKK NOK",
        "öre": "SEK",
        "ore oere": "DKK NOK SEK",
        "p pence penny gbx": "GBP",
        "rp rappen": "CHF",
        "gr grosz grosze groszy": "PLN",
        "hal haléř haléřů": "CZK",
        "fillér": "HUF",
        "bani": "RON",
        "paise": "INR",
    }
)
_NO_UNIT = re.compile(
    r".*(prices?|preise?|pris|priser|prijs|hinta)|prix|precio|prezzo|preço|cena|spot|day|ahead"
    r"|dayahead|market|rate|tariff?|cost|value|energy|electricity|import|export|unit|in|net|gross"
    r"|incl?|excl?|vat|buy|sell|wholesale"
)
# Per kWh, and well above any day of 2022's crisis.
_HIGHEST_PLAUSIBLE = dict.fromkeys(f"EUR GBP CHF {_DOLLARS}".split(), 2) | dict.fromkeys(
    ("DKK", "NOK", "SEK", "PLN", "RON"), 15
)


def is_implausibly_high(per_kwh: Floats, currency: str) -> bool:
    """Whether the median price is so high that it must be per MWh or in cents."""
    given = per_kwh[~np.isnan(per_kwh)]
    return len(given) >= 12 and bool(np.median(given) > _HIGHEST_PLAUSIBLE.get(currency, np.inf))


def states_unit(text: str) -> bool:
    return bool(_PER_ENERGY.search(_lowered(text)))


def divisor(text: str, currency: str, names: Iterable[str] = ()) -> int:
    """Return what divides a price in the unit `text` to `currency` per kWh, or raise `ValueError`.

    `names` are those of series, whose words are no units. With no word for money, it is `currency`.
    """
    lowered = _lowered(text)
    if len(found := list(_PER_ENERGY.finditer(lowered))) != 1:
        raise ValueError(f"the unit {text[:60]!r} is not per kWh or per MWh")
    own = {word for name in names for word in _WORD.findall(_lowered(name))}
    before, after = lowered[: found[0].start()], lowered[found[0].end() :]
    main, words = _MAIN_UNITS | {currency.lower(): [currency]}, _WORD.findall(f"{before} {after}")
    money = [word for word in words if word in main or word in _HUNDREDTHS]
    # Beside a known unit, other words are a title, unless they stand where a unit would.
    bracketed = _WORD.findall("".join(re.findall(r"[(\[]([^()\[\]]*)$", before)))
    suspects = [*bracketed, *_WORD.findall(before)[-1:]] if money else words
    unknown = [w for w in suspects if w not in {*money, *own} and not _NO_UNIT.fullmatch(w)]
    if unknown := unknown or _SCALE.findall(before):
        raise ValueError(
            f"{unknown[0][:20]!r} in {text[:60]!r} is no known unit of {currency}; write prices in "
            f"{currency}, under the series' name with _per_kwh or _per_mwh"
        )
    for word in money:
        check_currency(main.get(word) or _HUNDREDTHS[word], currency)
    hundredths = any(word in _HUNDREDTHS for word in money)
    return (100 if hundredths else 1) * (1000 if found[0][1] == "m" else 1)


def check_currency(stated: list[str], currency: str) -> None:
    """Raise `ValueError` unless `currency` is among those that the file's unit may mean."""
    if currency not in stated:
        raise ValueError(
            f"its prices are in {' or '.join(stated)}, but the community's currency is "
            f"{currency}; give prices in {currency}"
        )


def _lowered(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower()
