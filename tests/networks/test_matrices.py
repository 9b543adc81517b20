import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx.aggregation import Contagion, EisenbergNoe
from sysrisk_cvx.networks import maximum_entropy, relative_liabilities
from tests import models
from tests.networks.references import ASSETS, BANKS, CLOSED, DEBTS, OUTSIDE


@pytest.mark.parametrize(
    ("owes", "owed"),
    [
        ([4, 3, 2, 1], [1, 2, 3, 4]),
        ([5, 2, 2, 1], [4.9, 1, 2.1, 2]),  # nearly a star
        ([6, 0, 3, 1], [0, 5, 1, 4]),
        ([1, 1, 1, 1], [1, 1, 1, 1]),
    ],
)
def test_maximum_entropy_matches_the_convex_program(owes, owed):
    matrix = cp.Variable((4, 4), nonneg=True)
    rules = [cp.sum(matrix, axis=1) == owes, cp.sum(matrix, axis=0) == owed, cp.diag(matrix) == 0]
    best = cp.Problem(cp.Maximize(cp.sum(cp.entr(matrix))), rules).solve(cp.CLARABEL)
    found = maximum_entropy(owes, owed).to_numpy()
    assert_allclose(found, matrix.value, atol=1e-3)
    assert cp.sum(cp.entr(found)).value == pytest.approx(best, abs=1e-6)


def test_maximum_entropy_meets_any_totals_that_some_matrix_has():
    rng = np.random.default_rng(0)
    for _ in range(300):
        count = rng.integers(2, 7)
        debts = np.exp(rng.choice([0, 1, 8]) * rng.normal(size=(count, count)))
        debts *= (rng.random((count, count)) < rng.choice([0.4, 1])) * (1 - np.eye(count))
        found = maximum_entropy(debts.sum(axis=1), debts.sum(axis=0)).to_numpy()
        assert found.min() >= 0
        assert not found.diagonal().any()
        for axis in (0, 1):
            assert_allclose(found.sum(axis), debts.sum(axis), rtol=0, atol=1e-13 * debts.sum())


def test_totals_that_leave_only_a_star_give_it_with_its_labels():
    star = maximum_entropy(pd.Series({"hub": 5, "x": 1, "y": 3}), {"y": 2, "x": 3, "hub": 4})
    assert list(star.index) == list(star.columns) == ["hub", "x", "y"]
    assert_allclose(star, [[0, 3, 2], [1, 0, 0], [3, 0, 0]])


def test_relative_liabilities_count_outside_creditors():
    shares = relative_liabilities(DEBTS, OUTSIDE[::-1])
    assert_allclose(shares.loc["A"], [0, 2 / 11, 1 / 11, 0])
    assert_allclose(relative_liabilities([[0, 2], [0, 0]], 0), [[0, 1], [0, 0]])


def test_a_matrix_is_aligned_by_label_or_else_by_position():
    losses, shares = models.table().losses, 0.7 * CLOSED
    pairs = {debtor: row[row > 0].to_dict() for debtor, row in shares[::-1].iterrows()}
    forms = [shares.iloc[[2, 0, 3, 1], ::-1], pairs, shares.reset_index(drop=True)]
    for form in [*forms, pd.DataFrame(shares.values)]:
        assert_allclose(Contagion(form)(losses), Contagion(shares.values)(losses))


def changed(debtor, creditor, value, matrix=DEBTS):
    matrix = matrix.copy()
    matrix.loc[debtor, creditor] = value
    return matrix


REFUSED = {
    "-1 for what 'B' owes 'D'.*negative": lambda: EisenbergNoe(changed("B", "D", -1), 1, 1),
    "what 'C' owes 'C'.*self-loan": lambda: EisenbergNoe(changed("C", "C", 1), 1, 1),
    "nan for what 'A' owes 'B'": lambda: Contagion(changed("A", "B", np.nan, CLOSED)),
    "2 for what 'A' owes 'B'.*above 1": lambda: Contagion(DEBTS),
    "shares of 'D' .* sum to 1.1": lambda: Contagion(changed("D", "B", 0.1, CLOSED)),
    "no column for 'E' and .* no row for 'D'": lambda: Contagion(CLOSED.rename({"D": "E"})),
    "duplicate label 'A'": lambda: Contagion(CLOSED.rename({"D": "A"})),
    r"square .* \(2, 3\)": lambda: Contagion(np.zeros((2, 3))),
    "dict of dicts": lambda: Contagion({"A": [0, 1], "B": [0, 0]}),
    "real numbers": lambda: Contagion([[0, "x"], [0, 0]]),
    "bailout_cost must be greater than 0": lambda: Contagion(CLOSED, 0),
    "bailout_cost must be a finite number": lambda: Contagion(CLOSED, np.nan),
    "external_assets is -9 for 'A'": lambda: EisenbergNoe(DEBTS, ASSETS * [-1, 1, 1, 1], 1),
    "external_liabilities has no value for 'D'": lambda: EisenbergNoe(DEBTS, 1, OUTSIDE[:3]),
    "unknown label 'D'": lambda: Contagion(CLOSED)(models.table().losses[BANKS[:3]]),
    "has no value for 'E'": lambda: Contagion(CLOSED)(models.table().losses.assign(E=1)),
    "4 rows and columns where 2": lambda: Contagion(CLOSED.values)([[1, 2]]),
    "different orders": lambda: EisenbergNoe(DEBTS, [1, 2, 3, 4], 1)(DEBTS[BANKS[::-1]]),
    "too little to clear": lambda: Contagion((1 - 1e-11) * CLOSED)(DEBTS),
    "sum to 3 and assets to 4": lambda: maximum_entropy([1, 1, 1], [1, 1, 2]),
    "'A' owes 3, but the others are owed only 2": lambda: maximum_entropy(
        {"A": 3, "B": 1}, {"A": 2, "B": 2}
    ),
    "assets is -1 for 'B'": lambda: maximum_entropy({"A": 1, "B": 1}, {"A": 3, "B": -1}),
    "assets names the unknown label 'C'": lambda: maximum_entropy({"A": 1, "B": 1}, {"C": 2}),
    "one total an institution": lambda: maximum_entropy(1, [1]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises(sr.InputError, match=message):
        REFUSED[message]()


def test_numbered_totals_in_another_order_follow_the_positions_beside_them():
    shares = relative_liabilities([[0, 1], [3, 0]], {1: 1, 0: 9})
    assert_allclose([shares.loc[0, 1], shares.loc[1, 0]], [0.1, 0.75])
    debts = maximum_entropy([1, 2, 3], {2: 1, 1: 2, 0: 3})
    assert_allclose(debts.sum(axis=1)[[0, 1, 2]], [1, 2, 3])
