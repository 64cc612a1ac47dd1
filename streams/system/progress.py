"""A progress bar on standard error, if that is a terminal."""

import sys

from rich.console import Console
from rich.progress import Progress


def progress_bar() -> Progress:
    # With FORCE_COLOR set, as on many CI systems, rich takes a pipe for a terminal.
    return Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())
