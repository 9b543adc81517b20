"""The law of one loss, seen through its quantile function Q and the integrals of Q."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike
from scipy import integrate, stats

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.distributions import inputs
from sysrisk_cvx.errors import InputError, NumericalError
from sysrisk_cvx.scenarios import Scenarios, as_scenarios
from sysrisk_cvx.tables.frames import as_pandas

#: A level this close above a jump of Q is taken to be at the jump, since sums of levels round.
JUMP_ROUNDING = 1e-13


class Margin(ABC):
    """A left-continuous quantile function, with the ends of the support as Q(0) and Q(1)."""

    #: The levels at which Q jumps.
    jumps: Array = np.empty(0)

    @abstractmethod
    def quantile(self, u: ArrayLike) -> Array:
        """Return Q(u)."""

    def upper(self, tail: ArrayLike) -> Array:
        """Return Q(1 - tail)."""
        return self.quantile(1 - np.asarray(tail))

    @abstractmethod
    def integral(self, below: float, above: float) -> float:
        """Return ∫ Q(u) du from `below` to 1 - `above`. At most one of the two may be 0."""

    @abstractmethod
    def means(self, edges: Array) -> Array:
        """Return the mean of Q between each two neighbours of the ascending levels."""

    def has_falling_density(self, start: float) -> bool:
        """Tell whether the law has a density that does not rise beyond the level `start`."""
        return False


class Atoms(Margin):
    """A law on finitely many values."""

    def __init__(self, values: Array, p: Array) -> None:
        order = np.argsort(values[p > 0])
        self._values, p = values[p > 0][order], p[p > 0][order].astype(np.longdouble)
        self._levels = np.r_[0, np.cumsum(p / p.sum())]
        self._sums = np.r_[0, np.cumsum(self._values * p / p.sum())]
        self.jumps = self._levels[1:-1].astype(float)

    def quantile(self, u: ArrayLike) -> Array:
        return self._values[np.searchsorted(self.jumps, np.asarray(u) - JUMP_ROUNDING)]

    def integral(self, below: float, above: float) -> float:
        return float(self.means(np.array([below, 1 - above]))[0] * (1 - above - below))

    def means(self, edges: Array) -> Array:
        atom = np.searchsorted(self.jumps, edges)
        values = self._values[atom]
        sums = self._sums[atom] + (edges - self._levels[atom]) * values
        means = (np.diff(sums) / np.diff(edges)).astype(float)
        return np.clip(means, self.quantile(edges[:-1] + 2 * JUMP_ROUNDING), values[1:])


class Continuous(Margin):
    """A continuous law. Each half is read from its own end, which keeps the far tails exact."""

    def __init__(self, law: Any, name: str) -> None:
        self._law, self._name = law, name
        self._ppf, self._isf = inputs.inverses(law)
        self._cdf, self._sf = law.cdf, law.sf if hasattr(law, "sf") else law.ccdf

    def quantile(self, u: ArrayLike) -> Array:
        with np.errstate(all="ignore"):
            return self._checked(self._ppf(np.clip(u, 0, 1)))

    def upper(self, tail: ArrayLike) -> Array:
        with np.errstate(all="ignore"):
            return self._checked(self._isf(np.clip(tail, 0, 1)))

    def integral(self, below: float, above: float) -> float:
        lower = self._half(0, below, min(1 - above, 0.5))
        return lower + self._half(1, above, min(1 - below, 0.5))

    def means(self, edges: Array) -> Array:
        left, right, width = edges[:-1], 1 - edges[1:], np.diff(edges)
        # The ends of (0, 1) may be poles of Q, so a cell near them needs more nodes.
        room, means = np.minimum(left, right) / width, np.empty(len(width))
        for cells, count in ((room >= 100, 2), ((room >= 0.9) & (room < 100), 12)):
            nodes, weights = leggauss(count)
            inside = np.minimum(left, right)[cells, None] + width[cells, None] * (1 + nodes) / 2
            high = (right < left)[cells]
            inside[high], inside[~high] = self.upper(inside[high]), self.quantile(inside[~high])
            means[cells] = inside @ weights / 2
        for cell in np.flatnonzero(room < 0.9):
            means[cell] = self.integral(left[cell], right[cell]) / width[cell]
        return means

    def has_falling_density(self, start: float) -> bool:
        near_end = np.geomspace(1e-7, 5e-4, 200)
        tails = (1 - start) * np.r_[1, 1 - near_end, np.linspace(0.999, 1e-3, 999), near_end[::-1]]
        values = self.upper(tails)
        if not np.isfinite(values).all():
            return False
        steps = -np.diff(tails)
        slopes, noise = np.diff(values) / steps, 1e-14 * np.abs(values[1:]) / steps
        return bool((np.diff(slopes) >= -1e-6 * slopes[1:] - noise[1:] - noise[:-1]).all())

    def _half(self, side: int, start: float, stop: float) -> float:
        """Integrate Q between two distances from the end of one side, 0 for low and 1 for high."""
        if start >= stop:
            return 0.0
        depth, remainder = (start, 0.0) if start else self._ends[side]
        if not np.isfinite(remainder):
            return remainder
        cuts = np.geomspace(depth, stop, int(abs(np.log2(stop / depth))) + 2)
        return remainder + float(self._panels(side, cuts).sum())

    def _panels(self, side: int, cuts: Array) -> Array:
        function, width = (self.quantile, self.upper)[side], np.diff(cuts)
        areas, error = integrate.quad_vec(
            lambda x: function(cuts[:-1] + x * width) * width, 0, 1, epsrel=1e-10, limit=60
        )
        # Where a support ends at 0, rounding may be all that there is of Q.
        rounding = 1e-12 * np.ptp(self.quantile([0.25, 0.75])) * np.abs(width).sum()
        if not error <= 1e-6 * np.abs(areas).sum() + rounding:
            raise self._unresolved()
        return areas

    @cached_property
    def _ends(self) -> list[tuple[float, float]]:
        return [self._end(0, self._ppf, self._cdf), self._end(1, self._isf, self._sf)]

    def _end(self, side: int, inverse: Callable, tail: Callable) -> tuple[float, float]:
        """Return a tiny depth, and the integral of Q from the end of one side to that depth."""
        if np.isfinite(end := float(self.quantile(side))):
            return 2.0**-40, 2.0**-40 * end
        depths = 2.0 ** -np.arange(10, 101)
        with np.errstate(all="ignore"):
            exact = np.abs(tail(values := inverse(depths)) / depths - 1) < 1e-7
        last = int(np.argmin(np.r_[exact, False])) - 1
        if last < 10:
            raise self._unresolved()
        # Beyond the last exact quantile, Q continues as a + b · depth^-index.
        rises = np.diff(values[last - 3 : last + 1])
        earlier, index = np.log2(rises[1:] / rises[:-1])
        if index >= 1 - 1e-6:
            # A steady power outweighs SciPy's mean, whose formula may be used beyond its range.
            if abs(index - earlier) > 1e-9 and np.isfinite(self._law.mean()):
                raise self._unresolved()
            return depths[last], end
        slope = rises[-1] * (index / -np.expm1(-index * np.log(2)) if index else 1 / np.log(2))
        return depths[last], depths[last] * (values[last] + slope / (1 - index))

    def _checked(self, values: ArrayLike) -> Array:
        if np.isnan(values).any():
            raise self._unresolved()
        return np.asarray(values, dtype=float)

    def _unresolved(self) -> NumericalError:
        return NumericalError(
            f"{self._name} has quantiles that cannot be computed or integrated precisely. "
            "Give a sample of it instead."
        )


def as_margins(margins: Any) -> tuple[pd.Index, list[Margin]]:
    """Return labels and margins. Laws that are known to be equal become one object."""
    margins = as_pandas(margins)
    if isinstance(margins, Scenarios | pd.DataFrame) or (
        isinstance(margins, np.ndarray) and margins.ndim == 2
    ):
        scenarios = as_scenarios(margins)
        x, p = scenarios.to_numpy()
        return scenarios.institutions, [Atoms(column, p) for column in x.T]
    index, laws = inputs.margins(margins)
    known: dict[Hashable, Margin] = {}
    for label, law in zip(index, laws, strict=True):
        if _identity(law) not in known:
            known[_identity(law)] = _margin(law, inputs.margin_name(label))
    return index, [known[_identity(law)] for law in laws]


def _identity(law: Any) -> Hashable:
    family: Any = getattr(law, "dist", None)
    name = getattr(family, "name", "")
    if name and type(family) is type(getattr(stats, name, None)):
        return repr((name, law.args, sorted(law.kwds.items())))
    return id(law)


def _margin(law: Any, name: str) -> Margin:
    if isinstance(law, np.ndarray):
        return Atoms(law, np.ones(len(law)))
    return _lattice(law, name) if _is_discrete(law) else Continuous(law, name)


def _is_discrete(law: Any) -> bool:
    if not hasattr(law, "pmf") or not hasattr(law, "pdf"):
        return hasattr(law, "pmf")
    # SciPy's newer laws have both, and the pmf of a transformed one recurses without end.
    median = float(law.median())
    with np.errstate(all="ignore"):
        return bool(np.isinf(law.pdf(median)) and not law.pdf(median + 0.5))


def _lattice(law: Any, name: str) -> Margin:
    """Return a discrete law, without the values whose probability is below 1e-30."""
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):
        return Atoms(family.xk + float(law.support()[0] - family.xk[0]), family.pk)
    shift = 0.0
    if family is not law:  # with a fractional loc, rounding would miss the points of the lattice
        given = dict(zip(_parameter_names(family), law.args, strict=False)) | law.kwds
        shift = given.pop("loc", 0.0)
        law = family(**given)
    median = float(law.median())
    for reach in 4 ** np.arange(3, 11):
        values = median + np.arange(-reach, reach + 1.0)
        p = law.pmf(values)
        if max(p[0], p[-1]) < 1e-30 and p.sum() > 1 - 1e-9:
            return Atoms(values + shift, np.where(p < 1e-30, 0, p))
    raise InputError(f"{name} is discrete with too many values. Give a continuous law or a sample.")


def _parameter_names(family: Any) -> list[str]:
    return [*(family.shapes or "").replace(",", " ").split(), "loc"]
