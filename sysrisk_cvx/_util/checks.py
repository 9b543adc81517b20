"""Checks of plain arguments, and the wording of their errors."""

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sysrisk_cvx.errors import InputError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

#: How far weights that must sum to 1 may miss it before they are refused.
SUM_TOLERANCE = 1e-8


def number(value: Any, name: str, *, above: float = -math.inf, least: float = -math.inf) -> float:
    """Return `value` as a finite float greater than `above` and no less than `least`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {show(value)}.")
    in_range(np.asarray(float(value)), name, above=above, least=least)
    return float(value)


def count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number that is no less than `least`; 1e6 is one."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {show(value)}.")
    return int(value)


def flag(value: Any, name: str) -> None:
    """Refuse anything but True and False, since the text "no" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {show(value)}.")


def choice(value: Any, name: str, choices: Collection[str | None]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} {show(value)} is unknown. {suggestion(value, choices)}")


def in_range(
    values: Array, name: str, *, above: float = -math.inf, least: float = -math.inf
) -> None:
    """Refuse values that are not greater than `above`, or are less than `least`."""
    smallest = values.min(initial=math.inf)
    if smallest <= above and above > -math.inf:
        raise InputError(f"{name} must be greater than {above:g}, not {smallest:g}.")
    if smallest < least:
        raise InputError(f"{name} must be at least {least:g}, not {smallest:g}.")


def level(value: Any, name: str = "level", *, zero: bool = False) -> float:
    """Return a confidence level in (0, 1), or in [0, 1) if `zero` is allowed."""
    result = number(value, name)
    if 0 < result < 1 or (zero and result == 0):
        return result
    hint = f" For {result:g}% write {result / 100:g}." if 1 < result < 100 else ""
    raise InputError(f"{name} must lie between 0 and 1, like 0.975, not {result:g}.{hint}")


def floats(values: Any, name: str) -> Array:
    """Return `values` as an array of real numbers, without a copy if it is one already."""
    try:
        if (dtype := np.asarray(values).dtype).kind in "cmM":  # NumPy would cast these in silence
            raise TypeError(f"they are of the type {dtype}")
        if np.ma.is_masked(values):
            return np.ma.filled(values.astype(float), np.nan)
        return np.asarray(values, dtype=float)
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}.") from None


def normalised(weights: Array, name: str, tolerance: float = SUM_TOLERANCE) -> Array:
    """Return weights that sum to 1 within rounding, with the rounding taken out."""
    total = weights.sum()
    if not abs(total - 1) <= tolerance:
        raise InputError(
            f"{name} must sum to 1, not {total:.12g}. "
            "If they are relative weights, divide them by their sum."
        )
    return weights / total


def show(value: Any) -> str:
    """Return a value as a user would type it, cut short if it is long."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def listing(values: Iterable[Any], most: int = 8) -> str:
    """Return the first few values, for a message."""
    items = list(values)
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(show(item) for item in items[:most]) + more


def suggestion(word: Any, choices: Iterable[Any]) -> str:
    """Return a sentence that offers the choice nearest to `word`, or else lists the choices."""
    options = list(choices)
    by_text = {str(option).lower(): option for option in options[:10_000]}
    close = difflib.get_close_matches(str(word).lower(), by_text, n=1)
    if close:
        return f"Did you mean {show(by_text[close[0]])}?"
    return f"Choose from {listing(options, most=20)}."
