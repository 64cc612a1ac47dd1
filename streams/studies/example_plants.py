"""The file of the paper's three example plants, and the day on which they are shown."""

from datetime import date
from pathlib import Path

EXAMPLE, EXAMPLES_DAY = Path(__file__).with_name("three_plants.toml"), date(2026, 6, 1)
