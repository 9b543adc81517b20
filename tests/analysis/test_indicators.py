import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sysrisk_cvx as sr
from benchmarks.analysis import COVARIANCE, draw
from sysrisk_cvx.analysis import covar, distress_insurance_premium, marginal_expected_shortfall
from tests import models

GAUSSIAN = draw(COVARIANCE, 200_000, 0)
WITH_SYSTEM, OWN, SYSTEM = (
    COVARIANCE.sum(axis=1),
    np.sqrt(np.diag(COVARIANCE)),
    COVARIANCE.sum() ** 0.5,
)
Z = stats.norm.ppf(0.95)
# The system loses 1, 3, 3 and 8; the last row cannot happen.
SMALL = sr.Scenarios({"A": [0, 1, 3, 2, 99], "B": [1, 2, 0, 6, 99]}, [0.4, 0.3, 0.2, 0.1, 0])


@pytest.mark.parametrize("conditioning", ["at", "regression"])
def test_gaussian_covar_has_a_closed_form(conditioning):
    found = covar(GAUSSIAN, 0.95, system_level=0.9, conditioning=conditioning)
    shift = WITH_SYSTEM / OWN
    calm = stats.norm.ppf(0.9) * np.sqrt(SYSTEM**2 - shift**2)
    expected = np.column_stack([Z * OWN, Z * shift + calm, calm, Z * shift])
    # Besides sampling error, the mean of X_j in the band lies 0.02 σ above its VaR.
    assert_allclose(found.iloc[:, :4], expected, atol=0.15 if conditioning == "at" else 0.03)


def test_the_conditioning_events_by_hand():
    # VaR at 0.8 is 2 for both, and the medians are 1 and 1.
    literal = covar(SMALL, 0.8, system_level=0.5, window=0)
    assert literal.to_numpy().tolist() == [[2, 8, 3, 5, 1], [2, 3, 1, 2, 1]]
    beyond = covar(SMALL, 0.8, system_level=0.7, conditioning="beyond", window=0)
    assert beyond[["covar", "scenarios"]].to_numpy().tolist() == [[8, 2], [3, 2]]
    assert covar(SMALL, 0.8, window=0.2)["scenarios"].tolist() == [3, 3]


def test_the_regression_minimises_the_check_loss():
    table = models.table(rows=60)
    (x, p), line = table.to_numpy(), cp.Variable(2)
    error = x.sum(axis=1) - line[0] - line[1] * x[:, 2]
    cp.Problem(cp.Minimize(p @ cp.maximum(0.8 * error, -0.2 * error))).solve("HIGHS")
    found = covar(table, 0.8, conditioning="regression").loc["C"]
    assert found["covar"] == pytest.approx(line.value @ [1, found["var"]])


@pytest.mark.parametrize("conditioning", ["at", "beyond", "regression"])
def test_a_riskless_institution_adds_nothing(conditioning):
    x = np.column_stack([GAUSSIAN[:100, 0], np.full(100, 0.1)])
    assert covar(x, conditioning=conditioning)["delta_covar"][1] == 0


def test_gaussian_mes_and_premium_have_closed_forms():
    in_tail = WITH_SYSTEM / SYSTEM * stats.norm.pdf(Z)
    assert_allclose(marginal_expected_shortfall(GAUSSIAN), in_tail / 0.05, rtol=0.02)
    assert_allclose(
        distress_insurance_premium(GAUSSIAN, Z * SYSTEM).contributions, in_tail, rtol=0.03
    )


def test_mes_shares_the_edge_of_the_tail_or_takes_it_whole():
    assert_allclose(marginal_expected_shortfall(SMALL, 0.8), [(2 + 1.8) / 2, (6 + 1.2) / 2])
    whole = marginal_expected_shortfall(SMALL, 0.8, conditioning="beyond")
    assert_allclose(whole, [1.1 / 0.6, 1.2 / 0.6])


def test_the_premium_includes_its_threshold_despite_rounding():
    found = distress_insurance_premium(SMALL, 3)
    assert_allclose([found.premium, found.probability], [2.3, 0.6])
    assert distress_insurance_premium(SMALL, 9).premium == 0
    assert distress_insurance_premium([[0.1, 0.7]], 0.8).probability == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 95}, "write 0.95"),
        ({"conditioning": "regress"}, "Did you mean 'regression'"),
        ({"window": 0.1}, "window must be at most 0.05"),
        ({"window": 0.01, "conditioning": "regression"}, "window has no meaning"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(sr.InputError, match=message):
        covar(SMALL, **arguments)
