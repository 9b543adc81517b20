"""A solved master program, and what its multipliers say."""

from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines.cones import Point
from sysrisk_cvx.engines.cones.data import diagonal, selector
from sysrisk_cvx.engines.decomposition.master import Master


class Solution(NamedTuple):
    """A master program with its solution."""

    master: Master
    point: Point

    @property
    def trial(self) -> Array:
        """The point that it proposes."""
        return self.master.point_at(self.point.x)

    def turns(self, number: int, rows: Indices) -> Array:
        """Return the sign with which the multipliers turn these rows' ν from that at the centre."""
        bundle, places = self.master.bundles[number], self.master.places[number]
        pieces, weights = bundle.pieces, self.master.multipliers(self.point.z, places.pieces)
        turned = pieces.nu - pieces.nu[bundle.first_pieces][pieces.owner]
        owners = selector(bundle.rows[pieces.owner], len(bundle.visit.system))
        shares = owners.T.tocsr()[rows] @ diagonal(weights)
        turn, size = shares @ turned, shares @ pieces.nu.max(axis=1, keepdims=True, initial=0)
        return np.sign(turn) * (np.abs(turn) > 1e-3 * size)

    @property
    def priced(self) -> Mask:
        """Which conditions have a multiplier that is more than the solver's blur."""
        master, limits = self.master, self.master.limits
        forces = master.pressures(self.point.z) * [bundle.scale for bundle in master.bundles]
        size = limits.prices @ limits.space.spreads
        return forces > np.clip(10 * self.slopes.sum(), 1e-9 * size, 1e-6 * size)

    @property
    def slopes(self) -> Array:
        """The cost of a spread of each amount that the multipliers leave unexplained."""
        (master, (x, z, _)), columns = self, self.master.limits.columns
        # The two differ by the solver's residual, or by a blur that z has been freed of.
        pulls = master.prox @ x[columns], (master.data.c + master.data.A.T @ z)[columns]
        return np.abs(pulls).min(axis=0) * master.limits.form.cost_size
