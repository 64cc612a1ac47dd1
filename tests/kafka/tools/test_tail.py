import json

import pytest

from streams.kafka.tools.tail import json_line


@pytest.mark.parametrize(
    ("value", "shown"), [(b'{\n"a": 1}', {"a": 1}), (b"\xff\n", "\ufffd\n"), (None, None)]
)
def test_tail_shows_any_value_as_one_line_of_json(value, shown):
    [line] = json_line(value).splitlines()
    assert json.loads(line) == shown
