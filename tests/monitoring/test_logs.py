import logging

from streams.monitoring.logs import QUIET_S, RepeatFilter


def test_a_client_repeats_itself_only_now_and_then_and_the_worker_is_always_heard():
    repeats = RepeatFilter()

    def shown(name, line, at):
        return repeats.filter(logging.makeLogRecord({"name": name, "lineno": line, "created": at}))

    assert [shown("aiokafka", 1, at) for at in (0, 1, QUIET_S)] == [True, False, True]
    assert shown("aiokafka.consumer", 2, QUIET_S)
    assert [shown("streams.kafka.worker.task", 3, 0) for _ in range(2)] == [True, True]
