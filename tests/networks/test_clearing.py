import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx.aggregation import Contagion, EisenbergNoe
from sysrisk_cvx.aggregation.network import simplex
from sysrisk_cvx.networks import before_and_after, clear
from tests import models
from tests.networks import references as plain
from tests.networks.references import ASSETS, BANKS, CLOSED, DEBTS, OUTSIDE

RING = np.roll(np.eye(3), 1, axis=1)


def bound(block, count):
    return block.bind(pd.RangeIndex(count))


@pytest.mark.parametrize("cost", [0.5, 1, 1.5, 2, 10, 1e4, np.inf])
@pytest.mark.parametrize("whole_numbers", [False, True])
def test_contagion_solves_its_linear_program(cost, whole_numbers):
    rng = np.random.default_rng(1)
    for count in (2, 3, 3, 4, 5, 6, 8, 12):
        shares, x = plain.random_shares(rng, count), 2 * rng.normal(size=(6, count))
        x = np.round(x) if whole_numbers else x  # whole numbers sit on kinks
        block = bound(Contagion(shares, cost), count)
        values, slopes = block.evaluate(x)
        assert_allclose(values, [plain.contagion_program(r, shares, cost) for r in x], 1e-9, 1e-9)
        assert_allclose(block.value(x), values)

        finite = np.isfinite(values)
        x, slopes = x[finite], slopes[finite]
        assert_allclose(np.sum(slopes * x, axis=1), values[finite], 1e-9, 1e-9)
        assert np.all(slopes <= np.minimum(cost, 1 + slopes @ shares.T) * (1 + 1e-10))
        assert_allclose(block.subgradient(x - 1e-7), slopes, 1e-7, 1e-9)  # the left slope
        order = rng.permutation(count)
        other = bound(Contagion(shares[np.ix_(order, order)], cost), count)
        assert_allclose(other.subgradient(x[:, order]), slopes[:, order], 1e-7, 1e-9)


def test_a_bailout_stops_where_a_buffer_would_break_and_equals_share_the_slope():
    shares = np.zeros((3, 3))
    shares[0, 1:] = 0.5
    network, x = Contagion(shares, 1.5), np.array([[5.0, -1, -1]])
    clearing = clear(network, x)
    assert_allclose(clearing.shortfalls, [[2, 0, 0]], atol=1e-12)
    assert_allclose(clearing.bailouts, [[3, 0, 0]], atol=1e-12)
    assert_allclose(clearing.system_loss, [6.5])
    assert clearing.payments is None
    assert_allclose(bound(network, 3).subgradient(x), [[1.5, 0.5, 0.5]])


def test_reported_shortfalls_and_bailouts_cover_every_loss_in_a_large_table():
    rng = np.random.default_rng(2)
    shares = 0.9 * rng.dirichlet(np.ones(20), 20) * (1 - np.eye(20))
    x = (rng.normal(size=(4000, 20)) - 0.5) * np.logspace(0, 6, 20)
    clearing = clear(Contagion(shares, 1.8), x)
    y, b = clearing.shortfalls.to_numpy(), clearing.bailouts.to_numpy()
    assert min(y.min(), b.min()) == 0
    assert_allclose(y + b, np.maximum(x + y @ shares, 0), atol=1e-4)
    for row in (0, 2999, 3999):
        assert_allclose(clearing.system_loss[row], plain.contagion_program(x[row], shares, 1.8))


def test_an_inaccurate_simplex_answer_is_refused(monkeypatch):
    monkeypatch.setattr(simplex, "_optimal", lambda tableaus: tableaus)
    with pytest.raises(sr.NumericalError, match="bail-outs"):
        Contagion(RING, 2.5)([[3, -1, -1]])


@pytest.mark.parametrize("seed", range(12))
def test_eisenberg_noe_matches_the_fixed_point(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 12)
    debts = 10 * plain.random_shares(rng, count)
    outside = rng.uniform(1, 5, count) * (rng.random(count) < [1, 0.5, 0][seed % 3])
    assets = rng.uniform(0, 8, count)
    x = assets * rng.choice([-0.5, 0, 0.3, 0.9, 1], (200, count))
    network = EisenbergNoe(debts, assets, outside)
    payments, clearing = plain.fixed_point_payments(x, debts, assets, outside), clear(network, x)
    assert_allclose(clearing.payments, payments, atol=1e-10)
    assert_allclose(network(x), plain.outside_loss(payments, debts, outside), atol=1e-10)
    assert (clearing.defaults == (payments < debts.sum(axis=1) + outside - 1e-8)).all(axis=None)

    block, step = bound(network, count), 1e-6 * np.eye(count)
    x = x[:20] - rng.uniform(0, 0.1, (20, count))
    differences = [(block.value(x + h) - block.value(x - h)) / 2e-6 for h in step]
    assert_allclose(block.subgradient(x), np.transpose(differences), atol=1e-7)


def test_clearing_is_exact_where_sweeps_would_take_millions_of_rounds():
    kept = 1 - 1e-6
    assert_allclose(Contagion(kept * RING)([[1, 0, 0]]), [1 / (1 - kept)], rtol=1e-9)


def test_a_default_travels_down_a_chain_longer_than_any_number_of_sweeps():
    x = np.full((1, 120), -0.01)
    x[0, 0] = 1.105
    expected = np.maximum(1.105 - 0.01 * np.arange(120), 0)
    assert_allclose(clear(Contagion(np.eye(120, k=1)), x).shortfalls, [expected], atol=1e-13)


def test_a_closed_group_is_infinite_only_with_a_net_loss():
    x = [[0.1, 0.2, -0.3], [1, 0, -2], [0, 0, 0], [1, 0, -0.999999]]
    assert_allclose(Contagion(RING)(x), [0.4, 2, 0, np.inf])
    assert_allclose(Contagion(RING, 10)(x)[3], 2 * 0.999999 + 10e-6)
    with pytest.warns(sr.SysRiskWarning, match="0, 1, 2 owe only each other"):
        summary = clear(Contagion(RING), x).table
    assert np.isinf(summary["mean_shortfall"]).all()
    with pytest.raises(sr.SysRiskError, match="bailout_cost"):
        sr.FirstAggregate(Contagion(RING), sr.risk.Expectation()).solve(x)
    ignored = sr.Scenarios(x, [0.5, 0.5, 0, 0])
    fund = sr.FirstAggregate(Contagion(RING), sr.risk.Expectation()).solve(ignored)
    assert fund.risk == pytest.approx(1.2)
    assert np.isfinite(fund.densities).all(axis=None)


@pytest.mark.parametrize(
    "network",
    [Contagion(0.7 * CLOSED), Contagion(CLOSED, 2), EisenbergNoe(DEBTS, ASSETS, OUTSIDE)],
)
def test_overflowed_rows_do_not_disturb_the_others(network):
    block = network.bind(pd.Index(BANKS))
    x = np.array([[3, 2, -1e30, 1], [3, 2, -np.inf, 1], [np.inf, 0, 0, 0], [np.nan, 1, 1, 1]])
    values, slopes = block.evaluate(x)
    expected = block.evaluate(np.array([[3, 2, -100.0, 1]]))
    assert_allclose(values, [*expected[0], *expected[0], np.inf, np.nan])
    assert_allclose(slopes[:2], np.tile(expected[1], (2, 1)))
    assert block.value(x[:0]).shape == (0,)


def test_beyond_its_range_eisenberg_noe_stays_convex_and_overstates_with_a_warning():
    network, arrays = EisenbergNoe(DEBTS, ASSETS, OUTSIDE), (DEBTS.values, ASSETS.values)
    x = np.array([[30.0, 0, 0, 0], [9.5, 0, 0, 0]])
    payments = plain.fixed_point_payments(x, *arrays, OUTSIDE.values)
    limited = plain.outside_loss(payments, DEBTS.values, OUTSIDE.values)
    with pytest.warns(sr.SysRiskWarning, match="external assets of 'A' are negative"):
        clearing = clear(network, pd.DataFrame(x, columns=BANKS))
    assert clearing.payments.loc[0, "A"] < 0
    assert clearing.system_loss[0] > limited[0] + 1
    assert clearing.system_loss[1] == pytest.approx(limited[1])  # no payment is negative yet

    block = network.bind(pd.Index(BANKS))
    one, two = 20 * np.random.default_rng(0).normal(size=(2, 500, 4))
    assert np.all(block.value((one + two) / 2) <= (block.value(one) + block.value(two)) / 2 + 1e-12)


def test_defaults_are_told_apart_by_cause():
    chain = EisenbergNoe({"A": {"B": 4}}, {"A": 9, "B": 3}, {"A": 4, "B": 6})
    losses = sr.Scenarios({"B": [0, 0, 0, 2], "A": [1, 2, 5, 5]}, [0.4, 0.3, 0.2, 0.1])
    clearing = clear(chain, losses)
    assert clearing.defaults.values.tolist() == [[0, 0], [0, 1], [1, 1], [1, 1]]
    assert clearing.contagious.values.tolist() == [[0, 0], [0, 0], [1, 0], [0, 0]]
    assert_allclose(clearing.table.loc["B"], [0.3, 0.2, 0.2 * 1 + 0.1 * 3])


def test_injections_come_in_any_form_and_are_aligned():
    scenarios, network = models.table(), Contagion(0.7 * CLOSED)
    table = pd.DataFrame(np.random.default_rng(0).random((24, 4)), columns=BANKS)
    expected = network(scenarios.losses - table)
    for given in (table, table.iloc[::-1, ::-1], table.values, table.values.tolist()):
        assert_allclose(clear(network, scenarios, given).system_loss, expected)
    for given in ({"B": 1}, [0, 1, 0, 0], pd.Series({"D": 0, "B": 1})):
        found = clear(network, scenarios, given).system_loss
        assert_allclose(found, network(scenarios.losses - [0, 1, 0, 0]))
    fund = sr.FirstAggregate(network, sr.risk.Expectation())
    wrong = {
        "no value for 23": table[:-1],
        "shape": table.values[1:],
        "is nan in": table * np.nan,
    }
    for message, given in (wrong | {"injects nothing": fund.solve(scenarios)}).items():
        with pytest.raises(sr.InputError, match=message):
            clear(network, scenarios, given)
    with pytest.raises(sr.InputError, match="network must be"):
        clear(2 * network, scenarios)
    with pytest.raises(sr.InputError, match="must be a FirstInject"):
        before_and_after(fund, scenarios)


def test_an_injection_that_just_prevents_every_loss_leaves_no_default():
    measure = sr.FirstInject(EisenbergNoe(DEBTS, ASSETS, OUTSIDE), sr.risk.WorstCase() <= 0)
    effect = before_and_after(measure, models.table())
    assert effect.before.defaults.any().all()
    assert not effect.after.defaults.any(axis=None)
    equity = ASSETS + DEBTS.sum() - DEBTS.sum(axis=1) - OUTSIDE
    assert_allclose(effect.table["allocation"], models.table().losses.max() - equity)
    assert (effect.table["default_probability_after"] == 0).all()


def test_books_that_balance_in_decimals_are_no_default():
    network = sr.aggregation.EisenbergNoe([[0, 0.1], [0, 0]], [0.3, 1], [0.2, 0.5])
    defaults = sr.networks.clear(network, [[0, 0], [1e-9, 0]]).defaults
    assert defaults.to_numpy().tolist() == [[False, False], [True, False]]
