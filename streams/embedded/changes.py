"""Work out how a run changed the amounts, by member and month."""

from typing import NamedTuple

from streams.embedded.settling import RunResult


class AmountChange(NamedTuple):
    member: str
    period: str
    before_micros: int  # with fees and VAT
    after_micros: int
    adjusted: bool  # the month is final: its statement stays, and a later one has the difference
    carried_micros: int  # the adjustment for final months that this statement gained, before VAT
    restated: bool  # the change is more than the billing of new hours
    due_micros: int  # the difference in what is due

    @property
    def difference_micros(self) -> int:
        return self.after_micros - self.before_micros


def changes_in(result: RunResult) -> list[AmountChange]:
    earlier = {(s.member, s.period): s for s in result.earlier}
    restated = {(record.member, record.period) for record in result.restatements}
    changes = [
        AmountChange(
            r.member, r.period, r.before_micros, r.after_micros, True, 0, True, r.due_change_micros
        )
        for r in result.restatements
        if r.adjusted and (r.before_micros != r.after_micros or r.due_change_micros)
    ]
    for now in result.statements:
        was = earlier.get(key := (now.member, now.period))
        before, adjustment = (was.amount_micros, was.adjustment_micros) if was else (0, 0)
        due = (now.due_micros or 0) - ((was.due_micros or 0) if was else 0)
        if (carried := now.adjustment_micros - adjustment) or now.amount_micros != before or due:
            is_restated = key in restated or bool(carried)
            changes.append(
                AmountChange(*key, before, now.amount_micros, False, carried, is_restated, due)
            )
    return sorted(changes)
