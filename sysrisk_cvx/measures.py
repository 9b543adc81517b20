"""The two systemic risk measures, and the choice of engine."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sysrisk_cvx import checks, labels
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation import AllocationSet, Deterministic
from sysrisk_cvx.block import Block
from sysrisk_cvx.checks import Array
from sysrisk_cvx.engines import conic, diagnosis, direct
from sysrisk_cvx.engines.answer import Answer, Rows
from sysrisk_cvx.engines.certificate import Certificate
from sysrisk_cvx.engines.cones import attempts
from sysrisk_cvx.engines.conic import Program
from sysrisk_cvx.engines.model import InjectModel, Model
from sysrisk_cvx.engines.passes import over_rows
from sysrisk_cvx.engines.result import Result
from sysrisk_cvx.engines.scaling import rough_frame
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.risk import Acceptance, RiskMeasure
from sysrisk_cvx.scenarios import ScenariosLike, as_scenarios

METHODS = ("auto", "conic", "decomposition")


@dataclass(frozen=True, eq=False, repr=False)
class Measure(Block, ABC):
    """Base of `FirstAggregate` and `FirstInject`."""

    aggregation: Aggregation
    acceptance: Any

    def __post_init__(self) -> None:
        _require(self.aggregation, Aggregation, "aggregation", "sr.aggregation.Shortfall()")
        if not isinstance(self.acceptance, Acceptance):
            self._store(acceptance=Acceptance(self.acceptance))

    def solve(
        self, scenarios: ScenariosLike, method: str = "auto", solver: str | None = None
    ) -> Result:
        """Return the risk of the scenarios, with its allocation, densities and certificate.

        Parameters
        ----------
        scenarios : Scenarios, DataFrame or array of shape (scenarios, institutions)
            Positive means a loss.
        method : {"auto", "conic", "decomposition"}
            The engine. Both give the same result; ``"auto"`` takes the faster.
        solver : str, optional
            An installed cvxpy solver for the conic engine, which ``"auto"`` then takes.

        Raises
        ------
        InputError, InfeasibleError, UnboundedError
            If the model is malformed or has no solution.
        NumericalError
            If no answer passes the certificate.
        """
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(
                f"method {checks.show(method)} is unknown. {checks.suggestion(method, METHODS)}"
            )
        attempts(solver)
        if method == "auto" and solver is not None:
            method = "conic"
        with np.errstate(all="ignore"):  # trial points may overflow; the certificate judges
            return self._solve(scenarios, method, solver)

    def check(self, scenarios: ScenariosLike) -> None:
        """Raise the errors that need no solve: those of labels, shapes and convexity."""
        self._model(scenarios)

    @abstractmethod
    def program(self, scenarios: ScenariosLike) -> Program:
        """Return the disciplined convex program, with its variables and named constraints."""

    @abstractmethod
    def _solve(self, scenarios: ScenariosLike, method: str, solver: str | None) -> Result: ...

    def _model(self, scenarios: ScenariosLike) -> Model:
        scenarios = as_scenarios(scenarios)
        risk = self.acceptance.measure.bind(scenarios.index, scenarios.to_numpy()[1])
        aggregation = self.aggregation.bind(scenarios.institutions)
        return Model(scenarios, aggregation, risk, self.acceptance.bound)

    def _require_convex(self, aggregation: Aggregation | None, needed_by: str) -> None:
        """Refuse blocks that make no convex program; `aggregation` is the bound one, if known."""
        pairs: list[tuple[Block, Aggregation | RiskMeasure]] = [(self.acceptance.measure,) * 2]
        for given, block in pairs + ([(self.aggregation, aggregation)] if aggregation else []):
            if not (block.convex and block.monotone):
                condition = f" It qualifies if {block.convex_if}." if block.convex_if else ""
                raise InputError(
                    f"{given!r} is not {'monotone' if block.convex else 'convex'}, as "
                    f"{needed_by} needs.{condition} FirstAggregate can still evaluate it."
                )


@dataclass(frozen=True, eq=False, repr=False)
class FirstAggregate(Measure):
    """R(X) = ρ(Λ(X)) - bound: the rescue fund that is needed after losses have been aggregated.

    The allocation is E[ξ_i X_i] - γ_i α, with the densities ξ and the penalty α.

    Parameters
    ----------
    aggregation : Aggregation
        Λ, from `sr.aggregation`. It need not be convex.
    acceptance : Acceptance or RiskMeasure
        ``ρ <= bound``, with ρ from `sr.risk`; a bare ρ means ``<= 0``. It need not be convex.
    penalty_weights : sequence, dict or Series, optional
        The shares γ_i of the penalty, summing to 1. By default they are in proportion to 1 / α_i
        for `Exponential`, and otherwise equal.
    """

    penalty_weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.penalty_weights is not None:
            self._store(penalty_weights=labels.parameter(self.penalty_weights, "penalty_weights"))

    def check(self, scenarios: ScenariosLike) -> None:
        self._shares(self._model(scenarios))

    def program(self, scenarios: ScenariosLike) -> Program:
        model = self._model(scenarios)
        self._require_convex(model.aggregation, "a convex program")
        with np.errstate(all="ignore"):
            return conic.aggregate_program(model)

    def _solve(self, scenarios: ScenariosLike, method: str, solver: str | None) -> Result:
        model = self._model(scenarios)
        shares, evaluation = self._shares(model), direct.evaluate(model)
        certificate = Certificate(0.0, 0.0, "direct", "NumPy")
        if method == "conic":
            self._require_convex(model.aggregation, "method='conic'")
            certificate = conic.certify_aggregate(model, evaluation.risk, solver)
        penalty = evaluation.exposures.sum() - evaluation.risk
        return Result(
            model.scenarios,
            self,
            risk=evaluation.risk,
            penalty=penalty,
            certificate=certificate,
            allocation=evaluation.exposures - shares * penalty,
            shadow_prices={"acceptance": -1.0},
            tables={"densities": evaluation.densities},
        )

    def _shares(self, model: Model) -> Array:
        institutions = model.scenarios.institutions
        if self.penalty_weights is None:
            return model.aggregation.penalty_weights(len(institutions))
        shares = labels.align(self.penalty_weights, institutions, "penalty_weights")
        return checks.normalised(shares, "penalty_weights")


@dataclass(frozen=True, eq=False, repr=False)
class FirstInject(Measure):
    """R(X) = min {Σ_i Y_i : Y admissible, ρ(Λ(X - Y)) ≤ bound}: the least capital to inject.

    The allocation is E[ν Y_i], with the density ν of the budget that i shares. Among optimal
    injections, the result has the one with the least E‖X - Y‖².

    Parameters
    ----------
    aggregation : Aggregation
        Λ, from `sr.aggregation`; convex and non-decreasing.
    acceptance : Acceptance or RiskMeasure
        ``ρ <= bound``, with a convex and monotone ρ from `sr.risk`; a bare ρ means ``<= 0``.
    allocation : AllocationSet, default Deterministic()
        The admissible injections, from `sr.allocation`.
    """

    allocation: AllocationSet = field(default_factory=Deterministic)

    def __post_init__(self) -> None:
        super().__post_init__()
        _require(self.allocation, AllocationSet, "allocation", "sr.allocation.Deterministic()")
        self._require_convex(None, "FirstInject")

    def program(self, scenarios: ScenariosLike) -> Program:
        model = self._model(scenarios)
        with np.errstate(all="ignore"):
            return conic.inject_program(model, rough_frame(model))

    def _model(self, scenarios: ScenariosLike) -> InjectModel:
        model = super()._model(scenarios)
        self._require_convex(model.aggregation, "FirstInject")
        layout = self.allocation.bind(model.scenarios.index, model.scenarios.institutions)
        return InjectModel(model.scenarios, model.aggregation, model.risk, model.bound, layout)

    def _solve(self, scenarios: ScenariosLike, method: str, solver: str | None) -> Result:
        model = self._model(scenarios)
        diagnosis.require_reachable(model)
        answer, checked = conic.solve_inject(model, solver)
        return Result(
            model.scenarios,
            self,
            risk=checked.risk,
            penalty=checked.exposure - checked.risk,
            certificate=checked.certificate,
            allocation=checked.allocation,
            budgets=pd.Series(answer.budgets, index=model.layout.names),
            shadow_prices=answer.prices.named(model),
            tables={name: partial(_whole, answer, name, model.x.shape) for name in Rows._fields},
        )


def _whole(answer: Answer, name: str, shape: tuple[int, ...]) -> Array:
    table = np.empty((shape[0], getattr(answer.rows(slice(0, 1)), name).shape[1]))

    def fill(rows: slice) -> None:
        table[rows] = getattr(answer.rows(rows), name)

    over_rows(fill, shape)
    return table


def _require(value: Any, kind: type, name: str, example: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a block such as {example}, not {checks.show(value)}.")
