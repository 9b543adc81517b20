"""Comparing two results field for field."""

import numpy as np

PRIMAL = ("risk", "budgets", "injections")
DUAL = ("allocation", "densities", "budget_densities", "penalty", "shadow_prices")


def assert_same(result, expected, tolerance, fields=PRIMAL + DUAL):
    for field in fields:
        found, wanted = getattr(result, field), getattr(expected, field)
        assert (found is None) == (wanted is None), field
        if wanted is not None:
            size = max(1, np.abs(np.asarray(wanted)).max())
            np.testing.assert_allclose(found, wanted, 0, tolerance * size, err_msg=field)
