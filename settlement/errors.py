"""The exception for what a user got wrong."""

import re
from typing import Self

# How a message names an argument of a use case, so that each front end can spell it its own way.
OPTION = re.compile(r"(?:the )?option `(\w+)`")
_MOST_LISTED = 30


class InputError(Exception):
    """Bad input or usage, with a message that names the place and the cause.

    `code` is the kind of fault, for programs. `field` is the argument to put right, if one is
    known: it was given, and then leads the message, or it is the first option that `cause` names.
    """

    code = "invalid"

    def __init__(self, cause: str = "", *, field: str | None = None, code: str = "") -> None:
        super().__init__(f"{field}: {cause}" if field else cause)
        named = OPTION.search(cause)
        self.cause, self.code = cause, code or self.code
        self.field = field or (named[1] if named else None)

    @classmethod
    def listing(cls, causes: list[str], lead: str = "") -> Self:
        """One error with a line for each of the first causes."""
        more = [f"and {len(causes) - _MOST_LISTED:,} more"] * (len(causes) > _MOST_LISTED)
        return cls("\n".join([lead + cause for cause in causes[:_MOST_LISTED]] + more))

    def about(self, code: str, field: str | None = None) -> Self:
        """Give the error its code and field, and leave its message as it is."""
        self.code, self.field = code, field or self.field
        return self


class GameError(InputError, ValueError):
    """Bad input to a sharing rule, for which programs also catch `ValueError`."""
