"""Attribution of a risk to its sources: the dual, Euler, Aumann-Shapley and Shapley rules."""

from sysrisk_cvx.attribution.comparison import Comparison, compare
from sysrisk_cvx.attribution.options import NON_NEGATIVE, RULES
from sysrisk_cvx.attribution.result import Attribution, Rorac
from sysrisk_cvx.attribution.rules import attribute, attribute_function, coalitions, rorac
from sysrisk_cvx.attribution.subsystems import Subsystem, scenario_allocation, subsystem

__all__ = [
    "NON_NEGATIVE",
    "RULES",
    "Attribution",
    "Comparison",
    "Rorac",
    "Subsystem",
    "attribute",
    "attribute_function",
    "coalitions",
    "compare",
    "rorac",
    "scenario_allocation",
    "subsystem",
]
