"""The smallest unit of each currency, after ISO 4217."""

from decimal import Decimal

_WHOLE = "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX VND VUV XAF XOF XPF"
_THOUSANDTHS = "BHD IQD JOD KWD LYD OMR TND"
_DECIMALS = dict.fromkeys(_WHOLE.split(), 0) | dict.fromkeys(_THOUSANDTHS.split(), 3)


def decimals(currency: str) -> int:
    return _DECIMALS.get(currency, 2)


def unit_micros(currency: str) -> int:
    return int(10 ** (6 - decimals(currency)))


def in_currency(micros: int, currency: str) -> Decimal:
    """Convert micros to the amount that is printed: 1,230,000 micros of EUR are 1.23."""
    return Decimal(micros // unit_micros(currency)).scaleb(-decimals(currency))


def as_price(micros: int) -> str:
    """Format a price with all its decimals, and at least two: 0.1283, or 0.20."""
    whole, _, fraction = f"{Decimal(micros).scaleb(-6):f}".partition(".")
    return f"{whole}.{fraction.rstrip('0'):0<2}"
