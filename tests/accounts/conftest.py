from tests.cli.driver import in_empty_folder  # noqa: F401
