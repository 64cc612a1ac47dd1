"""The coordinator's stand-in for a plant that runs in a process of its own."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

import numpy as np

from settlement.model.handoffs import DayAhead
from settlement.model.terms import Terms
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import UnsolvableError
from settlement.plants.alliance import Alliance, Bid, Commits, MeteredDay, Schedule, SilentError
from settlement.plants.scheduling import seed_of
from streams.kafka.exchange.messages import Answer, Ask, ExchangeTopics, Question

_ANSWERS_A_DAY = 10  # times `answer_seconds`, so that a slow plant cannot run out the event's time
_POLL_S = 0.5


class RemotePlant:
    """A `Party` that is asked over Kafka. An unusable answer counts as no answer."""

    def __init__(
        self, channel: ExchangeTopics, event: DayAhead, terms: Terms, alliance: Alliance, place: int
    ) -> None:
        assert terms.config.vpp is not None
        self._channel = channel
        self._id = alliance.plants[place].id
        self._day = alliance.day_of(place)
        self._timeout_s = terms.config.vpp.answer_seconds
        self._left_s, self._asked = _ANSWERS_A_DAY * self._timeout_s, 0
        day = terms.clock.local(terms.clock.hour_start(int(event.hours[0]))).date()
        self._head = {"community": event.community, "plant": self._id, "day": day}
        self._head["talk"] = secrets.token_hex(8)
        self._terms = {
            **terms.config.model_dump(include={"timezone", "currency", "interval_minutes"}),
            "schedule_at": terms.config.vpp.schedule_at,
            "seed": str(seed_of(event, terms, self._id)),
            "buy": self._day.buy,
            "sell": self._day.sell,
            "fees": alliance.fees[place, alliance.partners_of(place)],
        }
        self._schedules: list[Schedule] = []
        self._knows_curves = False  # only a plant that offers them is asked

    def on_its_own(self) -> Schedule:
        with self._answer("open", **self._terms) as answer:
            self._knows_curves = answer.data.get("knows_curves") is True
            return self._record_schedule(answer, np.zeros(len(self._day)))

    def offer(self, prices: Floats, agreed: Floats, penalty: float) -> Floats:
        with self._answer("offer", prices=prices, agreed=agreed, penalty=penalty) as answer:
            return answer.figures("trades", *prices.shape)

    def least_cost(self, prices: Floats) -> float:
        with self._answer("least_cost", prices=prices) as answer:
            return answer.figure("cost")

    def curves(self, prices: Floats) -> Floats | None:
        if not self._knows_curves:
            return None
        with self._answer("curves", prices=prices) as answer:
            match answer.data.get("curves"):
                case None:
                    return None
                case [[_, *more], *_]:
                    return answer.figures("curves", len(self._day), 1 + len(more), len(prices))
            raise ValueError("`curves` has the wrong shape or size")

    def choose(self, rewards: Floats) -> tuple[float, Ints]:
        with self._answer("choose", rewards=rewards, curves=rewards.shape[1]) as answer:
            chosen = answer.figures("chosen", len(rewards))
            if not np.isin(chosen, range(rewards.shape[1])).all():
                raise ValueError("`chosen` is none of its curves")
            return answer.figure("cost"), chosen.astype(np.int64)

    def bid(
        self, prices: Floats, others: Floats | None, commits: Commits, unlike: int | None
    ) -> Bid:
        # A plant of the second release knows only the first of these, and ignores the other.
        kind = {"with_modes": commits >= Commits.MODES, "with_all": commits == Commits.ALL}
        with self._answer("bid", prices=prices, others=others, unlike=unlike, **kind) as answer:
            costs = answer.figures("costs", len(self._day), len(prices))
            surcharges = answer.figures_if_given("surcharges", 2, *costs.shape)
            return Bid(costs, int(answer.figure("pattern")), surcharges)

    def hold(self, number: int, traded: Floats | None) -> bool:
        with self._answer("hold", bid=number, traded=traded) as answer:
            return bool(answer.figure("flexible"))

    def decide(self, prices: Floats, agreed: Floats, penalty: float) -> None:
        self._ask("decide", prices=prices, agreed=agreed, penalty=penalty)

    def schedule(self, trades: Floats) -> Schedule:
        with self._answer("schedule", trades=trades) as answer:
            return self._record_schedule(answer, trades.sum(axis=0))

    def account(self, final: Schedule) -> MeteredDay:
        number = next(n for n, schedule in enumerate(self._schedules) if schedule is final)
        with self._answer("account", schedule=number) as answer:
            grid, more = (answer.figures(name, len(self._day)) for name in ("grid", "alone_more"))
            cost = answer.figure("alone_more_cost")
        # The plant gives only a total, since costs by interval would disclose its fuel price.
        costs, weights = -more * (self._day.buy + self._day.sell) / 2, np.abs(more) + 1e-9
        costs += (cost - costs.sum()) * weights / weights.sum()
        return MeteredDay(grid, grid + final.traded + more, costs)

    def conclude(self, trading: bool) -> None:
        self._send("close", {"trading": trading})

    def _record_schedule(self, answer: Answer, traded: Floats) -> Schedule:
        self._schedules.append(Schedule.withheld(answer.figure("cost"), traded))
        return self._schedules[-1]

    @contextmanager
    def _answer(self, ask: Ask, **data: Any) -> Iterator[Answer]:
        answer = self._ask(ask, **data)
        try:
            yield answer
        except ValueError as error:
            raise SilentError(self._id, f"gave an answer in which {error}") from None

    def _ask(self, ask: Ask, **data: Any) -> Answer:
        question, since = self._send(ask, data), monotonic()
        allowed_s = min(self._timeout_s, self._left_s)
        while monotonic() - since < allowed_s:
            for answer in self._channel.receive(Answer, self._id, _POLL_S):
                if (answer.talk, answer.number) == (question.talk, question.number):
                    self._left_s -= monotonic() - since
                    return self._unless_refused(answer, ask)
        raise SilentError(self._id, "did not answer in time")

    def _unless_refused(self, answer: Answer, ask: Ask) -> Answer:
        if answer.refusal == "unsolvable" and ask not in ("open", "account"):
            raise UnsolvableError(self._id)
        if answer.refusal:
            cause = "has no schedule" if answer.refusal == "unsolvable" else answer.refusal
            raise SilentError(self._id, cause)
        return answer

    def _send(self, ask: Ask, data: dict[str, Any]) -> Question:
        self._asked += 1
        question = Question.model_validate(self._head | {"number": self._asked, "ask": ask})
        question.data = data
        self._channel.send(question)
        return question
