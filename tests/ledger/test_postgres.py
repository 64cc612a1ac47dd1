"""A ledger in a real PostgreSQL: with few rights, and through a failover."""

import uuid

import pytest

from harness.processes import wait_for
from streams.ledger.database import FORMAT_VERSION, AwayError, LedgerError
from streams.ledger.postgres import ReadOnlyError, reading, writing
from tests.kafka.conftest import bootstrap, installation, own_broker  # noqa: F401
from tests.services import PASSWORD, local_postgres


@pytest.fixture(scope="module")
def postgres():
    with local_postgres() as server:
        server.run("postgres", f"CREATE USER tenant PASSWORD '{PASSWORD}'")
        yield server


@pytest.fixture
def database(postgres):
    """The user `tenant` may connect to it, and no more."""
    name = f"test_{uuid.uuid4().hex}"
    postgres.run("postgres", f"CREATE DATABASE {name}")
    postgres.run(name, f"REVOKE TEMPORARY ON DATABASE {name} FROM PUBLIC; DROP SCHEMA public")
    return name


def write_nothing(address):
    with writing(address):
        pass


def test_a_sink_that_owns_only_the_schema_carries_on_through_a_failover(
    postgres,
    database,
    installation,  # noqa: F811
):
    def wait_for_rows(count):
        query = "SELECT count(*) FROM wattpool.rejected"
        wait_for(lambda: postgres.value(database, query) == count, f"{count} rows", [sink])

    postgres.run(database, "CREATE SCHEMA wattpool AUTHORIZATION tenant")
    installation.create_topics(1)
    installation.send("billing", 0, b"before")
    sink = installation.start_command(
        "sink", postgres.address(database, "tenant"), "--metrics-port=0"
    )
    wait_for_rows(1)
    with postgres.as_standby():
        installation.send("billing", 0, b"during")
        wait_for(lambda: "read-only" in sink.log, "a refused write", [sink])
    wait_for_rows(2)
    assert sink.stop() == 0


@pytest.mark.parametrize(
    ("prepared", "remedy"),
    [("", "CREATE SCHEMA wattpool AUTHORIZATION"), ("CREATE SCHEMA wattpool", "ALTER SCHEMA")],
)
def test_a_user_without_the_schema_is_told_what_to_ask_for(postgres, database, prepared, remedy):
    postgres.run(database, prepared)
    with pytest.raises(LedgerError, match=remedy) as raised:
        write_nothing(postgres.address(database, "tenant"))
    assert not isinstance(raised.value, AwayError)


def test_a_standby_can_be_read_and_is_away_for_writers(postgres, database):
    address = postgres.address(database)
    write_nothing(address)
    with postgres.as_standby():
        for wanted in ("any", "read-write", "primary"):
            with pytest.raises(ReadOnlyError, match="read-only"):
                write_nothing(f"{address}?target_session_attrs={wanted}")
        with reading(address) as ledger:
            assert list(ledger.execute("SELECT version FROM format")) == [(FORMAT_VERSION,)]
    write_nothing(address)


def test_a_database_that_is_set_to_read_only_is_away_for_writers(postgres, database):
    postgres.run("postgres", f"ALTER DATABASE {database} SET default_transaction_read_only = on")
    for options in ("", "?target_session_attrs=read-write"):
        with pytest.raises(ReadOnlyError, match="read-only"):
            write_nothing(postgres.address(database) + options)
