"""Which files a hint applies to."""

from pathlib import Path

import pytest

from streams.inputs.hints import FileHints
from streams.studies.history import hints_without


@pytest.mark.parametrize(("pattern", "name"), [("*.*", "march.csv"), ("?", "m")])
def test_a_pattern_applies_only_to_the_files_that_it_names(pattern, name):
    hints = FileHints((("unit", pattern, "wh"),))
    assert hints.of(Path(name)).unit == hints.of(Path("archive"), name).unit == "wh"
    assert hints.of(Path("april")).unit is None
    assert hints.of(Path()).unit is None


@pytest.mark.parametrize("pattern", [None, "*"])
def test_a_hint_for_every_file_is_one_for_all(pattern):
    hints = FileHints((("unit", pattern, "wh"),))
    assert hints.of(Path("april")).unit == hints.of(Path()).unit == "wh"


def test_a_delivery_does_not_get_the_hints_that_are_only_for_a_plants_file():
    kept = (("unit", None, "wh"), ("unit", "*", "kw"), ("decimal", "april", ","))
    hints = FileHints((*kept, ("decimal", "sun.csv", "."), ("timezone", "*.*", "UTC")))
    assert hints_without(hints, [Path("sun.csv")], [Path("april")]) == FileHints(kept)
