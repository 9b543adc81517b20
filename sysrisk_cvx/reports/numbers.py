"""Numbers for a reader, with no more digits than they deserve."""

import math
import re
from collections.abc import Iterable

#: Significant digits of the largest figure in a table, and the most that a certificate supports.
DIGITS, _CERTIFIED_DIGITS = 4, 6
#: Outside this range a figure is easier to read with an exponent.
_PLAIN = (1e-4, 1e15)
_LEAST_PERCENT = 1e-8  # below it, shares are a solver's noise and get no further digits


def rounded(values: Iterable[float], error: float = 0, digits: int = DIGITS) -> list[str]:
    """Return numbers that all end at one place: the second digit of a standard `error`, if any.

    Without one, the largest shows `digits` digits, and all of its whole part that is certified.
    """
    numbers = list(values)
    largest = max((abs(number) for number in numbers if math.isfinite(number)), default=0)
    if not largest:
        return [_written(number, 0) for number in numbers]
    if not _PLAIN[0] <= largest < _PLAIN[1]:
        return [_written(number, None, digits) for number in numbers]
    place = min(_magnitude(largest) + 1 - digits, 0)
    if 0 < error < math.inf:
        place = min(_magnitude(error), _magnitude(largest)) - 1
    place = max(place, _magnitude(largest) + 1 - _CERTIFIED_DIGITS)
    return [_written(number, place) for number in numbers]


def about(value: float, digits: int = DIGITS) -> str:
    """Return one number for a sentence, to some significant digits and without trailing zeros."""
    if not _PLAIN[0] <= abs(value) < _PLAIN[1]:
        return re.sub(r"\.?0*e", "e", _written(value, None, digits))
    text = _written(value, _magnitude(abs(value)) + 1 - digits)
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(share: float) -> str:
    """Return a share for a sentence, to two digits unless that would round it to all."""
    return about(100 * share, 2 if abs(share) < 0.995 else 3) + "%"


def percents(shares: Iterable[float]) -> list[str]:
    """Return a column of shares, with at least one decimal and two digits of the largest."""
    numbers = [100 * share for share in shares]
    largest = max((abs(number) for number in numbers if math.isfinite(number)), default=0)
    place = max(-8, min(-1, _magnitude(largest) - 1)) if largest > _LEAST_PERCENT else -1
    return [_written(number, place) + "%" * math.isfinite(number) for number in numbers]


def _magnitude(size: float) -> int:
    return math.floor(math.log10(size * (1 + 1e-9)))  # 9.9999999999 is a solver's 10


def _written(number: float, place: int | None, digits: int = DIGITS) -> str:
    if not math.isfinite(number):
        return "" if math.isnan(number) else "∞" if number > 0 else "−∞"
    if place is None:
        text = f"{number:.{digits - 1}e}" if number else "0"
    else:
        text = f"{round(number, -place):z,.{max(0, -place)}f}"
    return text.replace("-", "−")
