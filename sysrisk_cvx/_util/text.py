"""Numbers and labels as text for people to read."""

import math
import re
from collections.abc import Iterable
from datetime import datetime
from typing import Any

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def figures(values: Iterable[float]) -> list[str]:
    """Return numbers with the same decimals, enough for the largest to show six digits."""
    numbers = list(values)
    largest = max((abs(number) for number in numbers if math.isfinite(number)), default=0)
    if largest and not 1e-4 <= largest < 1e15:
        return [f"{number:.5e}" for number in numbers]
    decimals = max(2, 5 - math.floor(math.log10(largest or 1)))
    return [f"{number:z,.{decimals}f}" for number in numbers]


def printable(label: Any) -> str:
    """Return a label as one line, with the characters that would steer a display spelt out."""
    if isinstance(label, tuple):
        return ", ".join(map(printable, label))
    text = str(label).removesuffix(" 00:00:00") if isinstance(label, datetime) else str(label)
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)
