"""What a rule computes, before the baseline is shared and labels are attached."""

from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array


class Estimate(NamedTuple):
    """Components that sum to the risk less the `baseline`, and how far they can be trusted."""

    components: Array
    baseline: float
    method: str
    covariance: Array | None = None
    error: float = 0.0
    notes: tuple[str, ...] = ()


def yardstick(total: float, components: Array) -> float:
    """Return the size that tolerances refer to: the total, unless the components cancel."""
    return max(abs(total), 1e-2 * float(np.abs(components).sum()))


def completed(components: Array, total: float) -> Array:
    """Spread a small numerical error by size, which keeps signs and leaves a dummy at 0."""
    sizes = np.abs(components)
    if not sizes.any():
        return components
    return components + (total - components.sum()) * sizes / sizes.sum()
