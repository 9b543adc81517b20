"""The two modules of `sysrisk_cvx.tables` that `reports.saving` imports from here."""

from sysrisk_cvx.tables import encodings as text
from sysrisk_cvx.tables import sources

__all__ = ["sources", "text"]
