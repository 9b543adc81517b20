"""Acceptance sets that are more than one ``risk measure <= bound``.

`FirstInject` takes a list or a dict of conditions, all of which must hold. Each is a plain
``measure <= bound``, an `On` or an `EachInstitution`, and has a shadow price of its own.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks, labels
from sysrisk_cvx.aggregation import Aggregation, Sum
from sysrisk_cvx.block import Block
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.risk import Acceptance, RiskMeasure

__all__ = ["EachInstitution", "On"]


class Condition(NamedTuple):
    """ρ(Λ(Z)) ≤ bound, with the name of its shadow price."""

    name: str
    aggregation: Aggregation
    acceptance: Acceptance


@dataclass(frozen=True, eq=False, repr=False)
class On(Block):
    """The condition ρ(Λ(X - Y)) ≤ bound with an aggregation Λ of its own.

    Parameters
    ----------
    aggregation : Aggregation
        Λ for this condition, in place of the measure's.
    acceptance : Acceptance or RiskMeasure
        ``ρ <= bound``; a bare ρ means ``<= 0``.
    """

    aggregation: Aggregation
    acceptance: Acceptance

    def __post_init__(self) -> None:
        require_aggregation(self.aggregation)
        self._store(acceptance=as_acceptance(self.acceptance))

    def conditions(self, name: str, institutions: pd.Index) -> Iterator[Condition]:
        yield Condition(name, self.aggregation, self.acceptance)


@dataclass(frozen=True, eq=False, repr=False)
class EachInstitution(Block):
    """The conditions ρ_i(X_i - Y_i) ≤ b_i, one an institution: a product of acceptance sets.

    With deterministic capital and no other condition the risk is Σ_i (ρ_i(X_i) - b_i), the sum
    of the stand-alone risks (Biagini et al., 2019, section 2.4).

    Parameters
    ----------
    measure : RiskMeasure, or dict of label to RiskMeasure
        The measures ρ_i. An institution that a dict leaves out has no condition.
    bound : float, sequence, dict or Series, default 0
        The bounds b_i, in the unit of the losses.
    """

    measure: RiskMeasure | Mapping[Any, RiskMeasure]
    bound: Any = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.measure, Mapping):
            self._store(measure=dict(self.measure))
        given = list(self.measure.values()) if isinstance(self.measure, dict) else [self.measure]
        if not given or not all(isinstance(measure, RiskMeasure) for measure in given):
            raise InputError(
                "measure must be a risk measure such as sr.risk.ExpectedShortfall(0.975), or a "
                f"dict of them by label, not {checks.show(self.measure)}. Give bounds as bound=."
            )
        self._store(bound=labels.parameter(self.bound, "bound"))

    def conditions(self, name: str, institutions: pd.Index) -> Iterator[Condition]:
        measures = self.measure
        if not isinstance(measures, Mapping):
            measures = dict.fromkeys(institutions, measures)
        places = labels.positions(measures, institutions, "measure")
        others = {label: 0.0 for label in institutions if label not in measures}
        given = others | self.bound if isinstance(self.bound, dict) else self.bound
        bounds = labels.align(given, institutions, "bound")
        for (label, measure), i in zip(measures.items(), places, strict=True):
            alone = Sum(weights=(np.arange(len(institutions)) == i).astype(float))
            yield Condition(f"{name}[{label}]", alone, measure <= bounds[i])


def as_acceptance(value: Any) -> Acceptance:
    """Read a bare risk measure as ``<= 0``."""
    return value if isinstance(value, Acceptance) else Acceptance(value)


def require_aggregation(value: Any) -> None:
    """Refuse anything but an aggregation."""
    if not isinstance(value, Aggregation):
        raise InputError(
            "aggregation must be a block such as sr.aggregation.Shortfall(), "
            f"not {checks.show(value)}."
        )


def checked(acceptance: Any) -> Any:
    """Return a private copy of one condition, or of a list or dict of them."""

    def one(value: Any) -> Any:
        return value if isinstance(value, On | EachInstitution) else as_acceptance(value)

    if not isinstance(acceptance, Mapping | list | tuple):
        return one(acceptance)
    if not acceptance:
        raise InputError("acceptance is empty. Give at least one condition.")
    if isinstance(acceptance, Mapping):
        return {key: one(value) for key, value in acceptance.items()}
    return tuple(map(one, acceptance))


def parts(acceptance: Any, aggregation: Aggregation | None) -> dict[str, On | EachInstitution]:
    """Return the parts of a `checked` acceptance by name; plain ones are on `aggregation`."""
    if isinstance(acceptance, dict | tuple):
        pairs = acceptance.items() if isinstance(acceptance, dict) else enumerate(acceptance)
        named = {f"acceptance[{key}]": value for key, value in pairs}
        if len(named) < len(acceptance):
            raise InputError("Two names in acceptance read the same. Give each its own name.")
    else:
        named = {"acceptance": acceptance}
    return {
        name: On(aggregation, part) if isinstance(part, Acceptance) else part  # type: ignore[arg-type]
        for name, part in named.items()
    }
