"""Variants of a community's terms: a few overriding keys, and perhaps new solar or a battery."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

from pydantic import Field

from settlement.checks import checked_schedule
from settlement.model.base import ConfigError, Fee, Id, Key, Model, Number
from settlement.model.config import Change, Community, Table, is_price
from settlement.model.faults import CONFIG_FAULTS, first_fault, unknown_name
from settlement.model.sections.members import Battery, Weight
from settlement.model.sections.schemes import Round
from settlement.sharing.rules import PRICE, RULES

NEW_SOLAR, NEW_BATTERY = "new-solar", "new-battery"  # the ids of the assets that a variant adds
MAX_VARIANTS = 20
_KEYED_BY_IDS = ("owners", "shares", "tariffs", "areas", "income_prices")  # an id may be any word


class Purchase(Model):
    cost: Fee = Field(description="What it costs to buy and install.")
    yearly_cost: Fee = Field(0.0, description="What it costs to run.")
    owners: dict[Id, Weight] = Field({}, description="By default all members, equally.")


class NewSolar(Purchase):
    kw: Number = Field(gt=0, le=1e5, description="Its rated power.")
    like: Id | None = Field(None, description="A meter whose generation or export it follows.")
    like_kw: Number | None = Field(None, gt=0, description="The rated power behind that meter.")


class NewBattery(Purchase, Battery):
    mode: Literal["simulated"] = "simulated"


class Variant(Model):
    """Each table overrides the keys that it names, at all times, as a dated change does."""

    name: Id
    tariff: Table = {}
    tariffs: dict[Id, Table] = {}
    formation: Table = {}
    dispatch: Table = {}
    sharing: Table = {}
    billing: Table = {}
    members: list[Table] = []
    shares: Literal["equal", "fitted"] | None = None
    solar: NewSolar | None = None
    battery: NewBattery | None = None

    @property
    def purchases(self) -> list[Purchase]:
        return [purchase for purchase in (self.solar, self.battery) if purchase]


class VariantList(Model):
    variants: list[Variant] = Field(min_length=1, max_length=MAX_VARIANTS)

    def checked(self, config: Community, taken: Collection[str]) -> list[Variant]:
        """Return the variants, or raise `ConfigError` if one could not be settled."""
        names = set(taken)
        for number, variant in enumerate(self.variants):
            try:
                if variant.name in names:
                    raise ConfigError(("name",), f"{variant.name!r} is the name of another variant")
                _check(variant, config)
            except ConfigError as fault:
                raise ConfigError(("variants", number, *fault.key), fault.cause) from None
            names.add(variant.name)
        return self.variants


def completed(variant: Variant, config: Community) -> Variant:
    """Add the keys without which a variant's purchases would be of no use."""
    sharing, dispatch = dict(variant.sharing), dict(variant.dispatch)
    allocation = sharing.get("allocation", config.sharing.allocation)
    if variant.shares:
        allocation = "static"
    elif variant.purchases and allocation == "operator":  # whose figures know nothing of them
        sharing["allocation"] = sharing.get("agreed_key", config.sharing.agreed_key)
    if variant.battery and allocation != "coalitions" and config.dispatch.controller != "lookahead":
        dispatch.setdefault("controller", "pooled")  # the others serve no neighbour under a key
    return variant.model_copy(update={"sharing": sharing, "dispatch": dispatch})


def gives_no_share(config: Community) -> bool:
    """Tell whether the key allots nothing to a meter that is added without a share."""
    key, has_shares = config.sharing.legal_key, any(m.has_share for m in config.members)
    rounds = config.sharing.rounds or [Round()]
    return config.sharing.by_meter and all(
        (one.key or key) != "dynamic" and (has_shares or one.shares is not None) for one in rounds
    )


def terms_under(variant: Variant, config: Community, shares: Mapping[str, float]) -> Community:
    """Return a variant's terms, unchecked. `shares` stand for those that it wants worked out."""
    variant = completed(variant, config)
    sharing = dict(variant.sharing)
    if variant.shares:
        sharing |= {"allocation": "static", "rounds": [{"shares": dict(shares)}]}
    named = variant.model_dump(include=set(Change.model_fields)) | {"sharing": sharing}
    tables = without_keys(config.model_dump(), _unused(variant, sharing, config))
    changes = [_overridden(change, named) for change in tables.pop("changes")]
    change = Change.model_validate(named | {"from": "2000-01-01"})
    changed = Community.model_validate(tables).changed_by(change)
    tables = changed.model_dump()
    tables["members"] += _assets(variant, changed)
    return Community.model_validate(tables | {"changes": changes})


def at_price(config: Community, price: float) -> Community:
    """Return terms with one agreed price. A fixed margin of the community's stays."""
    paid, earned = config.sharing.internal_price, config.sharing.producer_price
    margin = paid - earned if isinstance(paid, float) and isinstance(earned, float) else 0.0
    prices = {"internal_price": price, "producer_price": round(price - margin, 6)}
    return terms_under(Variant(name=PRICE, sharing={"rule": PRICE} | prices), config, {})


def _check(variant: Variant, config: Community) -> None:
    ids, meters = [member.id for member in config.members], config.meter_ids()
    for place, update in enumerate(variant.members):
        if update.get("id") not in ids:
            raise ConfigError(("members", place, "id"), unknown_name(str(update.get("id")), ids))
    for key in ("allocation", "rounds") if variant.shares else ():
        if variant.sharing.get(key, "static") != "static":
            raise ConfigError(("sharing", key), "leave it out: `shares` sets a static key")
    if solar := variant.solar:
        if (solar.like is None) != (solar.like_kw is None):
            raise ConfigError(("solar",), "give `like` and `like_kw` together")
        if solar.like and solar.like not in meters:
            raise ConfigError(("solar", "like"), unknown_name(solar.like, meters))
    try:
        terms = terms_under(variant, config, {min(meters, default=ids[0]): 1.0})
        checked_schedule(terms)
    except CONFIG_FAULTS as error:
        raise _in_variant(first_fault(error, Community), variant, ids) from None
    if variant.battery and terms.members[-1].id == NEW_BATTERY and gives_no_share(terms):
        cause = "it has no share, and could never charge; add it with `solar`, or use a dynamic key"
        raise ConfigError(("battery",), cause)


def _in_variant(fault: ConfigError, variant: Variant, ids: Sequence[str]) -> ConfigError:
    """Reword a fault in a variant's whole terms for the place where the variant has it."""
    key: Key = fault.key
    if key[:1] != ("members",) or len(key) < 2 or not isinstance(key[1], int):
        return fault
    if key[1] >= len(ids):
        is_solar = variant.solar and key[1] == len(ids)
        return ConfigError(("solar" if is_solar else "battery", *key[2:]), fault.cause)
    if (member := ids[key[1]]) in (updated := [update["id"] for update in variant.members]):
        return ConfigError(("members", updated.index(member), *key[2:]), fault.cause)
    return ConfigError((), f"member {member!r}, {'.'.join(map(str, key[2:]))}: {fault.cause}")


def _unused(variant: Variant, sharing: Table, config: Community) -> set[str]:
    """Name the keys of the terms that a variant's own key or rule would refuse or be bound by."""
    allocation = sharing.get("allocation", config.sharing.allocation)
    rule, unused = sharing.get("rule", config.sharing.rule), set[str]()
    if sharing.keys() & {"rule", "allocation"} and rule != PRICE:
        unused.add("producer_price")
        has_key = isinstance(rule, str) and rule in RULES and RULES[rule].key
        unused |= set() if has_key else {"internal_price"}
    if allocation != "coalitions":
        unused |= {"max_size", "island"}
    if "rounds" in sharing or ("allocation" in sharing and allocation in ("dynamic", "coalitions")):
        unused |= {"rounds", "share"}
    return unused | ({"rounds"} if any("share" in update for update in variant.members) else set())


def without_keys(value: Any, unused: set[str]) -> Any:
    """Return a configuration's tables without these keys, at any depth."""
    if isinstance(value, list):
        return [without_keys(inner, unused) for inner in value]
    if not isinstance(value, dict):
        return value
    return {
        key: inner if key in _KEYED_BY_IDS else without_keys(inner, unused)
        for key, inner in value.items()
        if key not in unused
    }


def _overridden(change: Table, named: Table) -> Table:
    """Return a dated change without the keys that a variant names."""
    updates = {update["id"]: update for update in named["members"]}
    members = [_less(m, updates.get(m["id"], {})) | {"id": m["id"]} for m in change["members"]]
    return _less(change, named) | {"members": members}


def _less(table: Table, named: Table) -> Table:
    kept = {key: value for key, value in table.items() if key not in named}
    for key in table.keys() & named.keys():
        old, new = table[key], named[key]
        if isinstance(old, dict) and isinstance(new, dict) and not is_price(new):
            kept[key] = _less(old, new)
    return kept


def _assets(variant: Variant, config: Community) -> list[Table]:
    everyone = {member.id: 1.0 for member in config.members if not member.owners}
    assets: list[Table] = []
    if solar := variant.solar:
        owners = solar.owners or everyone
        assets.append({"id": NEW_SOLAR, "owners": owners, "max_power_kw": 10 * solar.kw})
    if battery := variant.battery:
        # A key allots to meters, so there it goes behind the new solar's if it can.
        if not (config.sharing.by_meter and solar and solar.owners == battery.owners):
            assets.append({"id": NEW_BATTERY, "owners": battery.owners or everyone})
        device = battery.model_dump(include=set(Battery.model_fields))
        if config.sharing.by_meter:
            assets[-1]["meters"] = [assets[-1]["id"]]
        assets[-1]["battery"] = device
    return assets
