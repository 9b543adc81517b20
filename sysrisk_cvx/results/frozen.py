"""The base of what analyses and attribution return.

`Solution`, `Capital`, `Bounds`, `Clearing` and `Effect` stay outside it. In version 0.1 a program
could edit their tables in place, and a copy would drop such an edit in silence.
"""

from typing import Any

import pandas as pd


class Frozen:
    """A frozen dataclass that hands out copies of its tables, so that no edit reaches them."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        tabular = isinstance(value, pd.Series | pd.DataFrame | dict) and not name.startswith("_")
        return value.copy() if tabular else value
