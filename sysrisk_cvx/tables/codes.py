"""Numbers like -99.99 and -999, which data vendors write where a value is missing."""

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx._util.passes import BLOCK_ENTRIES

_NINES = [("9" * digits, decimals) for digits in range(2, 8) for decimals in ("", "9", "99")]
#: Each code, with the step of its last digit. Single precision tells seven digits apart.
_STEPS = {
    sign * float(f"{whole}.{decimals}"): 10.0 ** -len(decimals)
    for whole, decimals in _NINES
    for sign in (-1, 1)
    if len(whole + decimals) <= 7 and (sign < 0 or len(whole) > 2)  # 99 and 99.9 are percentages
}
_NEAR = 0.1  # of the code
#: Among other values of its size, a code must be this much more frequent than its two neighbours.
_SPIKE_RATIO, _SPIKE_COUNT = 3, 10


def tally(values: Array, low: float, high: float) -> Array:
    """Count for each code its cells, those one step from it, and the others near it.

    The counts of several columns or partitions add up. `low` and `high` bound the values.
    """
    counts = np.zeros((len(_STEPS), 3))
    possible = [(k, code) for k, code in enumerate(_STEPS) if low - 1 <= code <= high + 1]
    flat = values.ravel("K") if possible else np.empty(0)
    for start in range(0, len(flat), BLOCK_ENTRIES):
        with np.errstate(over="ignore"):  # a code may have passed through single precision
            block = flat[start : start + BLOCK_ENTRIES].astype(np.float32)
        for k, code in possible:
            if count := np.count_nonzero(block == code):
                step = _STEPS[code]
                beside = np.count_nonzero((block == code - step) | (block == code + step))
                near = np.count_nonzero(np.abs(block - code) <= _NEAR * abs(code))
                counts[k] += count, beside, near - count
    return counts


def repeated(counts: Array, known: list[float]) -> tuple[float, str] | None:
    """Return a code that repeats more than chance explains and is not `known`, and a sentence."""
    for code, (count, beside, near) in zip(_STEPS, counts, strict=True):
        frequent = count > near or count >= _SPIKE_COUNT + _SPIKE_RATIO * beside
        # A positive amount repeats in its own right, as the loss at a default does.
        odd = frequent if code < 0 else not near
        if count > 1 and odd and code not in known:
            return code, f"{code:.10g} stands in {count:,.0f} cells, like a code for a gap."
    return None


def marks(values: Array, codes: list[float]) -> np.ndarray:
    """Return where the codes stand, even if they have passed through single precision."""
    with np.errstate(over="ignore"):
        return np.isin(values, [*codes, *np.array(codes, np.float32).tolist()])
