"""The contract of an aggregation, and sums of aggregations."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks, labels
from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.block import Block, Form
from sysrisk_cvx.scenarios import ScenariosLike, as_scenarios

if TYPE_CHECKING:
    from sysrisk_cvx.aggregation.network.debtors import Debtors


class Balance(NamedTuple):
    """The residual losses ``offset + rate · level`` at which a group's slopes are c·exp(level)."""

    offset: Array
    rate: Array


class Compounding(NamedTuple):
    """exp(rate · Σ x_i⁺ over a group's `inner` members) + Σ x_i⁺ over its other members."""

    inner: Mask
    rate: float


class Cover(NamedTuple):
    """Λ(x) = of_excess(x - threshold): a multiple of the sum of the largest excesses."""

    places: int
    threshold: Array
    of_excess: "Aggregation"


class Hinges(NamedTuple):
    """Σ_i base_i x_i + Σ_ki jumps_ki (x_i - kinks_ki)⁺: a separable, piecewise-linear Λ."""

    base: Array
    kinks: Array
    jumps: Array


class SparseForm(NamedTuple):
    """The `entries` of a table that matter, and `Aggregation.form` for a flat vector of them.

    That vector is a variable of at least the losses. So the form may ask it to reach a kink, in
    place of a further variable for the part beyond.
    """

    entries: Mask
    form: Callable[[cp.Expression, float, Array], Form]


class Aggregation(Block, ABC):
    """Base of the aggregations Λ. Calling one on a table gives the system loss of each row.

    A subclass is a frozen dataclass with `value`, `subgradient` and `form`. Engines call these,
    and read the properties, on the copy that `bind` returns. A property's default is the one that
    is always safe, except `convex` and `monotone`.
    """

    #: The fields that hold one number an institution, with limits as in `labels.parameter`.
    per_institution: ClassVar[dict[str, dict[str, Any]]] = {}

    __array_ufunc__ = None  # so that a NumPy scalar times a block calls __rmul__

    def __post_init__(self) -> None:
        for name, limits in self.per_institution.items():
            self._store(**{name: labels.parameter(getattr(self, name), name, **limits)})

    def bind(self, institutions: pd.Index) -> Self:
        """Return a copy whose parameters are arrays in the order of `institutions`."""
        return self._with(
            **{
                name: labels.align(getattr(self, name), institutions, name)
                for name in self.per_institution
            }
        )

    def bind_table(self, index: pd.Index, institutions: pd.Index) -> Self:
        """Return `bind`, with what differs by scenario put in the order of the rows `index`."""
        return self.bind(institutions)

    def on(self, rows: slice | Indices) -> Self:
        """Return the bound block for tables that hold just these rows, in this order."""
        return self

    @abstractmethod
    def value(self, x: Array) -> Array:
        """Return Λ of each row: shape (rows, institutions) to (rows,)."""

    @abstractmethod
    def subgradient(self, x: Array) -> Array:
        """Return the slopes of Λ, in the shape of x; at a kink, those for slightly less loss."""

    @abstractmethod
    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        """Return Λ(unit · z) / scale in cvxpy, where `scale` has one number a row.

        The arguments of cvxpy's atoms should be near 1 when z and the result are.
        """

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Return `value` and `subgradient`; override this where they share their work."""
        return self.value(x), self.subgradient(x)

    def caveat(self, x: Array) -> str | None:
        """Return a warning if these residual losses leave the range in which Λ is meaningful."""
        return None

    @property
    def by_scenario(self) -> bool:
        """Whether Λ differs between scenarios, so that a part of the table needs `on`."""
        return False

    @property
    def convex(self) -> bool:
        """Whether Λ is convex."""
        return True

    @property
    def convex_if(self) -> str:
        """The condition on the parameters under which Λ is convex, for messages."""
        return ""

    @property
    def monotone(self) -> bool:
        """Whether more loss never lowers Λ."""
        return True

    @property
    def strictly_increasing(self) -> bool:
        """Whether more loss of any institution always raises Λ."""
        return False

    @property
    def separable(self) -> bool:
        """Whether Λ is a sum of functions of one institution each."""
        return False

    @property
    def homogeneous(self) -> bool:
        """Whether Λ(tx) = tΛ(x) for t > 0."""
        return False

    @property
    def piecewise_linear(self) -> bool:
        """Whether Λ is linear between finitely many kinks."""
        return False

    @property
    def vectorised(self) -> bool:
        """Whether `evaluate` costs about as much as a few NumPy operations on the table."""
        return True

    @property
    def growth_rate(self) -> float:
        """The largest α for which Λ grows like exp(αx); 0 if it grows more slowly."""
        return 0.0

    @property
    def growth_rates(self) -> Array | float:
        """The `growth_rate` in each institution's loss, if they differ."""
        return self.growth_rate

    def symmetric(self, members: Indices) -> bool:
        """Return whether Λ stays the same when these institutions swap their losses."""
        return len(members) == 1

    def balance(self, members: Indices) -> Balance | None:
        """Return the line of the only best splits among these institutions, if there is one."""
        return None

    def compounding(self, members: Indices) -> Compounding | None:
        """Return these institutions' term of Λ, if it has that form and holds no others."""
        return None

    def cover(self) -> Cover | None:
        """Return Λ as a cover rule, if it is one with fewer places than institutions."""
        return None

    def hinges(self) -> Hinges | None:
        """Return Λ as a sum of hinges, if it is one. Engines then split budgets by a formula."""
        return None

    def penalty_weights(self, count: int) -> Array:
        """Return the default shares γ of a first-aggregate measure's penalty."""
        return np.full(count, 1 / count)

    def __call__(self, losses: ScenariosLike) -> pd.Series:
        scenarios = as_scenarios(losses)
        bound = self.bind_table(scenarios.index, scenarios.institutions)
        values = bound.value(scenarios.to_numpy()[0])
        return pd.Series(values, index=scenarios.index, name="system loss")

    def __add__(self, other: "Aggregation") -> "Aggregation":
        if not isinstance(other, Aggregation):
            return NotImplemented
        return Combination(self._terms() + other._terms())

    def __radd__(self, other: int) -> "Aggregation":
        return self if other == 0 else NotImplemented  # the start of the built-in sum

    def __mul__(self, factor: float) -> "Aggregation":
        factor = checks.number(factor, "The factor of an aggregation", above=0)
        return Combination(tuple((factor * weight, term) for weight, term in self._terms()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Aggregation":
        return self * (1 / checks.number(divisor, "The divisor of an aggregation", above=0))

    def _corners(self, count: int) -> Array | None:
        """Return the losses at which a slope jumps, if each jump lies in one institution's loss.

        The shape is (corners, institutions). A smooth Λ has none; None says nothing.
        """
        hinges = self.hinges()
        return None if hinges is None else hinges.kinks

    def _net_hinge(self) -> tuple["Aggregation", float]:
        """Return a Λ₀ and a c ≥ 0 for which Λ(x) = Λ₀(x) + c (Σ x_i)⁺."""
        return self, 0.0

    def _safe_losses(self) -> Array | None:
        """Return the losses b for which Λ(x) is least if and only if x ≤ b, if there are such."""
        hinges = self.hinges()
        if hinges is None or hinges.base.any() or not (hinges.jumps > 0).any(axis=0).all():
            return None
        return np.where(hinges.jumps > 0, hinges.kinks, np.inf).min(axis=0)

    def _debtors(self) -> "Debtors | None":
        """Return Λ as the clearing of a network in which it is always finite, if it is that."""
        return None

    def _roughly(self) -> Self:
        """Return a quicker Λ that is right to a few digits only, or else this one."""
        return self

    def _variants(self) -> list[Indices]:
        """Return numbers by row that are all equal where Λ is the same, if it is `by_scenario`."""
        return []

    def _sparse_form(self, most: Array) -> SparseForm | None:
        """Return a smaller form for losses up to `most`, if some entries then never matter."""
        return None

    def _terms(self) -> tuple[tuple[float, "Aggregation"], ...]:
        return ((1.0, self),)

    def _equal_parameters(self, members: Indices) -> bool:
        return all(np.ptp(getattr(self, name)[members]) == 0 for name in self.per_institution)


def _of_all_terms(name: str) -> Any:
    return property(lambda self: all(getattr(term, name) for _, term in self.terms))


@dataclass(frozen=True, eq=False, repr=False)
class Combination(Aggregation):
    """Λ(x) = Σ_k c_k Λ_k(x) with c_k > 0: what ``+`` and ``*`` make of aggregations."""

    terms: tuple[tuple[float, Aggregation], ...]

    convex = _of_all_terms("convex")
    monotone = _of_all_terms("monotone")
    vectorised = _of_all_terms("vectorised")
    separable = _of_all_terms("separable")
    homogeneous = _of_all_terms("homogeneous")
    piecewise_linear = _of_all_terms("piecewise_linear")

    @property
    def by_scenario(self) -> bool:
        return any(term.by_scenario for _, term in self.terms)

    @property
    def convex_if(self) -> str:
        return "; ".join(term.convex_if for _, term in self.terms if not term.convex)

    @property
    def strictly_increasing(self) -> bool:
        return self.monotone and any(term.strictly_increasing for _, term in self.terms)

    @property
    def growth_rate(self) -> float:
        return max(term.growth_rate for _, term in self.terms)

    @property
    def growth_rates(self) -> Array | float:
        return reduce(np.maximum, (term.growth_rates for _, term in self.terms))

    def bind(self, institutions: pd.Index) -> Self:
        return self._with(terms=tuple((c, term.bind(institutions)) for c, term in self.terms))

    def bind_table(self, index: pd.Index, institutions: pd.Index) -> Self:
        terms = tuple((c, term.bind_table(index, institutions)) for c, term in self.terms)
        return self._with(terms=terms)

    def on(self, rows: slice | Indices) -> Self:
        if not self.by_scenario:
            return self
        return self._with(terms=tuple((c, term.on(rows)) for c, term in self.terms))

    def value(self, x: Array) -> Array:
        return sum((c * term.value(x) for c, term in self.terms), np.zeros(len(x)))

    def subgradient(self, x: Array) -> Array:
        return sum((c * term.subgradient(x) for c, term in self.terms), np.zeros_like(x))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        values, slopes = np.zeros(len(x)), np.zeros_like(x)
        for c, term in self.terms:
            own_values, own_slopes = term.evaluate(x)
            values, slopes = values + c * own_values, slopes + c * own_slopes
        return values, slopes

    def caveat(self, x: Array) -> str | None:
        return next(filter(None, (term.caveat(x) for _, term in self.terms)), None)

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        forms = [term.form(z, unit, scale / c) for c, term in self.terms]
        return Form(sum(f.value for f in forms), [c for f in forms for c in f.constraints])

    def symmetric(self, members: Indices) -> bool:
        return all(term.symmetric(members) for _, term in self.terms)

    def balance(self, members: Indices) -> Balance | None:
        return self.terms[0][1].balance(members) if len(self.terms) == 1 else None

    def cover(self) -> Cover | None:
        (factor, term), *others = self.terms
        own = None if others else term.cover()
        return own and own._replace(of_excess=factor * own.of_excess)

    def hinges(self) -> Hinges | None:
        parts = [(c, hinges) for c, term in self.terms if (hinges := term.hinges()) is not None]
        if len(parts) < len(self.terms):
            return None
        return Hinges(
            np.sum([c * part.base for c, part in parts], axis=0),
            np.vstack([part.kinks for _, part in parts]),
            np.vstack([c * part.jumps for c, part in parts]),
        )

    def _corners(self, count: int) -> Array | None:
        parts = [found for _, term in self.terms if (found := term._corners(count)) is not None]
        return np.vstack(parts) if len(parts) == len(self.terms) else None

    def _net_hinge(self) -> tuple[Aggregation, float]:
        parts = [(c, *term._net_hinge()) for c, term in self.terms]
        rest = self._with(terms=tuple((c, own) for c, own, _ in parts))
        return rest, sum(c * net for c, _, net in parts)

    def _variants(self) -> list[Indices]:
        return [numbers for _, term in self.terms for numbers in term._variants()]

    def penalty_weights(self, count: int) -> Array:
        if len(self.terms) == 1:
            return self.terms[0][1].penalty_weights(count)
        return super().penalty_weights(count)

    def _terms(self) -> tuple[tuple[float, Aggregation], ...]:
        return self.terms

    def __repr__(self) -> str:
        return " + ".join(f"{term!r}" if c == 1 else f"{c!r} * {term!r}" for c, term in self.terms)


def row_sums(x: Array) -> Array:
    """Return the sum of each row; for narrow tables a product is much faster than `sum`."""
    return x @ np.ones(x.shape[1])


def columns_of(scale: Array, z: cp.Expression) -> Array:
    """Repeat one number a row across the columns of z."""
    return np.repeat(scale[:, None], z.shape[1], axis=1)
