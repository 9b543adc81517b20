"""The nucleolus against published values, plain sequential programs and Kohlberg's criterion."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import sysrisk_cvx as sr
from sysrisk_cvx.attribution import attribute, attribute_function, coalitions
from tests.attribution.cases import hedged

TAIL = sr.risk.ExpectedShortfall(0.75)


def members(size):
    return (np.arange(2**size)[:, None] >> np.arange(size)) & 1


def of_table(costs):
    size = len(costs).bit_length() - 1
    return attribute_function(lambda x: costs[int(x @ 2 ** np.arange(size))], size, "nucleolus")


def assert_kohlberg(costs, charges):
    """At each saving, the coalitions that save no more are balanced, helped by players at a cap."""
    size, rounding = len(charges), 1e-6 * np.abs(costs).max()
    rows, alone = members(size)[1:-1], costs[2 ** np.arange(size)]
    savings = costs[1:-1] - rows @ charges
    capped = np.eye(size)[:0]
    assert charges.sum() == pytest.approx(costs[-1], abs=rounding)
    if alone.sum() >= costs[-1] - rounding:
        assert np.all(charges <= alone + rounding)
        capped = np.eye(size)[charges >= alone - rounding]
    ranked = np.sort(savings)
    for level in ranked[np.diff(ranked, append=np.inf) > rounding]:
        worst = rows[savings <= level]
        matrix = np.vstack([worst, capped, -np.ones(size)]).T
        bounds = [(1, None)] * len(worst) + [(0, None)] * (len(capped) + 1)
        assert linprog(0 * matrix[0], A_eq=matrix, b_eq=np.zeros(size), bounds=bounds).success
        if np.linalg.matrix_rank(worst) == size:
            break


def test_the_game_in_the_manual_of_coopgame():
    gains = [0, 0, 0, 0, 5, 5, 8, 9, 10, 8, 13, 15, 16, 17, 21]
    by_size = [c for k in range(1, 5) for c in itertools.combinations(range(4), k)]
    costs = np.zeros(16)
    costs[[sum(2**i for i in c) for c in by_size]] = -np.array(gains)
    assert_allclose(-of_table(costs).allocation, [3.5, 4.5, 5.5, 7.5])


@pytest.mark.parametrize(
    ("estate", "expected"), [(100, [100 / 3] * 3), (200, [50, 75, 75]), (300, [50, 100, 150])]
)
def test_the_bankruptcy_problem_of_the_talmud(estate, expected):
    costs = np.minimum(members(3) @ [100, 200, 300], estate).astype(float)
    assert_allclose(of_table(costs).allocation, expected)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_the_small_table_in_any_unit(unit):
    losses = pd.DataFrame({"A": [8, -2, 1, -3], "B": [-1, 6, 2, -2], "C": [3, 1, -4, 0]})
    result = attribute(TAIL, sr.Scenarios(unit * losses, [0.1, 0.2, 0.3, 0.4]), "nucleolus")
    assert_allclose(result.allocation / unit, [1.5, 3.7, 1.8])
    assert result.notes == ()


@pytest.mark.parametrize("seed", range(30))
def test_games_with_many_ties_with_and_without_a_core(seed):
    rng, size = np.random.default_rng(seed), 2 + seed % 5
    costs = rng.integers(0, 4, 2**size) + (seed % 3) * members(size).sum(axis=1).astype(float)
    costs[0] = 0
    assert_kohlberg(costs, of_table(costs).allocation.to_numpy())


@pytest.mark.parametrize(
    ("measure", "size"),
    [
        (TAIL, 10),
        (sr.risk.ValueAtRisk(0.8), 6),
        (sr.risk.Entropic(0.7), 7),
        (sr.FirstAggregate(sr.aggregation.LargestLosses(2, 0.5), TAIL <= 1), 8),
        (
            sr.FirstInject(
                sr.aggregation.Shortfall(), TAIL <= 1, sr.allocation.Deterministic(lower=0)
            ),
            4,
        ),
    ],
    ids=["tail", "quantile", "entropic", "cover-2", "first-inject"],
)
def test_generated_coalitions_give_the_nucleolus_of_all(measure, size):
    scenarios = hedged(40, size)
    result, risks = attribute(measure, scenarios, "nucleolus"), coalitions(measure, scenarios)
    own = result.allocation - result.baseline_shares
    assert_kohlberg(risks.to_numpy() - risks.iloc[0], own.to_numpy())
    assert result.allocation.sum() == pytest.approx(result.risk)


def test_twins_pay_the_same_and_a_certain_loss_is_charged_as_it_is():
    losses = hedged(60, 4).losses.assign(twin=lambda table: table["B"], safe=2.5, none=0.0)
    charges = attribute(TAIL, losses, "nucleolus").allocation
    assert_allclose(charges[["twin", "safe", "none"]], [charges["B"], 2.5, 0], atol=1e-9)
    assert attribute(TAIL, losses[["safe"]], "nucleolus").allocation.tolist() == [2.5]
    assert not attribute(TAIL, 0 * losses, "nucleolus").allocation.any()


def test_the_notes_say_when_there_is_no_core_and_no_imputation():
    (note,) = of_table(np.array([0, 2, 2, 2, 2, 2, 2, 4.5])).notes
    assert "core is empty" in note
    assert "overcharge is 1." in note
    assert "prenucleolus" in of_table(np.array([0, 1, 1, 3.0])).notes[1]


def test_too_many_players_are_refused_and_groups_help():
    losses = np.random.default_rng(0).normal(size=(30, 26))
    with pytest.raises(sr.InputError, match="limit is 25"):
        attribute(TAIL, losses, "nucleolus")
    with pytest.raises(sr.InputError, match="not known to be convex"):
        attribute(sr.risk.ValueAtRisk(0.9), losses[:, :25], "nucleolus")
    halves = attribute(TAIL, losses, "nucleolus", groups=[range(13), range(13, 26)]).allocation
    alone = np.array([TAIL(part.sum(axis=1)) for part in np.hsplit(losses, 2)])
    assert_allclose(halves, alone - (alone.sum() - TAIL(losses.sum(axis=1))) / 2)


def test_fourteen_us_firms(data):
    firms = pd.read_csv(data / "us_financials" / "daily_losses.csv", index_col=0).iloc[:, :14]
    tail = sr.risk.ExpectedShortfall(0.975)
    result = attribute(tail, firms, "nucleolus")
    assert_kohlberg(coalitions(tail, firms).to_numpy(), result.allocation.to_numpy())
