"""`wattpool plant`: answer the coordinator's questions without disclosing the plant's data."""

import logging
import time
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from settlement.numerics.programme import UnsolvableError
from settlement.plants.alliance import Commits, Day, NoScheduleError, Schedule
from settlement.plants.programme.local import Operator
from streams.errors import InputError, with_flags
from streams.kafka.client.connection import NotAllowedError
from streams.kafka.exchange.messages import VERSION, Answer, ExchangeTopics, Question
from streams.studies.own_plant import OwnPlant

log = logging.getLogger(__name__)

_POLL_S, _RETRY_S = 1.0, 2.0


@dataclass
class _Negotiation:
    name: str
    operator: Operator
    shape: tuple[int, int]  # of trades
    schedules: list[Schedule] = field(default_factory=list)


class Agent:
    def __init__(self, plant: OwnPlant, *, tells_curves: bool = False) -> None:
        self._plant, self._tells_curves = plant, tells_curves  # which show its turbines' costs
        self._negotiation: _Negotiation | None = None

    def serve(self, channel: ExchangeTopics) -> NoReturn:
        while True:
            try:
                with channel.opened():
                    log.info("%r waits for the coordinator", self._plant.id)
                    self._listen(channel)
            except NotAllowedError:
                raise
            except InputError as error:
                log.warning("trying again after: %s", error)
                time.sleep(_RETRY_S)

    def _listen(self, channel: ExchangeTopics) -> NoReturn:
        while True:
            last = None  # only the latest question is still awaited
            for last in channel.receive(Question, self._plant.id, _POLL_S):
                if last.ask == "close":
                    self._plant.conclude(last.day, last.talk, last.data.get("trading") is True)
            if last and last.ask != "close":
                channel.send(self.answer(last))

    def answer(self, question: Question) -> Answer:
        answer = Answer(
            **question.model_dump(include={"community", "plant", "day", "talk", "number"})
        )
        try:
            if question.version > VERSION:
                log.error("the coordinator is of a later release; upgrade wattpool")
                answer.refusal = "is of another release"
            elif question.ask == "open":
                answer.data = self._open(question)
            elif self._negotiation and self._negotiation.name == question.talk:
                answer.data = self._continue(self._negotiation, question)
            else:
                answer.refusal = "was restarted"
        except UnsolvableError:
            answer.refusal = "unsolvable"
        except (NoScheduleError, InputError, ValueError, LookupError) as error:
            log.error("%s has no schedule: %s", question.day, with_flags(str(error)))
            answer.refusal = "has no schedule"
        return answer

    def _open(self, question: Question) -> dict[str, Any]:
        self._negotiation, terms = None, question.data
        plant_day = self._plant.day(question.day, terms, int(terms["seed"]))
        buy, sell = (question.figures(name, len(plant_day.load)) for name in ("buy", "sell"))
        fees = question.figures("fees", len(terms["fees"]))
        operator = Operator(Day(terms["interval_minutes"] / 60, buy, sell), plant_day, fees)
        alone = operator.on_its_own()
        self._plant.on_its_own(question.day, alone, operator.account(alone))
        self._negotiation = _Negotiation(question.talk, operator, (len(fees), len(buy)), [alone])
        return {"cost": alone.cost, "knows_curves": self._tells_curves}

    def _continue(self, talk: _Negotiation, question: Question) -> dict[str, Any]:
        operator, figures, intervals = talk.operator, question.figures, talk.shape[1]
        if_given = question.figures_if_given
        match question.ask:
            case "offer":
                facing = figures("prices", *talk.shape), figures("agreed", *talk.shape)
                return {"trades": operator.offer(*facing, question.figure("penalty"))}
            case "least_cost":
                return {"cost": operator.least_cost(figures("prices", *talk.shape))}
            case "curves" | "choose" if not self._tells_curves:
                raise ValueError("it tells no curves")
            case "curves":
                return {"curves": operator.curves(figures("prices", len(question.data["prices"])))}
            case "choose":
                rewards = figures("rewards", intervals, int(question.figure("curves")))
                cost, chosen = operator.choose(rewards)
                return {"cost": cost, "chosen": chosen}
            case "bid":
                prices = figures("prices", len(question.data["prices"]))
                others, unlike = if_given("others", intervals, len(prices)), if_given("unlike")
                commits = Commits.MODES if question.data["with_modes"] is True else Commits.TURBINES
                commits = Commits.ALL if question.data.get("with_all") is True else commits
                number = None if unlike is None else int(unlike)
                return operator.bid(prices, others, commits, number)._asdict()
            case "hold":
                number, traded = int(question.figure("bid")), if_given("traded", intervals)
                return {"flexible": operator.hold(number, traded)}
            case "decide":
                facing = figures("prices", *talk.shape), figures("agreed", *talk.shape)
                operator.decide(*facing, question.figure("penalty"))
            case "schedule":
                talk.schedules.append(operator.schedule(figures("trades", *talk.shape)))
                return {"cost": talk.schedules[-1].cost}
            case "account":
                final = talk.schedules[int(question.figure("schedule"))]
                account = operator.account(final)
                self._plant.propose(question.day, talk.name, final, account)
                return {
                    "grid": account.grid,
                    "alone_more": account.alone_grid - account.grid - final.traded,
                    "alone_more_cost": float(np.sum(account.alone_more)),
                }
            case unknown:
                raise ValueError(f"the coordinator asks for {unknown!r}")
        return {}
