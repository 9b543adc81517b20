"""The names that a user gives to layers and institutions change no number."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx.reports import phrases
from tests.layers.plain import SMALL, C, capital


@pytest.mark.parametrize("name", ["fund", "copy of the fund", "payouts", "spending", "residual"])
def test_the_tie_rule_shares_a_price_among_a_layers_constraints(name):
    def once(y):
        return [y[:, 0] <= 1]

    def twice(y):
        return [y[:, 0] <= 1, 2 * y[:, 0] <= 2]

    def prices(constraints):
        layers = C.Deterministic(lower=0, cost=2) + C.Fund(name=name, constraints=constraints)
        return capital(layers).solve(SMALL).shadow_prices.filter(like="constraints").to_numpy()

    (whole,) = prices(once)
    assert whole < -0.1
    # The least a² + b² with a + 2 b = whole.
    assert_allclose(prices(twice), whole * np.array([1, 2]) / 5, atol=1e-7)


@pytest.mark.parametrize("dear", ["dear", "own.dear"])
@pytest.mark.parametrize("second", ["B", "A, Inc."])
def test_a_charge_is_put_down_to_its_own_floor(dear, second):
    losses = SMALL.losses.rename(columns={"B": second})
    own = C.Deterministic(lower={"A": 9, second: 9, "C": 0}, cost=[1, 2, 1], name="own")
    layers = own + C.Deterministic(lower=[1, 0, 0], cost=3, name=dear)
    causes = sr.analysis.explain(capital(layers), sr.Scenarios(losses, SMALL.probabilities)).causes
    found = causes.query("institution == 'A' and kind == 'limit'").set_index("cause").amount
    assert found.to_dict() == pytest.approx({"own.lower[A]": 9, f"{dear}.lower[A]": 1})


@pytest.mark.parametrize("layer", ["fund", "fund[EU]", "fund 1.5", "size", "budget[2025]"])
def test_a_report_names_the_limits_of_a_layer(layer):
    assert phrases.limit(f"{layer}.upper[A.N. Bank]")[0] == f"Cap for A.N. Bank in {layer}"
    assert phrases.limit(f"{layer}.size", 1.0)[0] == f"Least size of {layer}"
