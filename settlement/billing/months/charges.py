"""Turn a month's totals into charges: who owes how much for what, before any rounding."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeVar

from settlement.billing.hours.bands import WhByPrice, wh_by_price
from settlement.billing.hours.items import METER_ITEMS, Items, member_items_of
from settlement.model.currency import unit_micros
from settlement.model.formats import FormatRules
from settlement.model.outputs import BOOKED
from settlement.model.records import LineKind, Side
from settlement.model.sections.members import Member, Meter
from settlement.model.sections.tariff import AgreedPrice, RetailTariff
from settlement.model.terms import MICROS, Terms
from settlement.numerics.arrays import Ints
from settlement.numerics.rounding import as_written, to_unit
from settlement.sharing.rules import PRICE, RULES

_Value = TypeVar("_Value")
Exact = Fraction | int
# A member's taxed sales by rate, and by whether their VAT is a cost to the community.
Sales = dict[float, dict[bool, Exact]]
RETAIL_KINDS = frozenset[LineKind](
    ("grid_import", "grid_export", "network_rebate", "standing_charge", "peak")
)
CREDITS = ("supplied", "grid_export", "network_rebate")
NOISE_MICROS = 1000  # each hour's items are rounded to a micro
_SIDES: dict[LineKind, Side] = {
    "supplied": "sales",
    "grid_export": "sales",
    "membership_fee": "fees",
    "yearly_fee": "fees",
    "meter_fee": "fees",
    "income": "untaxed",
    "earned": "untaxed",
}


class TermsTotals(NamedTuple):
    """A month's hours under one set of terms, added up."""

    terms: Terms
    totals: Ints  # [BOOKED, member]
    items: Items | None  # format 1 has none


class Heading(NamedTuple):
    """The attributes that identify a statement line. Charges that share them are added up."""

    kind: LineKind
    side: Side
    name: str | None
    meter: str | None
    asset: str | None
    price_micros: int | None
    vat_rate: float
    reverse_charge: bool
    collected: bool


@dataclass
class Sum:
    micros: Exact = 0
    wh: Exact | None = None


class Charge(NamedTuple):
    kind: LineKind
    micros: Exact
    wh: Exact | None = None
    price: AgreedPrice | None = None
    name: str | None = None
    meter: str | None = None
    side: Side | None = None  # by default, its kind's


class Charges:
    """A month's charges by payer. An asset's go to its owners, even those who have left."""

    def __init__(self, rules: FormatRules) -> None:
        self.rules = rules
        self.sales = defaultdict[str, Sales](dict)
        self._charges_vat: dict[str, bool] = {}
        self.of: dict[str, dict[Heading, Sum]] = defaultdict(lambda: defaultdict(Sum))
        self._everyone: dict[str, dict[str, Member]] = {}

    def add_part(self, part: TermsTotals, month: str, month_hours: int) -> None:
        terms, items = part.terms, part.items
        assert items is not None
        meters = defaultdict(list)
        figures = items.meters.T.tolist() or [[]] * len(terms.meters)
        for (meter, place), row in zip(terms.meters, figures, strict=True):
            meters[place].append((meter, dict(zip(METER_ITEMS, row, strict=False))))
        bands = wh_by_price(terms, items.bands) if self.rules.prices_bands else {}
        meter_places = {meter.id: place for place, (meter, _) in enumerate(terms.meters)}
        standing = standing_charges(part, month_hours)
        rows = zip(terms.members, part.totals.T.tolist(), items.members.T.tolist(), strict=True)
        for place, (member, totals, row) in enumerate(rows):
            sums = dict(zip((*BOOKED, *member_items_of(terms)), totals + row, strict=True))
            tariff = terms.tariffs[terms.tariff[place]]
            of_month = Fraction(sums["hours"], month_hours)
            for charge in (
                *_energy_charges(terms, sums, meters[place]),
                *_retail_charges(terms, sums, tariff),
                Charge("standing_charge", standing[place]),
                *_meter_fees(terms, member, [meter for meter, _ in meters[place]], of_month),
            ):
                whose = meter_places[charge.meter] if charge.meter else place
                for priced in _by_price(charge, bands, whose):
                    self.add(terms, member, priced)
            for kind, micros in membership_fees(terms, member, month).items():
                self.add(terms, member, Charge(kind, micros * of_month))

    def add(self, terms: Terms, member: Member, charge: Charge) -> None:
        if not (charge.micros or charge.wh):
            return
        for payer, weight in self.payers(terms, member):
            total = self.of[payer.id][heading := _heading(terms, payer, member, charge)]
            total.micros += charge.micros * weight
            if charge.wh is not None:
                total.wh = (total.wh or 0) + charge.wh * weight
            if heading.side == "sales" and heading.vat_rate and heading.collected:
                sales = self.sales[payer.id].setdefault(heading.vat_rate, {})
                is_cost = self._vat_is_cost(terms)
                sales[is_cost] = sales.get(is_cost, 0) + charge.micros * weight

    def _vat_is_cost(self, terms: Terms) -> bool:
        """Tell whether the community charges no VAT, and so cannot reclaim any."""
        if terms.key not in self._charges_vat:
            billing, own = terms.config.billing, (member.vat_rate for member in terms.members)
            self._charges_vat[terms.key] = any((billing.vat_rate, billing.fees_vat_rate, *own))
        return self.rules.costs_vat and not self._charges_vat[terms.key]

    def total(self, payer: str, kind: LineKind) -> Exact:
        return sum(due.micros for heading, due in self.of[payer].items() if heading.kind == kind)

    def payers(self, terms: Terms, member: Member) -> Iterator[tuple[Member, Exact]]:
        if not member.owners:
            yield member, 1
            return
        if terms.key not in self._everyone:
            self._everyone[terms.key] = {one.id: one for one in terms.config.members}
        weights = {name: as_written(w) for name, w in sorted(member.owners.items()) if w}
        whole = sum(weights.values())
        yield from ((self._everyone[terms.key][name], w / whole) for name, w in weights.items())


def vat_rates(terms: Terms, member: Member) -> dict[Side, float]:
    billing = terms.config.billing
    usual = _or_default(member.vat_rate, billing.vat_rate)
    sales = _or_default(member.sales_vat_rate, _or_default(billing.sales_vat_rate, usual))
    sales, fees = 0.0 if member.reverse_charge else sales, _or_default(billing.fees_vat_rate, usual)
    return {"purchases": usual, "sales": sales, "fees": fees, "untaxed": 0.0}


def collects_everything(terms: Terms, member: Member) -> bool:
    return (member.collects or terms.config.billing.collects) == "everything"


def _heading(terms: Terms, payer: Member, member: Member, charge: Charge) -> Heading:
    side = charge.side or _SIDES.get(charge.kind, "purchases")
    asset = member.id if member.owners else None
    return Heading(
        *(charge.kind, side, charge.name, charge.meter, asset),
        round(charge.price * MICROS) if isinstance(charge.price, float) else None,
        vat_rates(terms, payer)[side],
        payer.reverse_charge and side == "sales",
        # The community is the customer of an asset's retailer, so it collects those charges.
        charge.kind not in RETAIL_KINDS or bool(asset) or collects_everything(terms, payer),
    )


def _energy_charges(
    terms: Terms, sums: dict[str, int], meters: list[tuple[Meter, dict[str, int]]]
) -> Iterator[Charge]:
    config, sharing, received = terms.config, terms.config.sharing, sums["shared_in_wh"]
    buying = selling = None
    if sharing.rule == PRICE or RULES[sharing.rule].key:
        buying = 0.0 if sharing.virtual and not sharing.internal_price else sharing.internal_price
        selling = _or_default(sharing.producer_price, buying)
    if sharing.by_meter and sharing.rule == PRICE:
        for meter, items in meters:
            price = _or_default(meter.internal_price, buying)
            yield Charge("received", items["paid"], items["in_wh"], price, meter=meter.id)
            price = _or_default(meter.producer_price, selling)
            yield Charge("supplied", items["earned"], items["out_wh"], price, meter=meter.id)
    else:
        yield Charge("received", sums["paid"], received, buying)
        yield Charge("supplied", sums["earned"], sums["shared_out_wh"], selling)
    yield Charge("deviation", sums["deviation"])
    if sums["fee"]:
        yield Charge("sharing_fee", sums["fee"], received, config.tariff.sharing_fee)
    for levy in config.billing.levies:
        wh = received * (levy.on != "grid") + sums["grid_import_wh"] * (levy.on != "received")
        micros = Fraction(wh * round(levy.price * MICROS), 1000)
        yield Charge("levy", micros, wh, levy.price, name=levy.name)


def _by_price(charge: Charge, bands: WhByPrice, whose: int) -> list[Charge]:
    """Split a charge into one for each price of its bands, and one for what follows a series."""
    if (counted := bands.get((charge.kind, whose))) is None:
        return [charge]
    per_wh = Fraction(-1 if charge.kind in CREDITS else 1, 1000)
    priced = [
        charge._replace(micros=wh * price * per_wh, wh=wh, price=price / MICROS)
        for price, wh in counted.items()
    ]
    micros = charge.micros - sum(one.micros for one in priced)
    if wh := (charge.wh or 0) - sum(counted.values()):
        return [*priced, charge._replace(micros=micros, wh=wh, price=None)]
    # Under a key, suppliers bear the losses on the way, and so do not get the agreed price.
    return priced if abs(Fraction(micros)) <= NOISE_MICROS else [charge._replace(price=None)]


def _or_default(own: _Value | None, usual: _Value) -> _Value:
    return usual if own is None else own


def _retail_charges(terms: Terms, sums: dict[str, int], tariff: RetailTariff) -> Iterator[Charge]:
    sharing, received = terms.config.sharing, sums["shared_in_wh"]
    bought = sums["grid_import_wh"] + received * sharing.virtual
    sold = sums["grid_export_wh"] + sums["shared_out_wh"] * sharing.virtual
    yield Charge("grid_import", sums["bought"], bought, tariff.import_price)
    yield Charge("grid_export", sums["sold"], sold, tariff.export_price)
    if sums["rebate"]:
        yield Charge("network_rebate", sums["rebate"], received, sharing.network_rebate)


def membership_fees(terms: Terms, member: Member, month: str) -> dict[LineKind, Exact]:
    """Return a member's fees for a whole month. A yearly fee's twelve parts add up exactly."""
    billing, fees = terms.config.billing, dict[LineKind, Exact]()
    monthly = billing.monthly_fee if member.monthly_fee is None else member.monthly_fee
    yearly = billing.yearly_fee if member.yearly_fee is None else member.yearly_fee
    if monthly and not member.owners:
        fees["membership_fee"] = as_written(monthly) * MICROS
    if yearly and not member.owners:
        twelfth, unit = as_written(yearly) * MICROS / 12, unit_micros(terms.config.currency)
        months = int(month[-2:])
        fees["yearly_fee"] = to_unit(twelfth * months, unit) - to_unit(twelfth * (months - 1), unit)
    return fees


def standing_charges(part: TermsTotals, month_hours: int) -> list[Fraction]:
    """Return each member's standing charge for its hours: the whole, or its part of one."""
    terms, hours = part.terms, part.totals[BOOKED.index("hours")].tolist()
    places = list(zip(terms.members, terms.tariff.tolist(), hours, strict=True))
    # An asset has no part in a divided charge, unless only assets are on its tariff.
    people = Counter(number for member, number, _ in places if not member.owners)
    assets = Counter(number for member, number, _ in places if member.owners and member.all_meters)
    fees = [as_written(tariff.monthly_fee) * MICROS / month_hours for tariff in terms.tariffs]
    charges = []
    for member, number, billed in places:
        micros = fees[number] and fees[number] * billed * bool(member.all_meters)
        if micros and terms.tariffs[number].divide_monthly_fee:
            is_spared = bool(member.owners and people[number])
            micros *= Fraction(not is_spared, people[number] or assets[number])
        charges.append(micros)
    return charges


def _meter_fees(
    terms: Terms, member: Member, meters: list[Meter], of_month: Fraction
) -> Iterator[Charge]:
    """Yield the fees on meters, pro rata. Assets pay no fees."""
    for meter in () if member.owners else meters:
        if fee := terms.config.billing.meter_fee if meter.fee is None else meter.fee:
            yield Charge("meter_fee", as_written(fee) * MICROS * of_month, meter=meter.id)
