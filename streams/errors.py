"""Faults that are the user's to mend. They end in a message, never in a traceback."""


class InputError(Exception):
    """Bad input or usage: exit status 2. The message names the place and the cause."""


class CheckFailedError(Exception):
    """A check of stored results failed: exit status 1."""
