from types import SimpleNamespace

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sysrisk_cvx as sr

mpl.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def pooled():
    """Returns the result of two pools with a floor, for synthetic losses with any labels."""

    def solve(columns=("A", "B", "C", "D"), index=None):
        rng = np.random.default_rng(0)
        rows = 6 if index is None else len(index)
        losses = pd.DataFrame(rng.normal(size=(rows, len(columns))) * 3, index, columns)
        measure = sr.FirstInject(
            sr.aggregation.Shortfall(),
            sr.risk.ExpectedShortfall(0.5) <= 1,
            sr.allocation.Grouped({"pool": list(columns[:2])}, lower={columns[-1]: 9}),
        )
        return measure.solve(sr.Scenarios(losses, rng.dirichlet(np.full(rows, 5))))

    return solve


@pytest.fixture(scope="session")
def result(pooled):
    return pooled()


@pytest.fixture(scope="session")
def awkward(pooled):
    """A result whose labels are markup somewhere."""
    columns = ["<script>alert(1)</script>", "=SUM(A1)", "[red]", "$x$", "\x1b[2J\n", "$\\frac$"]
    return pooled(columns, ["@a", "+b+1", "-c", "#N/A", "<b>$y_$", " =1+1"])


@pytest.fixture(scope="session")
def aggregate():
    """Returns the expected shortfall of the total of any table."""
    return sr.FirstAggregate(sr.aggregation.Sum(), sr.risk.ExpectedShortfall(0.9)).solve


@pytest.fixture
def out_of_memory(result):
    """A result as it comes from a table that is too large to hold."""

    def refuse():
        raise sr.InputError("The table does not fit in memory.")

    institutions = result.allocation.index
    return sr.Result(
        SimpleNamespace(institutions=institutions, index=pd.RangeIndex(10**9), shape=(10**9, 4)),
        result.measure,
        risk=result.risk,
        penalty=result.penalty,
        certificate=result.certificate,
        allocation=result.allocation.to_numpy(),
        shadow_prices=result.shadow_prices.to_dict(),
        tables=dict.fromkeys(["densities", "injections", "budget_densities"], refuse),
        budgets=result.budgets,
    )
