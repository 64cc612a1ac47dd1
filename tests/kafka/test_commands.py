import pytest
from aiokafka.partitioner import DefaultPartitioner

from harness.installation import Installation
from harness.processes import free_port, wait_for
from streams.errors import InputError
from streams.kafka.client.admin import create_topics, existing_topics
from streams.kafka.client.connection import Connection
from streams.kafka.client.topics import Topics, topic_settings


def test_a_community_lives_where_a_default_producer_puts_its_key():
    partitions = list(range(7))
    for community in ("elm-street", "Grüne Au", *map(str, range(50))):
        expected = DefaultPartitioner()(community.encode(), partitions, partitions)
        assert Topics("wattpool", 7).home(community) == expected


@pytest.mark.parametrize("text", ["", "localhost", "kafka://a:1", "a:0", "a:70000", "a:1,"])
def test_a_malformed_address_is_refused_before_any_connection(text):
    with pytest.raises(InputError, match="HOST:PORT"):
        Connection(text)


def test_a_broker_that_does_not_answer_is_one_message(tmp_path):
    result = Installation(f"127.0.0.1:{free_port()}", "test", tmp_path).command("topics")
    assert result.returncode == 2
    assert "no answer from Kafka at 127.0.0.1" in result.stderr
    assert "Traceback" not in result.stderr


def test_topics_are_created_once_and_their_partitions_never_change(installation):
    connection, prefix = installation.connection, installation.prefix
    with pytest.raises(InputError, match="run `wattpool topics` first"):
        existing_topics(connection, prefix)
    with pytest.raises(InputError, match=r"cannot create .*eplication factor"):
        create_topics(connection, prefix, 2, replication=99)

    listed = installation.command("topics", "--partitions=2").stdout.splitlines()
    assert len(listed) == len(topic_settings())
    assert create_topics(connection, prefix) == Topics(prefix, 2)
    with pytest.raises(InputError, match="has 2 partitions, not 3"):
        create_topics(connection, prefix, 3)


def test_tail_takes_a_short_or_a_full_name_and_stops_at_the_end(installation):
    installation.create_topics(2)
    installation.send("readings", 1, {"a": 1}, b"junk")
    for name in ("readings", f"{installation.prefix}.readings"):
        assert installation.command("tail", name).stdout == '{"a": 1}\n"junk"\n'
    missing = installation.command("tail", f"{installation.prefix}.biling")
    assert missing.returncode == 2
    assert "has no topic" in missing.stderr


def test_tail_follows_a_topic_until_it_is_interrupted(installation):
    installation.create_topics(2)
    installation.send("readings", 1, {"n": 1})
    tail = installation.start_command("tail", "readings", "--follow")
    wait_for(lambda: tail.log, "the first record", [tail])
    installation.send("readings", 0, {"n": 2})
    wait_for(lambda: '"n": 2' in tail.log, "the second record", [tail])
    assert tail.interrupt() == 130
    assert tail.log == '{"n": 1}\n{"n": 2}\n'
