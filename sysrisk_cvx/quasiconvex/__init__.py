"""Measures whose standard of acceptance depends on the total capital."""

from sysrisk_cvx.quasiconvex.measure import QuasiConvex

__all__ = ["QuasiConvex"]
