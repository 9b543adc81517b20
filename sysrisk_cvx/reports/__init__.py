"""Results out: saved results, spreadsheets, plots and the HTML report."""

from sysrisk_cvx.reports import plot
from sysrisk_cvx.reports.folder import write_report
from sysrisk_cvx.reports.page import Section
from sysrisk_cvx.reports.saving import load_result, save_result
from sysrisk_cvx.reports.sheets import save_table

__all__ = ["Section", "load_result", "plot", "save_result", "save_table", "write_report"]
