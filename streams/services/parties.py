"""The names, addresses and accounts that documents and payment files need."""

from dataclasses import dataclass

from settlement.model.config import Community
from settlement.model.invoicing import Issuer
from streams.errors import InputError, concerning
from streams.inputs.config_file import Config, config_of
from streams.inputs.hints import Hints, parsed_hint
from streams.inputs.register import MemberRegister, read_register
from streams.inputs.tables.sources import File
from streams.invoicing.letterhead import with_letterhead
from streams.ledger.communities import CommunityInfo
from streams.ledger.database import Database
from streams.ledger.invoices import stored_issuer
from streams.services.location import Location, refuse_another_community


@dataclass(frozen=True)
class Parties:
    """Where the members' details are, and the community's own."""

    members: File  # the register
    config: Config | None = None  # has [invoicing]; by default, that of the ledger's last run
    encoding: str | None = None  # of the register
    date_order: str | None = None


def read_issuer(
    config: Config | None, database: Database, community: CommunityInfo, notes: list[str]
) -> tuple[Issuer, Community | None]:
    """The community's own details, and the configuration if one was given."""
    terms = None if config is None else config_of(config, notes)
    if terms:
        refuse_another_community(terms.id, community.id)
    if (issuer := terms.invoicing if terms else stored_issuer(database)) is None:
        raise InputError(
            "the configuration needs the table [invoicing], with the community's name, street, "
            "postcode, city, country and iban; add it, and name that file with the option `config`",
            code="bad_configuration",
        )
    return issuer, terms


def read_parties(
    parties: Parties, database: Database, community: CommunityInfo
) -> tuple[MemberRegister, Community | None]:
    """The checked register, and the configuration if one was given."""
    notes: list[str] = []
    issuer, terms = read_issuer(parties.config, database, community, notes)
    given = {"encoding": parties.encoding, "date_order": parties.date_order}
    hints = Hints(**{name: parsed_hint(name, text)[2] for name, text in given.items() if text})
    with concerning("bad_file", "members"):
        register = read_register(parties.members, issuer, hints, community.currency)
    register.notes.extend(notes)
    return with_letterhead(register), terms


def register_for(location: Location, parties: Parties) -> MemberRegister:
    with location.reading() as (database, community):
        return read_parties(parties, database, community)[0]
