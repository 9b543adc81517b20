"""Plot six synthetic firms' shares of a common fund against what each would need alone.

Writes allocation.png, the picture in the README, into the current folder. Needs the extra `plot`.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import sysrisk_cvx as sr

PROBLEM = Path(__file__).resolve().parents[1] / "problems" / "no_cross_subsidy.toml"


def main() -> None:
    result = sr.load_problem(PROBLEM).solve()
    print(result)
    axes = sr.plot.allocation(result)
    axes.set_xlabel("Capital (synthetic losses)")
    axes.figure.savefig("allocation.png", dpi=110, metadata={"Software": None})
    plt.close(axes.figure)
    print("Wrote allocation.png")


if __name__ == "__main__":
    main()
