"""Every exported loss function against itself: value, slope, form and declared properties."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from tests.blocks.catalogue import cases, having

ALL = cases(sr.loss, sr.loss.LossFunction)
X = np.arange(-16, 17) / 4


def each(*properties):
    return pytest.mark.parametrize("h", having(ALL, *properties))


@each()
def test_it_is_convex_non_decreasing_and_zero_at_zero(h):
    assert h(0) == 0
    assert np.diff(h(X)).min() >= 0
    assert np.diff(h(X), 2).min() >= -1e-12
    assert (np.diff(h(X)).min() > 0) == h.strictly_increasing


@each()
def test_the_slope_is_the_left_derivative(h):
    assert_allclose(h.slope(X), (h(X) - h(X - 1e-7)) / 1e-7, 1e-6, 1e-7)


@each()
@pytest.mark.parametrize(("unit", "scale"), [(1, 1), (1e-3, 40), (25, np.linspace(0.1, 3, len(X)))])
def test_the_form_has_the_value(h, unit, scale):
    form = h.form(cp.Variable(len(X), value=X / unit), unit, scale)
    assert form.is_convex()
    assert form.is_pwl() == h.piecewise_linear
    assert_allclose(form.value * scale, h(X), atol=1e-12)


@each("homogeneous")
def test_homogeneous(h):
    assert_allclose(h(7 * X), 7 * h(X))


@each()
def test_the_limits_at_both_ends(h):
    assert max(h(-1e12), -1e6) == pytest.approx(max(h.infimum, -1e6))
    far = 100 / h.growth_rate if h.growth_rate else 1e6
    assert np.log(h(2 * far) / h(far)) / far == pytest.approx(h.growth_rate, abs=1e-5)
