"""Scenario generation: solve on the scenarios that can count, and show that the others do not."""

from sysrisk_cvx.engines.generation.rounds import solve

__all__ = ["solve"]
