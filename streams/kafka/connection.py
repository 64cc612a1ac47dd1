"""How to reach the brokers, in the words of each of the three client libraries."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from kafka.errors import KafkaConnectionError, KafkaError, KafkaTimeoutError

from streams.errors import InputError

CONNECT_TIMEOUT_S = 5
_ADDRESS = re.compile(r"(?:[\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})", re.ASCII)


@dataclass(frozen=True)
class Connection:
    bootstrap: str

    def __post_init__(self) -> None:
        for server in self.servers:
            address = _ADDRESS.fullmatch(server)
            if not address or not 0 < int(address[1]) < 2**16:
                raise InputError(f"--bootstrap: write HOST:PORT[,HOST:PORT...], not {server!r}")

    @property
    def servers(self) -> list[str]:
        return [server.strip() for server in self.bootstrap.split(",")]

    def for_kafka_python(self) -> dict[str, Any]:
        return {
            "bootstrap_servers": self.servers,
            "client_id": "wattpool",
            "bootstrap_timeout_ms": CONNECT_TIMEOUT_S * 1000,
        }

    def for_aiokafka(self) -> dict[str, Any]:
        return {"bootstrap_servers": self.servers, "client_id": "wattpool"}

    def for_faust(self) -> dict[str, Any]:
        return {
            "broker": [f"kafka://{server}" for server in self.servers],
            "broker_client_id": "wattpool",
        }

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Turn kafka-python's errors into a message for the person who typed the command."""
        try:
            yield
        except (KafkaTimeoutError, KafkaConnectionError):
            raise InputError(
                f"no answer from Kafka at {self.bootstrap}; check --bootstrap, "
                "or start a local broker with `make broker`"
            ) from None
        except KafkaError as error:
            raise InputError(f"Kafka at {self.bootstrap}: {error}") from None
