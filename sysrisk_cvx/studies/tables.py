"""The two modules of `sysrisk_cvx.tables` that `reports.saving` imports from here."""

from sysrisk_cvx.tables import sources, text

__all__ = ["sources", "text"]
