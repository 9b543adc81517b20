"""Layers bound to a table: what is fixed today, and what each scenario can pay out of it."""

from sysrisk_cvx.allocation.scheme.binding import partition_scheme, scheme_of
from sysrisk_cvx.allocation.scheme.filling import Levels, fill
from sysrisk_cvx.allocation.scheme.levels import Gap
from sysrisk_cvx.allocation.scheme.nests import nests_of
from sysrisk_cvx.allocation.scheme.parts import Bound, Holding, Layer, Pool, Room, Rule
from sysrisk_cvx.allocation.scheme.scheme import Duals, Scheme
from sysrisk_cvx.allocation.scheme.sharing import share_out
from sysrisk_cvx.allocation.scheme.statement import Statement, picked

__all__ = [
    "Bound",
    "Duals",
    "Gap",
    "Holding",
    "Layer",
    "Levels",
    "Pool",
    "Room",
    "Rule",
    "Scheme",
    "Statement",
    "fill",
    "nests_of",
    "partition_scheme",
    "picked",
    "scheme_of",
    "share_out",
]
