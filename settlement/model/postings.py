"""What is posted to the members' accounts, besides their documents."""

from typing import Annotated, Literal

from pydantic import Field, StrictBool, model_validator

from settlement.model.base import MAX_MEMBERS, Count, Day, Id, Model, VatRate
from settlement.model.invoicing import NUMBER

MAX_POSTINGS = 2 * MAX_MEMBERS  # in one order, which takes a whole payment run
MAX_MICROS = 10**17
IN_PAYMENT_RUN, OWN_TRANSFER = "community", "member"  # the values of `paid_by`
WAITING = ("asked", "returned", "advance", "held")  # what `released` may name as its reference

PostingKind = Literal[
    "rendered",
    "requested",
    "released",
    "charge",
    "opening",
    "written_off",
    "debit",
    "transfer",
    "confirmed",
    "returned",
    "void",
    "paid",
    "paid_out",
    "advance",
    "reversal",
    "bank_line",
    "bank_balance",
    "seen",
    "set_aside",
    "link_revoked",
    "erased",
    "restored",
    "held",
    "announced",
    "mailed",
    "reminded",
]
SENT: tuple[PostingKind, ...] = ("debit", "transfer")
BY_HAND: tuple[PostingKind, ...] = ("paid", "paid_out", "advance", "returned", "confirmed")
_NEEDS: dict[str, tuple[str, ...]] = {
    "rendered": ("member", "documents", "paid_by", "due", "sha256"),
    "requested": ("member", "micros", "due"),
    "charge": ("member", "micros", "reference"),
    **dict.fromkeys(
        ("opening", "written_off", "paid", "paid_out", "advance"), ("member", "micros")
    ),
    **dict.fromkeys(SENT, ("member", "micros", "run", "reference")),
    **dict.fromkeys(("confirmed", "returned", "void"), ("member", "micros", "refers_to")),
    "announced": ("member", "micros", "due"),
    "mailed": ("member",),
    "reminded": ("member", "micros", "step"),
    "reversal": ("refers_to",),
    "restored": ("documents",),
    "seen": ("micros", "refers_to", "line"),
    "set_aside": ("micros", "line", "booked_as"),
    **dict.fromkeys(("released", "erased", "held"), ("member",)),
}

_Place = Annotated[Count, Field(ge=1, le=10**9)]
_Code = Annotated[str, Field(pattern=r"^[!-~]{1,64}$")]


class Posting(Model):
    """One fact about a member's account, or about the community's bank account."""

    kind: PostingKind = Field(description="What has happened.")
    date: Day = Field(description="When; for a payment run, the day on which the bank is to act.")
    member: Id | None = Field(None, description="Whose account it is about.")
    micros: Count = Field(
        0,
        ge=-MAX_MICROS,
        le=MAX_MICROS,
        description="Money is positive into the community's account, and a claim if a member owes.",
    )
    reference: str = Field(
        "", max_length=140, description="A payment's id, or the treasurer's text."
    )
    documents: list[Annotated[str, Field(pattern=NUMBER)]] = Field(
        [], max_length=1000, description="The numbers of those that it is for."
    )
    refers_to: _Place | None = Field(None, description="The number of an earlier posting.")
    run: _Place | None = Field(None, description="The number of a payment run.")
    batch: _Code | None = Field(None, description="The id of the file that has the payment.")
    line: _Place | None = Field(None, description="The number of the `bank_line` that it explains.")
    part: _Place | None = Field(None, description="Which of that line's transactions, from 1.")
    matched_by: Literal["id", "reference", "iban"] | None = Field(
        None, description="How that line was matched; null if the treasurer assigned it."
    )
    booked_as: Literal["fee", "other", "duplicate"] | None = Field(
        None, description="What a line that is set aside counts as."
    )
    marks: list[_Code] = Field(
        [], max_length=10, description="Short hashes by which a bank line is known again."
    )
    paid_by: Literal["community", "member"] | None = Field(
        None, description="Whether a payment run settles the document, or its member is asked to."
    )
    due: Day | None = Field(None, description="The day by which it is to be paid.")
    sha256: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")] | None = Field(
        None, description="The digest of the PDF, or of the payment file."
    )
    step: Annotated[Count, Field(ge=1, le=9)] | None = Field(
        None, description="Which reminder it is, from 1."
    )
    vat_rate: VatRate | None = Field(None, description="Of a charge; by default that of the fees.")
    recovered: StrictBool = Field(
        False, description="It happened earlier, and is taken from an older ledger or a file."
    )

    @model_validator(mode="after")
    def _complete(self) -> "Posting":
        for name in _NEEDS.get(self.kind, ()):
            if not getattr(self, name):
                raise ValueError(f"the kind `{self.kind}` needs `{name}`")
        if self.kind == "released" and self.reference not in WAITING:
            raise ValueError(f"the reference must be one of {', '.join(WAITING)}")
        if not self.reference.isprintable():
            raise ValueError("a text has no control characters")
        return self


class PostingOrder(Model):
    postings: list[Posting] = Field(
        min_length=1, max_length=MAX_POSTINGS, description="All are posted, in order, or none."
    )
    after: tuple[Count, Count] | None = Field(
        None,
        description="The counts of documents and postings that the sender has seen. If the "
        "community has others, nothing is posted, so a repeated message does no harm.",
    )
