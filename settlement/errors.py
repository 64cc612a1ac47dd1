"""The one exception for what a user got wrong."""


class InputError(Exception):
    """Bad input or usage. The message names the place and the cause."""


class GameError(InputError, ValueError):
    """Bad input to a sharing rule, for which programs also catch `ValueError`."""
