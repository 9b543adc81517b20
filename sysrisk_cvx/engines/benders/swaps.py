"""A distortion in the master program: its cuts, taken apart into the swaps of ranks that they make.

Another cut differs from the centre's in the order of some scenarios. Where the two agree on which
scenarios lie above a rank, they can be parted there and mixed. So a cut falls into *swaps* δ_j,
each a change of the masses within a span of ranks. Swaps whose spans are apart add up to a cut:

    m · L + Σ_k v_k ≤ bound,    Σ_{k in span j} v_k ≥ δ_j · L,    v ≥ 0,

with one v for each stretch of ranks between the ends of spans. A few cuts thus hold the many orders
of all scenarios that tie at an optimum, and no two rows of the master are nearly parallel.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.cells import CellRows, Cells
from sysrisk_cvx.engines.benders.oracle import Cut, Evaluation
from sysrisk_cvx.engines.cones import Builder


class _Swaps(NamedTuple):
    """The `changes` of mass, by rank; the rank at which each swap starts, and the one after it."""

    changes: sparse.csr_array
    starts: Indices
    ends: Indices


@dataclass(frozen=True, eq=False, kw_only=True)
class SwapCells(Cells):
    """The `lumps` are sparse: the centre's cut, and then the swaps.

    Each swap has its `spans` of ranks, and the place among the `cuts` of the last that makes it.
    """

    spans: Indices
    cuts: Sequence[Cut]
    sources: Indices

    @classmethod
    def of(cls, centre: Evaluation, cuts: Sequence[Cut]) -> Cells:
        """Return the cells for the centre's cut and some others."""
        if not cuts:
            return Cells.of_cuts(centre)
        order = np.argsort(-centre.density, kind="stable")
        apart = np.append(np.diff(centre.density[order]) < 0, True)
        most = settings.LEAST_SWAPS + settings.SWAPS_AN_AMOUNT * centre.oracle.first.size
        found = []
        for cut in cuts:
            change = (cut.mass - centre.cut.mass)[order]
            own = _swaps(change, apart, most)
            # Large ties have no end of orders, so their swaps would only pile up.
            large = cut.shaken and own.changes.nnz > settings.SMALL_TIE * len(own.starts)
            found.append(_swaps(change, apart, 1) if large else own)
        changes = sparse.vstack([each.changes for each in found], format="csr")
        spans = np.vstack([np.column_stack(each[1:]) for each in found])
        sources = np.repeat(np.arange(len(cuts)), [len(each.starts) for each in found])

        mixture = changes @ np.random.default_rng(0).uniform(1, 2, len(order))
        keys = pd.DataFrame(np.column_stack([spans, mixture.astype(np.float32)]))
        kept = np.flatnonzero(~keys.duplicated(keep="last"))
        own = sparse.csr_array(centre.cut.mass[None, :])
        lumps = sparse.vstack([own, changes[kept][:, np.argsort(order)]], format="csr")
        offsets = np.append(centre.cut.offset, np.zeros(len(kept)))
        given: dict[str, Any] = {"spans": spans[kept], "cuts": cuts, "sources": sources[kept]}
        return cls(centre, lumps, order[:0], offsets, **given)

    def used_cuts(self, masses: Array) -> list[Cut]:
        used = np.isin(np.arange(len(self.cuts)), self.sources[masses[1:] > 0])
        used[-settings.RECENT_CUTS :] = True
        return [*(self.cuts[j] for j in np.flatnonzero(used).tolist()), self.centre.cut]

    def all_cuts(self) -> list[Cut]:
        return [*self.cuts, self.centre.cut]

    def slopes(self, exact: Indices) -> Array:
        swaps, first = self.lumps[1:], self.centre.oracle.first
        rows = np.setdiff1d(swaps.indices, exact)
        nu, places = self.centre.nu(rows), first.coordinates(rows)
        pointers = first.width * np.arange(len(rows) + 1)
        table = sparse.csr_array((nu.ravel(), places.ravel(), pointers), (len(rows), first.size))
        net, gross = ((each[:, rows] @ table).toarray() for each in (swaps, abs(swaps)))
        net[np.abs(net) <= settings.SAME_SWAP_SLOPE * gross] = 0
        return np.vstack([Cells.of_cuts(self.centre).slopes(exact), net])

    def _state_cuts(
        self, builder: Builder, values: Array, allowance: float, zoom: float
    ) -> CellRows:
        centre, first = self.centre, self.centre.oracle.first
        bound = builder.inequalities([allowance - centre.excess])
        rows = builder.inequalities(np.maximum(-values[1:], 0))

        ends, places = np.unique(self.spans, return_inverse=True)
        start, end = places.reshape(-1, 2).T
        swap = np.repeat(np.arange(len(rows)), end - start)
        stretch = np.arange(len(swap)) - (np.cumsum(end - start) - end)[swap]
        sizes = np.full(len(ends), np.inf)
        np.minimum.at(sizes, stretch, abs(self.lumps[1:]).sum(axis=1)[swap])
        covered = np.isfinite(sizes)
        rises = builder.variables(zoom * sizes[covered] * centre.scale / first.size)
        builder.put(rows[swap], rises[(np.cumsum(covered) - 1)[stretch]], -1.0)
        builder.put(builder.inequalities(np.zeros(len(rises))), rises, -1.0)
        builder.put(bound, rises, 1.0)
        return CellRows(np.append(bound, rows), bound, 1.0)


def _swaps(change: Array, apart: Any, most: int) -> _Swaps:
    """Cut a change of the masses after each rank that is `apart` from the next and owes nothing.

    Beyond `most` swaps, neighbours stay together.
    """
    change = np.where(np.abs(change) > settings.ROUNDING, change, 0)
    closed = apart & (np.abs(np.cumsum(change)) <= settings.NO_SWAP)
    closed[-1] = True
    limits = np.append(0, np.flatnonzero(closed) + 1)
    ranks = np.flatnonzero(change)
    blocks, swap = np.unique(np.searchsorted(limits, ranks, side="right") - 1, return_inverse=True)
    real = np.bincount(swap, np.abs(change[ranks])) > 4 * settings.NO_SWAP
    blocks, ranks, swap = blocks[real], ranks[real[swap]], (np.cumsum(real) - 1)[swap[real[swap]]]
    together = max(-(-len(blocks) // most), 1)
    firsts = np.arange(0, len(blocks), together)
    lasts = np.minimum(firsts + together, len(blocks)) - 1
    shape = len(firsts), len(change)
    changes = sparse.csr_array((change[ranks], (swap // together, ranks)), shape)
    return _Swaps(changes, limits[blocks[firsts]], limits[blocks[lasts] + 1])
