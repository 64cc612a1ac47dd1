"""Take a delivery through the four stages, and count what comes of it."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from settlement.model.blocks import Input, Output
from settlement.model.inputs import Readings
from settlement.model.outputs import Bills, Rejected, Setpoints
from settlement.model.records import RejectedRecord, StatementRecord
from settlement.model.store import Store
from settlement.pipeline import process
from streams.errors import InputError, describe
from streams.inputs.delivery import Delivery


@dataclass
class Outcome:
    repeated: bool = False  # the ledger's last delivery was the same, so nothing was done
    bills: int = 0
    revised: int = 0
    unplanned: set[int] = field(default_factory=set)  # intervals left to the greedy rule
    rejected: Counter[str] = field(default_factory=Counter)
    examples: dict[str, RejectedRecord] = field(default_factory=dict)  # the first of each code
    statements: list[StatementRecord] = field(default_factory=list)  # all of the ledger's latest
    waiting_from: str | None = None  # readings from then on are kept, but not yet billed
    missing_price: str = ""
    new_terms_from: str | None = None

    def count(self, output: Output) -> None:
        if isinstance(output, Bills):
            self.bills += len(output)
            self.revised += int((output.revision > 0).sum())
        elif isinstance(output, Setpoints):
            self.unplanned.update(output.start_s[output.fell_back].tolist())
        elif isinstance(output, Rejected):
            for record in output.rejections:
                if record.code == "bad_configuration":
                    raise InputError(f"{record.source}: {record.reason}")
                self.rejected[record.code] += 1
                self.examples.setdefault(record.code, record)

    def require_prices(self, delivery: Delivery) -> None:
        if self.missing_price:
            raise InputError(
                f"{delivery.config_path}: {self.missing_price}, so billing stops there; "
                "run again with a --prices file that has it, or with other terms"
            )


def outputs_of(
    delivery: Delivery,
    stores: Mapping[str, Store],
    outcome: Outcome,
    on_input: Callable[[Input], None] = lambda _: None,
) -> Iterator[Output]:
    """Raises `InputError` in the end, if no reading could be used."""
    sources = set(delivery.readings.sources)
    readings = unusable = 0
    for event in delivery.events():
        on_input(event)
        readings += len(event) if isinstance(event, Readings) else 0
        for output in process(event, stores):
            outcome.count(output)
            if isinstance(output, Rejected):
                unusable += sum(r.source.rpartition(":")[0] in sources for r in output.rejections)
            yield output
    if unusable == readings:
        first = outcome.examples[outcome.rejected.most_common(1)[0][0]]
        raise InputError(f"no reading could be used. {describe(first)}")
