"""Allocation sets: the injections Y that the regulator may make."""

from sysrisk_cvx.allocation.sets import (
    AllocationSet,
    Deterministic,
    Grouped,
    ScenarioDependent,
    StateContingent,
)

__all__ = ["AllocationSet", "Deterministic", "Grouped", "ScenarioDependent", "StateContingent"]
