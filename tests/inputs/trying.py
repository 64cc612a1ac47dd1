"""Small files, and what the commands make of them."""

import json
from datetime import datetime, timedelta

from tests.cli.driver import CONFIG, export, wattpool, write

ALONE = CONFIG.removesuffix('\n[[members]]\nid = "b"\n')
LOCAL = ("--meter", "a", "--stamps", "start", "--timezone", "Europe/Vienna")


def times(count, minutes=15, first="2026-03-02"):
    return [datetime.fromisoformat(first) + timedelta(minutes=minutes * n) for n in range(count)]


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)


def inspected(content, *options):
    result = wattpool("inspect", write("r.csv", content), *options, "--json")
    assert (result.status, result.err) == (0, "")
    return json.loads(result.out)


def kwh(found):
    return {
        f"{meter} {name}": channel["total_kwh"]
        for meter, channels in found["meters"].items()
        for name, channel in channels.items()
    }


def totals(content, *options):
    """Of a file that leaves no doubt."""
    found = inspected(content, *options)
    assert found["doubts"] == []
    return kwh(found)


def refusal(content, *options):
    return wattpool("init", write("r.csv", content), *options).refusal


def billed(content, *options, config=ALONE):
    files = write("community.toml", config), write("r.csv", content)
    result = wattpool("run", *files, "--out", "out", *options)
    assert result.status == 0, result.err
    return export("billing")
