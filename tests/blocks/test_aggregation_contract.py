"""Every exported aggregation against itself: value, slopes, cvxpy form and declared properties."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sysrisk_cvx import aggregation as agg
from tests.blocks.catalogue import cases, central_differences, fitting_labels, having, least

ALL = cases(
    agg,
    agg.Aggregation,
    {
        "linear combination": agg.Shortfall() + 0.3 * agg.Sum(),
        "curved combination": agg.Shortfall([0, 1, 1]) / 2 + 2 * agg.Exponential(0.5),
        "multiple": 3 * agg.Exponential([0.5, 1, 0.7]),
    },
)


def institutions(block):
    return fitting_labels(block.bind, (3, 2, 4, 5))


def bind(block):
    return block.bind(institutions(block))


def each(*properties):
    return pytest.mark.parametrize("block", having(ALL, *properties, bind=bind))


def losses(block, seed=0, rows=60):
    return 1.5 * np.random.default_rng(seed).normal(size=(rows, len(institutions(block))))


def groups(block):
    count = len(institutions(block))
    sizes = range(2, count + 1)
    return [np.array(g) for size in sizes for g in itertools.combinations(range(count), size)]


@each()
def test_all_routes_give_one_value_and_leave_the_losses_alone(block):
    x, bound = losses(block), bind(block)
    x.flags.writeable = False
    table = pd.DataFrame(x, index=np.arange(len(x)) + 7, columns=institutions(block))
    values, slopes = bound.evaluate(x)
    assert (values.shape, slopes.shape) == ((len(x),), x.shape)
    assert_allclose(bound.value(x), values, atol=1e-12)
    assert_allclose(bound.subgradient(x), slopes, atol=1e-12)
    assert_allclose(block(table).loc[table.index], values, atol=1e-12)
    assert_allclose([bound.value(row[None])[0] for row in x[:5]], values[:5], atol=1e-12)


@each()
def test_slopes_match_finite_differences(block):
    x, bound = losses(block), bind(block)
    assert_allclose(bound.subgradient(x), central_differences(bound.value, x), 1e-6, 1e-6)


@each()
def test_at_a_kink_the_slope_is_that_for_slightly_less_loss(block):
    x, bound = np.round(2 * losses(block, rows=200)) / 2, bind(block)
    assert_allclose(bound.subgradient(x), bound.subgradient(x - 2.0**-27), 1e-6, 1e-6)


@each("convex", "monotone")
@pytest.mark.parametrize("unit", [1.0, 0.3, 4.0])
def test_the_form_has_the_value_and_its_multipliers_are_the_slopes(block, unit):
    x, bound = losses(block, rows=12) / 1.5, bind(block)
    scale = np.linspace(0.5, 3, len(x))
    z, top = cp.Variable(x.shape), cp.Variable(len(x))
    form, residual = bound.form(z, unit, scale), unit * z >= x
    assert form.value.shape == (len(x),)
    least(scale @ top, [residual, form.value <= top, *form.constraints])
    assert_allclose(scale * top.value, bound.value(x), 1e-6, 1e-6)
    assert_allclose(residual.dual_value, bound.subgradient(x), 1e-3, 1e-3)  # √ of the solver's gap


@each("convex")
def test_convex_means_above_every_tangent_also_at_kinks(block):
    bound = bind(block)
    for x in (losses(block), np.round(losses(block))):
        values, slopes = bound.evaluate(x)
        for step in (0.01, 1):
            move = step * losses(block, seed=1)
            assert np.all(bound.value(x + move) >= values + (slopes * move).sum(axis=1) - 1e-9)


@each("monotone")
def test_monotone(block):
    x, bound = losses(block), bind(block)
    assert np.all(bound.value(x + np.maximum(losses(block, seed=1), 0)) >= bound.value(x) - 1e-12)
    assert bound.subgradient(x).min() >= -1e-12


@each("strictly_increasing")
def test_strictly_increasing(block):
    assert bind(block).subgradient(2 * losses(block)).min() > 0


@each("homogeneous")
def test_homogeneous(block):
    x, bound = losses(block), bind(block)
    for factor in (1e-9, 0.3, 1e12):
        assert_allclose(bound.value(factor * x) / factor, bound.value(x), atol=1e-12)


@each("separable")
def test_separable(block):
    x, y, bound = losses(block), losses(block, seed=1), bind(block)
    for own in np.eye(x.shape[1], dtype=bool):
        swapped = bound.value(np.where(own, y, x)) + bound.value(np.where(own, x, y))
        assert_allclose(swapped, bound.value(x) + bound.value(y), atol=1e-10)


@each("piecewise_linear")
def test_piecewise_linear(block):
    x, bound = losses(block), bind(block)
    assert_allclose(bound.subgradient(x + 1e-6 * losses(block, seed=1)), bound.subgradient(x))


@each()
def test_the_growth_rate_is_that_of_the_steepest_institution(block):
    bound, single = bind(block), np.eye(len(institutions(block)))
    far = 100 / bound.growth_rate if bound.growth_rate else 1e6
    near_value, far_value = (np.abs(bound.value(t * single)).max() + 1 for t in (far, 2 * far))
    assert np.log(far_value / near_value) / far == pytest.approx(bound.growth_rate, 1e-6, 1e-5)


@each()
def test_what_is_declared_of_groups_holds(block):
    x, bound = losses(block), bind(block)
    assert bound.penalty_weights(x.shape[1]).sum() == pytest.approx(1)
    for members in groups(block):
        if bound.symmetric(members):
            swapped = x.copy()
            swapped[:, members] = x[:, np.roll(members, 1)]
            assert_allclose(bound.value(swapped), bound.value(x), atol=1e-12)
        if (line := bound.balance(members)) is not None:
            balanced = x.copy()
            balanced[:, members] = line.offset + line.rate * x[:, :1]
            slopes = bound.subgradient(balanced)[:, members]
            assert_allclose(slopes / slopes[:, :1], 1)


@pytest.mark.parametrize("block", [c for c in ALL if bind(c.values[0]).hinges() is not None])
def test_the_hinges_add_up_to_the_value(block):
    x, bound = losses(block), bind(block)
    base, kinks, jumps = bound.hinges()
    total = x @ base + (jumps * np.maximum(x[:, None, :] - kinks, 0)).sum(axis=(1, 2))
    assert_allclose(total, bound.value(x), atol=1e-12)


@pytest.mark.parametrize("block", [c for c in ALL if bind(c.values[0]).cover() is not None])
def test_a_cover_rule_is_a_multiple_of_the_largest_excesses(block):
    x, bound = losses(block), bind(block)
    places, threshold, of_excess = (3 * bound).cover()
    largest = np.sort(np.maximum(x - threshold, 0), axis=1)[:, -places:].sum(axis=1)
    assert_allclose(of_excess.value(x - threshold), 3 * bound.value(x))
    assert_allclose(largest, bound.value(x))


@pytest.mark.parametrize("groups", [None, [[0, 3]]])
def test_the_sparse_form_of_the_largest_losses(groups):
    x, scale = np.random.default_rng(0).normal(size=(20, 5)), np.linspace(1, 2, 20)
    block = agg.LargestLosses(2, [0, 1, -0.2, 0.5, 0.3], groups)
    small = block.bind(pd.RangeIndex(5))._sparse_form(x + 0.1)
    z = cp.Variable(small.entries.sum())
    form, above = small.form(z, 3.0, scale), z >= x[small.entries] / 3
    cp.Problem(cp.Minimize(cp.sum(form.value)), [above, *form.constraints]).solve(cp.HIGHS)
    assert_allclose(scale * form.value.value, block(x), atol=1e-7)
    assert small.entries.mean() < 0.6
