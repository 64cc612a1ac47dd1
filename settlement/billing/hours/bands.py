"""Count energy by its price where prices have bands, so that each price gets a line."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from settlement.model.records import LineKind
from settlement.model.sections.tariff import AgreedPrice, BandedPrice, RetailTariff
from settlement.model.terms import MICROS, Terms
from settlement.numerics.arrays import Floats, Ints
from settlement.sharing.rules import PRICE, RULES

# By kind of line, the energy and its price in micros, as [hour, interval, member or meter].
PricedFlows = Mapping[LineKind, tuple[Ints, Ints | Floats]]
# By kind of line and the index of its member or meter: the Wh at each price in micros.
WhByPrice = dict[tuple[LineKind, int], dict[int, int]]


class BandColumns(NamedTuple):
    """The counters of one kind of line and one price, one for each who may have that price."""

    kind: LineKind
    price_micros: int
    places: list[int]  # of members, or of meters where those have their own lines


@lru_cache(maxsize=1024)
def band_columns(terms: Terms) -> list[BandColumns]:
    """Return the counters that a stored hour has. Changing them takes a new format version."""
    if not terms.rules.prices_bands or terms.config.vpp:
        return []
    places = defaultdict[tuple[LineKind, int], list[int]](list)
    for kind, prices in _fixed_prices(terms):
        for place, own in enumerate(prices):
            for micros in own:
                places[kind, micros].append(place)
    return [BandColumns(*key, places[key]) for key in sorted(places)]


def count_by_band(terms: Terms, flows: PricedFlows) -> Ints:
    """Return the Wh of each of `band_columns`, as [hour, counter]."""
    counted = []
    for kind, micros, places in band_columns(terms):
        wh, price = flows[kind]
        counted.append((wh * (price == micros))[..., places].sum(axis=1))
    return np.concatenate(counted, axis=1)


def wh_by_price(terms: Terms, counted: Ints) -> WhByPrice:
    """Label the counters of `band_columns`, once they are summed over hours."""
    labelled: WhByPrice = defaultdict(dict)
    counters = ((one, place) for one in band_columns(terms) for place in one.places)
    for (one, place), wh in zip(counters, counted.tolist(), strict=True):
        labelled[one.kind, place][one.price_micros] = wh
    return dict(labelled)


def _fixed_prices(terms: Terms) -> Iterator[tuple[LineKind, list[set[int]]]]:
    """Yield each kind of line with the fixed prices of each member or meter that has bands."""
    sharing, members = terms.config.sharing, len(terms.members)
    sides: dict[LineKind, str] = {"grid_import": "import_price", "grid_export": "export_price"}
    for kind, side in sides.items():
        of_tariffs = [_of_tariff(tariff, side) for tariff in terms.tariffs]
        yield kind, [of_tariffs[number] for number in terms.tariff]
    yield "network_rebate", [_of_agreed(sharing.network_rebate)] * members
    buying, selling = sharing.internal_price, sharing.producer_price
    if sharing.by_meter and sharing.rule == PRICE:
        meters = [meter for meter, _ in terms.meters]
        yield "received", [_of_agreed(meter.internal_price, buying) for meter in meters]
        yield "supplied", [_of_agreed(meter.producer_price, selling, buying) for meter in meters]
    elif not sharing.by_meter and (sharing.rule == PRICE or RULES[sharing.rule].key):
        yield "received", [_of_agreed(buying)] * members
        yield "supplied", [_of_agreed(selling, buying)] * members


def _of_tariff(tariff: RetailTariff, side: str) -> set[int]:
    others = [price for band in tariff.bands if (price := getattr(band, side)) is not None]
    return _in_micros(getattr(tariff, side), *others) if others else set()


def _of_agreed(*by_precedence: AgreedPrice | None) -> set[int]:
    price = next((price for price in by_precedence if price is not None), None)
    if not isinstance(price, BandedPrice):
        return set()
    return _in_micros(price.price, *(band.price for band in price.bands))


def _in_micros(*prices: AgreedPrice) -> set[int]:
    return {round(price * MICROS) for price in prices if isinstance(price, float)}
