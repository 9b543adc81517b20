"""Attribution of a risk: the dual, Euler, Aumann-Shapley and Shapley rules, and the nucleolus."""

from sysrisk_cvx.attribution.comparison import Comparison, compare_rules
from sysrisk_cvx.attribution.limits import nearest_charges
from sysrisk_cvx.attribution.result import Attribution, Rorac
from sysrisk_cvx.attribution.rules import attribute, attribute_function, coalitions, rorac
from sysrisk_cvx.attribution.subsystems import Subsystem, scenario_allocation, subsystem

__all__ = [
    "Attribution",
    "Comparison",
    "Rorac",
    "Subsystem",
    "attribute",
    "attribute_function",
    "coalitions",
    "compare_rules",
    "nearest_charges",
    "rorac",
    "scenario_allocation",
    "subsystem",
]
