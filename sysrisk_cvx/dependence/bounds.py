"""The best and the worst risk of a sum whose margins are known and whose dependence is not."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx._util.progress import progress
from sysrisk_cvx.dependence import formulas
from sysrisk_cvx.dependence.grids import Arrangement, Grid
from sysrisk_cvx.dependence.margins import Atoms, Margin, as_margins
from sysrisk_cvx.distributions import inputs
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.scenarios import Scenarios, derived

Method = Literal["auto", "closed-form", "rearrangement", "adaptive", "block"]

_POINTS = 10_000
#: The adaptive search stops before its table has more entries, or more rows, than this.
_MOST_ENTRIES, _MOST_POINTS = 2**23, 2**19


class Range(NamedTuple):
    """Two numbers around a bound. A closed form makes them equal."""

    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Bounds:
    """The least and the greatest risk of a sum, over all copulas.

    Attributes
    ----------
    best, worst : Range
        From a rearrangement, ``best.high`` and ``worst.low`` are certain: some copula does at
        least as well, or as badly. The other two ends rest on the search having found the optimum.
    comonotone : float
        The sum of the margins' risks.
    methods : dict
        How "best" and "worst" were found.
    converged : bool
        Whether both ranges are as narrow as the tolerance asks.
    """

    best: Range
    worst: Range
    comonotone: float
    methods: dict[str, str]
    converged: bool
    _search: "_Search" = field(repr=False)

    @cached_property
    def best_scenarios(self) -> Scenarios:
        """The rearranged margins whose sum has the least risk."""
        return self._search.scenarios("best")

    @cached_property
    def worst_scenarios(self) -> Scenarios:
        """The rearranged margins whose sum has the greatest risk."""
        return self._search.scenarios("worst")


def var_bounds(
    margins: Any,
    level: float,
    *,
    method: Method = "auto",
    points: int | None = None,
    tolerance: float = 1e-3,
    seed: inputs.Seed = 0,
) -> Bounds:
    """Bound VaR(L_1 + ... + L_d) = min {l : P(Σ L_j ≤ l) ≥ level} over all copulas.

    Parameters
    ----------
    margins : list or dict of scipy.stats laws or samples; or Scenarios, DataFrame or array
        The law of each loss; positive means a loss. A dict like ``{"law": "t", "df": 4}`` names a
        law. A table gives one margin a column.
    level : float
        The confidence level, like 0.99.
    method : {"auto", "closed-form", "rearrangement", "adaptive", "block"}
        "auto" takes a closed form where there is one: for two margins, and for equal margins with
        a falling density. Elsewhere it is "adaptive", which adds points until the range meets
        `tolerance`. "rearrangement" keeps to `points`; "block" also moves blocks of margins.
    points : int, optional
        The number of cells of each margin: 10,000 by default, and the start for "adaptive".
    tolerance : float
        The width of a range, relative to its value, that counts as converged.
    seed : int, numpy.random.Generator or None
        For the random order from which a rearrangement starts.
    """
    search = _Search("var", margins, level, method, points, tolerance, seed)
    comonotone = sum(float(margin.quantile(search.grid.level)) for margin in search.grid.margins)
    return search.bounds(comonotone, {})


def es_bounds(
    margins: Any,
    level: float,
    *,
    method: Method = "auto",
    points: int | None = None,
    tolerance: float = 1e-3,
    seed: inputs.Seed = 0,
) -> Bounds:
    """Bound the expected shortfall of L_1 + ... + L_d over all copulas.

    The worst ES is the comonotone one. A margin whose losses have an infinite mean makes both
    bounds infinite, unless another has gains of infinite mean, which might cancel them: then
    `best` is (-inf, inf). The parameters are those of `var_bounds`.
    """
    search = _Search("es", margins, level, method, points, tolerance, seed)
    laws, level = search.grid.margins, search.grid.level
    tails = {law: float(law.integral(level, 0)) / (1 - level) for law in set(laws)}
    comonotone = sum(tails[law] for law in laws)
    known = {"worst": Range(comonotone, comonotone)}
    if math.isinf(comonotone):
        gains = [math.isinf(law.integral(0, 0.5)) for law in laws]
        unmatched = any(
            math.isinf(tails[law]) and sum(gains) == own
            for law, own in zip(laws, gains, strict=True)
        )
        known["best"] = Range(math.inf if unmatched else -math.inf, math.inf)
    return search.bounds(comonotone, known)


class _Case(NamedTuple):
    """One side of one measure: its closed form, its search, and the table of what that found."""

    formula: Callable[[list[Margin], float], float | None]
    search: Callable[[Grid, int], Arrangement]
    table: Callable[[Grid, Indices], tuple[Array, Array | None]]


#: The worst ES needs no search, since it is the comonotone one.
_CASES = {
    ("var", "best"): _Case(formulas.best_var, Grid.best_var, Grid.best_var_table),
    ("var", "worst"): _Case(formulas.worst_var, Grid.worst_var, Grid.worst_var_table),
    ("es", "best"): _Case(formulas.best_es, Grid.best_es, Grid.best_es_table),
}


class _Search:
    """The checked arguments of a call, and the arrangements found for it so far."""

    def __init__(
        self,
        measure: str,
        margins: Any,
        level: float,
        method: str,
        points: int | None,
        tolerance: float,
        seed: inputs.Seed,
    ) -> None:
        checks.choice(method, "method", get_args(Method))
        self.labels, laws = as_margins(margins)
        if points is not None:
            points = checks.count(points, "points", least=len(laws) + 2)
        start = int(inputs.generator(seed).integers(2**63))
        self.grid = Grid(laws, checks.level(level), method == "block", start)
        self.measure, self.method, self.points = measure, method, points
        self.tolerance = checks.number(tolerance, "tolerance", above=0)
        # A bound near 0 is judged against the spread of the margins.
        self.floor = sum(float(np.ptp(law.quantile([0.25, 0.75]))) for law in laws) / 2
        self.cells: dict[str, Indices] = {}

    def bounds(self, comonotone: float, known: dict[str, Range]) -> Bounds:
        """Find the sides that are not known yet."""
        ranges, methods = dict(known), {"best": "closed-form", "worst": "closed-form"}
        for side in methods:
            if side in ranges:
                continue
            value = comonotone if len(self.labels) == 1 else self._closed_form(side)
            if value is None:
                ranges[side] = self._rearranged(side)
                methods[side] = "adaptive" if self.method == "auto" else self.method
            else:
                ranges[side] = Range(float(value), float(value))
        converged = all(self._narrow(*found) for found in ranges.values())
        return Bounds(ranges["best"], ranges["worst"], comonotone, methods, converged, self)

    def scenarios(self, side: str) -> Scenarios:
        """Return the arrangement of one side, and search for it if a closed form spared that."""
        grid = self.grid
        p: Array | None
        if self.measure == "es" and not np.isfinite(grid.means(np.array([0, 0.5, 1]))).all():
            raise InputError(
                "A margin has an infinite mean, which no table of scenarios can show. "
                "The scenarios of var_bounds need no mean."
            )
        if (self.measure, side) == ("es", "worst"):
            losses, p = grid.worst_es_table(self.points or _POINTS)
        else:
            if side not in self.cells:
                self._rearranged(side)
            losses, p = _CASES[self.measure, side].table(grid, self.cells[side])
        return derived(pd.DataFrame(losses, columns=self.labels, copy=False), p)

    def _closed_form(self, side: str) -> float | None:
        if self.method not in ("auto", "closed-form"):
            return None
        value = _CASES[self.measure, side].formula(self.grid.margins, self.grid.level)
        if value is None and self.method == "closed-form":
            raise InputError(
                f"The {side} bound has a closed form only for two margins, or for equal margins "
                "with a falling density. Use method='auto'."
            )
        return value

    def _rearranged(self, side: str) -> Range:
        search = partial(_CASES[self.measure, side].search, self.grid)
        count = len(self.labels)
        most = min(_MOST_ENTRIES // count, _MOST_POINTS)
        fixed = self.method in ("rearrangement", "block")
        points = self.points or max(_POINTS if fixed else self._first_points(most), 4 * count)
        with progress(f"Searching for the {side} case") as advance:
            found = search(points)
            while not (fixed or self._narrow(found.low, found.high)) and 2 * points <= most:
                # The width falls like 1 / points, so several doublings can be made at once.
                width = found.high - found.low
                wanted = width / self._allowance(found.low, found.high)
                points *= int(np.clip(np.ceil(1.1 * wanted), 2, min(8, most // points)))
                advance(note=f"{points:,} points")
                found = search(points)
                if found.high - found.low > 0.95 * width:
                    break  # the cells are finer than the atoms or gaps that make the width
        self.cells[side] = found.cells
        return Range(found.low, found.high)

    def _first_points(self, most: int) -> int:
        if self.measure == "var":
            return 1024
        # Cells that are atoms of the samples carry no error. Otherwise the tail needs a few cells.
        atoms = math.lcm(*(len(law.jumps) + 1 for law in self.grid.margins))
        least = int(min(max(1024, 4 / (1 - self.grid.level)), most))
        discrete = all(isinstance(law, Atoms) for law in self.grid.margins)
        return atoms * math.ceil(least / atoms) if discrete and atoms <= most else least

    def _allowance(self, low: float, high: float) -> float:
        return self.tolerance * max(abs(low), abs(high), self.floor)

    def _narrow(self, low: float, high: float) -> bool:
        return low == high or (
            math.isfinite(high - low) and high - low <= self._allowance(low, high)
        )
