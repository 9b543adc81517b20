"""Example 7.1 of Biagini et al. (2019), as losses."""

import sysrisk_cvx as sr

FOUR_BANKS = sr.Scenarios(
    {
        "A": [-100, 50, -100, 50],
        "B": [-50, 25, -50, 25],
        "C": [25, -50, 25, -50],
        "D": [-50, -50, 25, 25],
    },
    [0.64, 0.16, 0.16, 0.04],
)
