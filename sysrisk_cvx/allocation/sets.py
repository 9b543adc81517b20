"""The allocation sets, as users write them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sysrisk_cvx._alignment import is_table, own_table
from sysrisk_cvx._util import checks, labels
from sysrisk_cvx._util.checks import Indices
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.block import Block
from sysrisk_cvx.errors import InfeasibleError, InputError
from sysrisk_cvx.limits import Limit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AllocationSet(Block, ABC):
    """Base of the allocation sets, with the arguments that they share.

    Sets add up as layers: ``a + b`` pays Y = Y_a + Y_b, each with its own budgets, limits and cost.

    Parameters
    ----------
    lower, upper : float, sequence, dict, Series or table, optional
        Floors and caps on each institution's injection. A dict or Series may leave institutions
        out, and an infinite value is no limit. A table like the losses, or a dict of its columns,
        gives each scenario its own.
    limits : list of Limit, optional
        Further limits, from `sr.limits`.
    constraints : callable, optional
        Takes the cvxpy injections, in the unit of the losses, and returns a list of convex
        constraints. The injections have the shape (scenarios, institutions), except that
        `Deterministic` passes the vector of shape (institutions,) if the function accepts it.
    cost : float, sequence, dict, Series or callable, optional
        A positive unit price for each budget, or a convex function from the cvxpy vector of
        budgets to a scalar. The risk is then the least cost, in place of the least capital.
    name : str, optional
        The name of the layer in results and messages. By default it is ``"own"`` for
        `Deterministic`, ``"groups"`` for `Grouped`, and ``"pool"`` for the other pools.
    """

    lower: Any = None
    upper: Any = None
    constraints: Callable[[Any], Any] | None = None
    cost: Any = None
    limits: Sequence[Limit] = ()
    name: str | None = None

    _default_name: ClassVar[str] = "pool"

    def __post_init__(self) -> None:
        for name in ("lower", "upper"):
            if is_table(value := getattr(self, name)):
                self._store(**{name: own_table(value, name)})
            elif value is not None:
                self._store(**{name: labels.parameter(value, name, infinite=True)})
        self._store(limits=_checked_limits(self.limits))
        if self.name is not None and not (isinstance(self.name, str) and self.name):
            raise InputError(f"The name of a layer must be a text, not {checks.show(self.name)}.")
        if self.constraints is not None and not callable(self.constraints):
            raise InputError(
                "constraints must be a function from the injections to a list of cvxpy "
                f"constraints, like lambda y: [y <= 10], not {checks.show(self.constraints)}."
            )
        if self.cost is not None and not callable(self.cost):
            self._store(cost=labels.parameter(self.cost, "cost", above=0))

    @abstractmethod
    def partition(self, institutions: pd.Index) -> dict[Hashable, Indices]:
        """Return the name of each budget with the columns that share it."""

    def state_codes(self, index: pd.Index) -> Indices | None:
        """Return a number for each scenario, equal where the split must be; None if it is free."""
        return None

    def __add__(self, other: "AllocationSet") -> "AllocationSet":
        return Layers((self, other)) if isinstance(other, AllocationSet) else NotImplemented

    def __radd__(self, other: int) -> "AllocationSet":
        return self if other == 0 else NotImplemented  # the start of the built-in sum

    def _by_name(self) -> dict[str, "AllocationSet"]:
        """Return the layers."""
        return {self.name or self._default_name: self}

    @property
    def _is_plain(self) -> bool:
        """Whether its budgets partition the institutions, and all its limits are constants."""
        return not (self.limits or is_table(self.lower) or is_table(self.upper))

    def _arguments(self) -> dict[str, Any]:
        return {k: v for k, v in super()._arguments().items() if k != "limits" or v}

    def bind(self, index: pd.Index, institutions: pd.Index) -> Layout:
        """Return the budgets and the constant limits, in the arrays that the engines work with."""
        groups = self.partition(institutions)
        names = pd.Index(list(groups), tupleize_cols=False)
        lower = self._limit("lower", institutions, -math.inf)
        upper = self._limit("upper", institutions, math.inf)
        crossed = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
        if crossed.any():
            first = int(np.argmax(crossed))
            raise InfeasibleError(
                f"No injection for {checks.show(institutions[first])} lies between lower = "
                f"{lower[first]:g} and upper = {upper[first]:g}. Relax one of the two."
            )
        cost = self.cost
        if not callable(cost):
            cost = labels.align(1.0 if cost is None else cost, names, "cost")
        states = self.state_codes(index)
        if len(groups) == len(institutions):  # nothing is shared, so nothing can vary
            states = np.zeros(len(index), dtype=np.intp)
        return Layout(
            names=names,
            groups=tuple(groups.values()),
            states=states,
            lower=lower,
            upper=upper,
            cost=cost,
            constraints=self.constraints,
            offers_vector=self._offers_vector,
        )

    _offers_vector = False

    def _limit(self, name: str, institutions: pd.Index, default: float) -> checks.Array:
        value = getattr(self, name)
        value = default if value is None or is_table(value) else value
        return labels.align(value, institutions, name, default)


@dataclass(frozen=True, eq=False, repr=False)
class Layers(AllocationSet):
    """Y = Σ_k Y_k, where each layer keeps its own budgets, limits and cost: what ``+`` makes.

    Parameters
    ----------
    layers : list of AllocationSet
        Each with a name of its own. Their members may overlap.

    Examples
    --------
    >>> Layers([Deterministic(), ScenarioDependent()]) == Deterministic() + ScenarioDependent()
    True
    """

    layers: Sequence[AllocationSet]
    lower: Any = field(default=None, init=False)
    upper: Any = field(default=None, init=False)
    constraints: Any = field(default=None, init=False)
    cost: Any = field(default=None, init=False)
    limits: Any = field(default=(), init=False)
    name: Any = field(default=None, init=False)

    _is_plain = False

    def __post_init__(self) -> None:
        given = self.layers if isinstance(self.layers, list | tuple) else ()
        if not given or not all(isinstance(layer, AllocationSet) for layer in given):
            raise InputError(
                f"layers must be a list of allocation sets, not {checks.show(self.layers)}."
            )
        named: dict[str, AllocationSet] = {}
        for name, layer in (pair for part in given for pair in part._by_name().items()):
            if name in named:
                raise InputError(f"Two layers have the name {name!r}. Give one another name=.")
            named[name] = layer
        self._store(layers=tuple(named.values()))

    def partition(self, institutions: pd.Index) -> dict[Hashable, Indices]:
        raise InputError("Layers overlap, so they have no one partition. Ask each layer.")

    def _by_name(self) -> dict[str, AllocationSet]:
        return {name: layer for part in self.layers for name, layer in part._by_name().items()}


@dataclass(frozen=True, eq=False, repr=False)
class Deterministic(AllocationSet):
    """One amount an institution, fixed today: Y_si = m_i.

    Parameters
    ----------
    lower, upper, limits, constraints, cost, name
        See `AllocationSet`. Each institution is its own budget.
    """

    _default_name = "own"
    _offers_vector = True

    def partition(self, institutions: pd.Index) -> dict[Hashable, Indices]:
        return {label: np.array([i]) for i, label in enumerate(institutions)}


@dataclass(frozen=True, eq=False, repr=False)
class Grouped(AllocationSet):
    """One budget a group, fixed today and shared scenario by scenario: Σ_{i in g} Y_si = d_g.

    Parameters
    ----------
    groups : dict of name to list of labels, or list of lists of labels
        An institution that is not named stands alone, under its own label. A group without a
        name is called after its members, like ``"A+C"``.
    states : sequence, dict or Series of shape (scenarios,), optional
        The state of each scenario, as in `StateContingent`. Scenarios of one state share a split.
    lower, upper, limits, constraints, cost, name
        See `AllocationSet`.

    Examples
    --------
    >>> Grouped([["A", "B"]], lower=0).groups
    {'A+B': ('A', 'B')}
    """

    groups: Any
    states: Any = None

    _default_name = "groups"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.states is not None:
            self._store(states=labels.checked_states(self.states))
        if isinstance(self.groups, Mapping):
            pairs = [(k, labels.label_list(v, f"Group {k!r}")) for k, v in self.groups.items()]
        elif isinstance(self.groups, str | pd.Series) or not np.iterable(self.groups):
            raise InputError("groups must be a dict of lists of labels, or a list of such lists.")
        else:
            lists = [labels.label_list(group, "Each of groups") for group in self.groups]
            pairs = [(g[0] if len(g) == 1 else "+".join(map(str, g)), g) for g in lists]
        home: dict[Hashable, Hashable] = {}
        for name, members in pairs:
            if not members:
                raise InputError(f"Group {checks.show(name)} is empty. Give it a member.")
            for member in members:
                if member in home:
                    raise InputError(
                        f"groups overlap: {checks.show(member)} is in {checks.show(home[member])} "
                        f"and again in {checks.show(name)}. Name each institution once."
                    )
                home[member] = name
        labels.require_unique(pd.Index([name for name, _ in pairs]), "groups")
        self._store(groups=dict(pairs))

    def partition(self, institutions: pd.Index) -> dict[Hashable, Indices]:
        groups = {
            name: labels.positions(members, institutions, f"Group {checks.show(name)}")
            for name, members in self.groups.items()
        }
        taken = {int(i) for members in groups.values() for i in members}
        for i, label in enumerate(institutions):
            if i in taken:
                continue
            if label in groups:
                raise InputError(
                    f"Group {checks.show(label)} has the name of an institution that stands "
                    "alone. Rename the group."
                )
            groups[label] = np.array([i])
        return groups

    def state_codes(self, index: pd.Index) -> Indices | None:
        return None if self.states is None else labels.state_codes(self.states, index)


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioDependent(AllocationSet):
    """One budget for all, named ``"all"``, shared scenario by scenario: Σ_i Y_si = d.

    It pays out its whole budget in every scenario. A `Fund` may keep what nobody needs.

    Parameters
    ----------
    lower, upper, limits, constraints, cost, name
        See `AllocationSet`. ``lower=0`` forbids cross-subsidy and ``lower=-c`` limits it.
    """

    def partition(self, institutions: pd.Index) -> dict[Hashable, Indices]:
        return {"all": np.arange(len(institutions))}


@dataclass(frozen=True, eq=False, repr=False)
class StateContingent(ScenarioDependent):
    """One budget for all, and one split of it for each state.

    Parameters
    ----------
    states : sequence, dict or Series of shape (scenarios,)
        The state of each scenario, as any label. A dict or Series is aligned by row label.
    lower, upper, limits, constraints, cost, name
        See `AllocationSet`.

    Examples
    --------
    >>> StateContingent(["calm", "calm", "crisis", "crisis"])
    StateContingent(states=['calm', 'calm', 'crisis', 'crisis'])
    """

    states: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(states=labels.checked_states(self.states))

    def state_codes(self, index: pd.Index) -> Indices:
        return labels.state_codes(self.states, index)


def _checked_limits(limits: Any) -> tuple[Limit, ...]:
    limits = (limits,) if isinstance(limits, Limit) else limits
    if not isinstance(limits, list | tuple) or not all(isinstance(each, Limit) for each in limits):
        raise InputError(
            f"limits must be a list such as [sr.limits.OwnLoss()], not {checks.show(limits)}."
        )
    kinds = [type(limit).__name__ for limit in limits]
    for kind in kinds:
        if kinds.count(kind) > 1:
            raise InputError(f"limits has {kind} twice. Give it once, with a dict by institution.")
    return tuple(limits)
