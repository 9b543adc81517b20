import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sysrisk_cvx as sr
from sysrisk_cvx import distributions as dist
from tests.distributions.tables import QUADRATIC

COV = np.array([[1, 0.5, 0], [0.5, 2, -0.3], [0, -0.3, 0.2]])


def expected_loss(losses, result, alpha):
    return sr.aggregation.Quadratic(alpha).value(losses - result.allocation.to_numpy()).mean()


def separable_optimum(laws, bound):
    """Solve for α = 0 by quadrature: all expected excesses are equal."""
    grids = [law.mean() + law.std() * np.linspace(-25, 25, 200_001) for law in laws]
    weights = [law.pdf(x) * (x[1] - x[0]) for law, x in zip(laws, grids, strict=True)]

    def inject(x, w, excess):
        m = optimize.brentq(lambda m: w @ np.maximum(x - m, 0) - excess, x[0] - excess, x[-1])
        return m, w @ x - m + w @ np.maximum(x - m, 0) ** 2 / 2

    def solve(excess):
        return np.array([inject(x, w, excess) for x, w in zip(grids, weights, strict=True)]).T

    top = 2 + sum(law.std() for law in laws)
    return solve(optimize.brentq(lambda excess: solve(excess)[1].sum() - bound, 1e-9, top))[0]


@pytest.mark.parametrize("scheme", [dist.fourier, dist.chebyshev])
@pytest.mark.parametrize(("table", "covariance", "alpha", "injections", "multiplier"), QUADRATIC)
def test_armenti_tables_3_to_6(scheme, table, covariance, alpha, injections, multiplier):
    result = scheme(dist.GaussianLaw(covariance), alpha, 1)
    assert_allclose(result.allocation, injections, rtol=0, atol=1e-8)
    assert result.shadow_price == pytest.approx(-multiplier, abs=1e-8)


@pytest.mark.parametrize("scheme", [dist.fourier, dist.chebyshev])
def test_armenti_tables_7_and_8(scheme, data):
    law = dist.GaussianLaw(np.loadtxt(data / "msra_gaussian" / "cov10.csv", delimiter=","))
    table_7 = [0.410, 0.295, -0.050, -0.344, 1.348, -0.193, -0.034, 0.213, 0.132, -0.045]
    table_8 = [0.344, 0.254, 0.260, 0.113, 1.324, 0.180, 0.430, 0.703, 0.584, 0.448]
    alone, joint = scheme(law, 0, 1), scheme(law, 1, 1)
    assert alone.risk == pytest.approx(1.733230, abs=1e-6)
    # The printed rows are Monte Carlo estimates.
    assert_allclose(alone.allocation, table_7, atol=1e-3)
    assert_allclose(joint.allocation, table_8, atol=3e-3)


def test_thirty_institutions_need_less_than_was_published(data):
    covariance = np.loadtxt(data / "msra_gaussian" / "cov30.csv", delimiter=",")
    result = dist.chebyshev(dist.GaussianLaw(covariance), 1, 1, nodes=15)
    assert result.risk == pytest.approx(29.60, abs=0.005)
    losses = dist.gaussian(covariance, size=2**17, sampling="sobol").to_numpy()[0]
    assert expected_loss(losses, result, 1) == pytest.approx(1, abs=0.05)


def test_normal_inverse_gaussian_margins_against_scipy():
    shape, variances, skews, means = 2.0, [1.0, 0.3], [0.4, -0.2], [0.5, -1]
    laws = []
    for variance, skew, mean in zip(variances, skews, means, strict=True):
        scale = np.sqrt(shape * variance)
        b = skew / variance * scale
        laws.append(stats.norminvgauss(np.hypot(shape, b), b, mean - skew, scale))
    law = dist.NormalInverseGaussianLaw(np.diag(variances), shape, means, skews)
    assert_allclose(law.std, [each.std() for each in laws])
    assert_allclose(dist.fourier(law, 0, 1).allocation, separable_optimum(laws, 1), atol=1e-6)


def test_normal_inverse_gaussian_pairs_against_simulation():
    skew, size = np.array([0.4, -0.2, 0.1]), 2**19
    mixing = stats.invgauss(1 / 3, scale=3).rvs((size, 1), random_state=0)
    normals = dist.gaussian(COV, size=size, seed=1).to_numpy()[0]
    losses = (mixing - 1) * skew + np.sqrt(mixing) * normals
    exact = dist.fourier(dist.NormalInverseGaussianLaw(COV, 3, skew=skew), 1, 1)
    assert_allclose(dist.chebyshev(losses, 1, 1).allocation, exact.allocation, atol=0.008)


def test_custom_law_reads_its_moments_from_the_generating_function():
    shapes, scales = np.array([9, 14]), np.array([0.5, 0.1])
    law = dist.CustomLaw(lambda z: ((1 - z * scales) ** -shapes).prod(axis=1), ["A", "B"])
    assert_allclose(law.mean, shapes * scales, rtol=1e-13)
    laws = [stats.gamma(9, scale=0.5), stats.gamma(14, scale=0.1)]
    assert_allclose(dist.fourier(law, 0, 1).allocation, separable_optimum(laws, 1), atol=1e-6)


@pytest.mark.parametrize("unit", [1e-3, 30, 1e4])
def test_other_units_against_quadrature(unit):
    std = unit * np.array([1, 0.05, 3])
    expected = separable_optimum([stats.norm(0, each) for each in std], 0)
    for scheme in (dist.fourier, dist.chebyshev):
        result = scheme(dist.GaussianLaw(np.diag(std**2)), 0, 0)
        assert_allclose(result.allocation, expected, atol=1e-5 * unit)


def test_a_coarse_interpolation_is_refined_until_it_is_right():
    law = dist.GaussianLaw(COV, mean=[1, 2, 3])
    coarse = dist.chebyshev(law, 1, 1, nodes=3)
    assert coarse.refinements >= 3
    assert_allclose(coarse.allocation, dist.fourier(law, 1, 1).allocation, atol=1e-6)


def test_chebyshev_meets_the_uninterpolated_constraint_of_a_sample():
    losses = dist.student(COV, df=5, size=5000).to_numpy()[0]
    assert expected_loss(losses, dist.chebyshev(losses, 0.5, 2), 0.5) == pytest.approx(2, abs=1e-10)


def test_a_flat_optimum_gives_equal_residual_losses():
    for scheme in (dist.fourier, dist.chebyshev):
        result = scheme(dist.GaussianLaw(COV * 1e-4, mean=[1, 2, 3]), 1, 4)
        assert_allclose(np.diff(result.allocation), 1)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: dist.fourier(COV, 1, 1), sr.InputError, "GaussianLaw"),
        (lambda: dist.fourier(dist.GaussianLaw(COV), 2, 1), sr.InputError, "at most 1"),
        (lambda: dist.fourier(dist.GaussianLaw(np.diag([1, 0])), 1, 1), sr.InputError, "certain"),
        (lambda: dist.chebyshev([[1, 2], [1, 3]], 1, 1), sr.InputError, "certain"),
        (lambda: dist.chebyshev(COV, 1, 1, nodes=2), sr.InputError, "nodes"),
        (lambda: dist.CustomLaw(lambda z: z[:, 0] ** 2, 1), sr.InputError, "logarithm"),
        (lambda: dist.CustomLaw(np.exp, 2), sr.InputError, "one value a row"),
        (lambda: dist.fourier(dist.GaussianLaw(COV * 1e24), 1, 1), sr.NumericalError, "unit"),
        (lambda: dist.fourier(dist.GaussianLaw(np.ones((2, 2))), 1, 1), sr.NumericalError, "long"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
