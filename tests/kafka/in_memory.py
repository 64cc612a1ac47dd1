"""One partition's four stages as a worker runs them, from message bytes on, with no broker."""

import json
import math
import time
from collections import defaultdict, deque

from settlement.model import codec
from settlement.model.records import OUTPUT_TOPICS
from streams.kafka.client.batches import Received
from streams.kafka.client.topics import ORDER, STAGE_INPUTS, Topics, topic_settings
from streams.kafka.worker.checkpoint import Checkpoint
from streams.kafka.worker.local_copy import LocalCopy
from streams.kafka.worker.parking import Parking
from streams.kafka.worker.routing import route
from streams.kafka.worker.transaction import MORE_PARTS_HEADER, Shard, Transaction

TOPICS = Topics("test", 1)
STAGE_OF = {topic: stage for stage, topic in STAGE_INPUTS.items()}
LIMITS = {topic: int(s["max.message.bytes"]) for topic, s in topic_settings().items()}


def received(topic, offset, value):
    encoded = json.dumps(value).encode() if isinstance(value, dict) else value
    return Received(TOPICS.name(topic), 0, offset, None, encoded, (), int(1000 * time.time()), True)


class Partition:
    def __init__(self, patience_s=None, turn_s=math.inf):
        self._parking = lambda: Parking(patience_s=patience_s, turn_s=turn_s)
        self.order = []  # the key and value of each record
        self.copies = {stage: LocalCopy(":memory:") for stage in STAGE_INPUTS}
        self.records = defaultdict(list)
        self.parkings = {stage: self._parking() for stage in STAGE_INPUTS}
        self.checkpoints = {stage: Checkpoint() for stage in STAGE_INPUTS}
        self._offsets = defaultdict(int)

    def restart(self):
        """Forget all but the state, as a kill does."""
        for stage, parking in self.parkings.items():
            parking.close()
            self.parkings[stage] = self._parking()

    def close(self):
        self.restart()
        for copy in self.copies.values():
            copy.close()

    def transaction(self, stage):
        return Transaction(Shard(TOPICS, stage, 0), self.copies[stage], self.checkpoints[stage])

    def send(self, topic, value):
        """Do all that the message causes. Returns its source."""
        source = self.consume(topic, value)
        self.finish()
        return source

    def consume(self, topic, *values):
        """In one transaction, which leaves parked what is parked."""
        offset = self._offsets[topic]
        self._offsets[topic] += len(values)
        batch = deque(received(topic, at, value) for at, value in enumerate(values, offset))
        parking = self.parkings["intake"]
        self._run("intake", lambda transaction: route(batch, transaction, parking))
        return f"{TOPICS.name(topic)}/0:{offset}"

    def turn(self):
        """One for each stage. Returns whether anything is still parked."""
        for stage, parking in self.parkings.items():
            self._run(stage, parking.continue_work)
        return any(checkpoint.parked for checkpoint in self.checkpoints.values())

    def finish(self):
        while self.turn():
            if not any(parking.can_continue for parking in self.parkings.values()):
                time.sleep(0.01)  # for a solver

    def _run(self, stage, step):
        transaction = self.transaction(stage)
        transaction.fill(step)
        transaction.prepare()
        transaction.copy.apply(transaction.state)
        self.checkpoints[stage] = transaction.checkpoint
        for (topic, _), messages in transaction.messages.items():
            # The broker would refuse it on every attempt.
            assert all(len(value) < LIMITS[topic] for _, value, _ in messages), f"{topic} stalls"
            if topic in OUTPUT_TOPICS:
                self.records[topic] += [json.loads(value) for _, value, _ in messages]
            elif topic == "readings":
                for _, value, _ in messages:
                    self.consume(topic, value)
            elif topic == ORDER:
                self.order += [(key, value) for key, value, _ in messages]
            else:
                self._hand_on(STAGE_OF[topic], messages)

    def _hand_on(self, stage, messages):
        def step(transaction):
            block = b""
            for _, value, headers in messages:
                block += value
                if MORE_PARTS_HEADER not in dict(headers):
                    self.parkings[stage].take(codec.decode(block), transaction)
                    block = b""

        self._run(stage, step)
