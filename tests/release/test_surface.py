"""A program written against a release keeps working in every later one."""

from tests.release.surface import recorded, surface


def test_nothing_public_has_gone_or_changed():
    assert sorted(recorded() - surface()) == []


def test_all_that_is_public_is_recorded():
    """If it is meant to be public for good, `make schemas` records it."""
    assert sorted(surface() - recorded()) == []
