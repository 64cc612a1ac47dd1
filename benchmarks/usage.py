"""A benchmark's command line, with its docstring as the help."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter


def parser_for(docstring: str, command: str | None = None) -> ArgumentParser:
    return ArgumentParser(
        command,
        description=docstring,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
