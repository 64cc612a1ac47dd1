"""The command line's community of two, as Python holds it."""

import io
import tomllib

import pandas as pd

from tests.cli import driver

CONFIG = tomllib.loads(driver.CONFIG)


def readings(**columns):
    return pd.read_csv(io.StringIO(driver.READINGS)).assign(**columns)
