"""The edge of a tail: the scenarios among which a small move shifts the weight of ρ."""

from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines.model import Model


class Edge(NamedTuple):
    """The core rows among which a tail may shift its mass, with their losses above its edge.

    Rows at the edge whose loss has no slope are not in the core; they count as one idle row,
    whose height, mass and cap come last.
    """

    members: Indices
    heights: Array
    masses: Array
    caps: Array


class PlacedTail(NamedTuple):
    """A tail of ρ at given system losses. `level` is the least loss that it counts."""

    system: Array
    caps: Array
    mass: Array
    level: float

    def near(self, steepness: Array, core: Indices, reach: float) -> Array:
        """Score the rows that a move of `reach` spreads could take across the edge."""
        typical = self.mass @ steepness / self.mass.sum() or steepness.max()
        if (sample := steepness[steepness > 0]).size:  # one row of an exponential can dwarf all
            typical = min(typical, 10 * np.median(sample[:: 1 + len(sample) // 512]))
        width = 2 * reach * typical + 1e-12 * abs(self.level)
        outside = (self.caps > 0) & ~self._idle(steepness, core)
        outside[core] = False
        return np.where(outside, width - np.abs(self.system - self.level), 0)

    def crossed(self, steepness: Array, trial: Array) -> Array:
        """Score the rows by how far other system losses take them across the edge."""
        level = self.level + self.mass @ (trial - self.system) / self.mass.sum()
        crossing = np.where(self.mass > 0, level - trial, trial - level)
        woken = (steepness == 0) & (trial > self.system) & (trial > self.level)
        asleep = (steepness == 0) & (trial == self.system) & (self.system == self.level)
        return np.where(woken, trial - trial.min(), crossing) * ((self.caps > 0) & ~asleep)

    def edge(self, steepness: Array, core: Indices) -> Edge:
        """Return the part of the tail that lies in the core."""
        members, idle = np.flatnonzero(self.caps[core] > 0), self._idle(steepness, core)
        rows = core[members]
        return Edge(
            members,
            np.append(self.system[rows] - self.level, 0),
            np.append(self.mass[rows], self.mass[idle].sum()),
            np.append(self.caps[rows], min(self.caps[idle].sum(), self.mass.sum())),
        )

    def _idle(self, steepness: Array, core: Indices) -> Mask:
        idle = (self.system == self.level) & (self.mass > 0) & (steepness == 0)
        idle[core] = False
        return idle


def placed_tails(model: Model, system: Array) -> list[PlacedTail]:
    """Return the tails of ρ at these system losses, but for those that are plain expectations."""
    found = []
    for tail, masses in model.risk.tails(system[model.live], model.p[model.live]):
        caps, mass = np.zeros((2, len(system)))
        caps[model.live], mass[model.live] = tail.caps, masses
        if caps.sum() > tail.total * (1 + 1e-9):
            found.append(PlacedTail(system, caps, mass, float(system[mass > 0].min())))
    return found
