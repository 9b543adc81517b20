"""The three non-negative methods, against programs and searches written out in full."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx import risk
from sysrisk_cvx.aggregation import Exponential, Quadratic, Shortfall, Sum
from sysrisk_cvx.attribution import attribute, attribute_function, coalitions
from sysrisk_cvx.attribution.box import ConvexBox, LocalBox
from sysrisk_cvx.attribution.options import NON_NEGATIVE
from sysrisk_cvx.attribution.system import System
from tests.attribution.cases import hedged, risk_function, shapley_by_orders, with_losses

TAIL = risk.ExpectedShortfall(0.8)
SHAPLEY_RULES = ("shapley", "aumann-shapley")

#: Each measure with its cvxpy form.
CONVEX = [
    (TAIL, lambda losses, p: (t := cp.Variable()) + 5 * p @ cp.pos(losses - t)),
    (risk.Entropic(0.7), lambda losses, p: cp.log_sum_exp(0.7 * losses + np.log(p)) / 0.7),
    (risk.StandardDeviation(), lambda losses, p: cp.norm(cp.multiply(p**0.5, losses - p @ losses))),
]


@pytest.mark.parametrize("box", [ConvexBox, LocalBox])
@pytest.mark.parametrize(("measure", "form"), CONVEX, ids=["tail", "entropic", "deviation"])
def test_the_inner_minimum_and_its_multipliers_match_a_conic_program(measure, form, box):
    scenarios = hedged(40, 4)
    x, p = scenarios.to_numpy()
    game, inside = box(System(measure, scenarios).game), False
    for level in (0.05, 0.12, 0.25, 0.7):
        levels = cp.Variable(4)
        floor = levels >= level
        problem = cp.Problem(cp.Minimize(form(x @ levels, p)), [floor, levels <= 1])
        least = problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        value, gradient = game.diagonal(level)
        assert value == pytest.approx(least, abs=1e-6)
        np.testing.assert_allclose(gradient, floor.dual_value, atol=2e-4)
        inside |= level + 0.01 < levels.value[0] < 0.99
    assert inside  # or the hedge would be a mere corner


def test_the_overall_method_on_a_function_with_a_known_minimum():
    # The best hedge is λ_1 = 2 λ_0 up to 1, which leaves λ_0 + ((2 λ_0 - 1)⁺)².
    def function(x):
        return x[0] + (2 * x[0] - x[1]) ** 2

    def gradient(x):
        return np.array([1, 0]) + 2 * (2 * x[0] - x[1]) * np.array([2, -1])

    certified = attribute_function(
        function, 2, "aumann-shapley", "overall", gradient=gradient, convex=True
    )
    searched = attribute_function(function, 2, "aumann-shapley", "overall")
    for result in (certified, searched):
        np.testing.assert_allclose(result.allocation, [2, 0], atol=1e-5)
    assert "lower minimum may exist" in searched.notes[0]
    assert "lower minimum" not in certified.notes[0]


def test_the_box_can_lie_below_all_supersets():
    losses = {"A": [2, 0], "B": [-4, 4]}  # half of B hedges A in part
    worst = {
        m: coalitions(risk.WorstCase(), losses, "overall", minimum=m)["A"]
        for m in ("supersets", "box")
    }
    assert worst == pytest.approx({"supersets": 2, "box": 1})
    assert attribute(risk.WorstCase(), losses, "shapley", "overall").minimum == "supersets"
    assert attribute(risk.WorstCase(), losses, "aumann-shapley", "overall").minimum == "box"


MEASURES = [
    sr.FirstAggregate(Sum(), risk.ValueAtRisk(0.8)),
    sr.FirstAggregate(Quadratic(0.5), TAIL <= 1),
    sr.FirstAggregate(Exponential(0.5), TAIL <= 1),
    sr.FirstInject(Shortfall(), TAIL <= 1),
]


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_shapley_values_follow_the_definitions(measure):
    scenarios = hedged(12, 3)
    x, plain = scenarios.to_numpy()[0], risk_function(measure, scenarios)
    corners = {c: plain(np.array(c)) for c in itertools.product([0, 1], repeat=3)}

    def overall(levels):
        return max(0, min(value for c, value in corners.items() if np.all(c >= levels)))

    def scenario_wise(levels):
        losses = levels * np.maximum(x, 0) + np.minimum(x, 0)
        return max(0, measure.solve(with_losses(scenarios, losses)).risk)

    for method, function in {"overall": overall, "scenario-wise": scenario_wise}.items():
        result = attribute(measure, scenarios, "shapley", method)
        expected = shapley_by_orders(function, 3) + function(np.zeros(3)) / 3
        np.testing.assert_allclose(result.allocation, expected, atol=1e-6)


def test_a_first_inject_measure_gives_what_its_first_aggregate_twin_does():
    # Under a sum, cash anywhere lowers the tail by the same amount.
    scenarios, twin = hedged(10, 3), sr.FirstInject(Sum(), TAIL)
    for method in ("overall", "scenario-wise"):
        expected = attribute(TAIL, scenarios, "aumann-shapley", method).allocation
        found = attribute(twin, scenarios, "aumann-shapley", method).allocation
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_sampling_runs_over_the_box():
    scenarios = hedged(20, 4)
    exact = attribute(TAIL, scenarios, "shapley", "overall", minimum="box")
    sampled = attribute(TAIL, scenarios, "shapley", "overall", samples=32)
    assert sampled.minimum == "box"
    assert np.all(np.abs(sampled.allocation - exact.allocation) <= 4 * sampled.standard_error)


def test_twins_on_a_ridge_of_the_inner_minimum_pay_the_same():
    # Columns 0 and 1 mirror each other, and a linear program has many multipliers here.
    for seed in (37, 49, 107, 297, 326, 873):
        x = np.random.default_rng(seed).integers(-4, 5, size=(4, 4))
        x = np.vstack([x, x[:, [1, 0, 2, 3]]])
        first, second, *_ = attribute(risk.WorstCase(), x, "aumann-shapley", "overall").allocation
        assert first == pytest.approx(second, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_the_unit_does_not_matter(unit):
    scenarios = hedged(20, 3)
    scaled = with_losses(scenarios, unit * scenarios.losses)
    for method in NON_NEGATIVE:
        expected = attribute(TAIL, scenarios, "aumann-shapley", method).allocation
        found = attribute(TAIL, scaled, "aumann-shapley", method).allocation
        np.testing.assert_allclose(found / unit, expected, atol=1e-7)


@pytest.mark.parametrize("method", NON_NEGATIVE)
@pytest.mark.parametrize("rule", SHAPLEY_RULES)
def test_a_negative_total_is_refused_and_zero_is_not(rule, method):
    with pytest.raises(sr.InputError, match="total risk is negative, -1"):
        attribute(risk.WorstCase(), [[1, -2], [-3, 1]], rule, method)
    assert attribute(risk.WorstCase(), [[1, -1], [-3, 1]], rule, method).allocation.tolist() == [
        0,
        0,
    ]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((risk.MeanStd(1), "shapley", "scenario-wise"), {}, "needs a monotone measure"),
        ((TAIL, "euler", "overall"), {}, "non_negative='rescale'"),
        ((TAIL, "aumann-shapley", "overall"), {"minimum": "supersets"}, "minimum='box'"),
        ((TAIL <= -9, "shapley", "overall"), {"weights": [2, -1, 0]}, "negative weights"),
    ],
)
def test_what_cannot_be_made_non_negative_is_refused(arguments, options, message):
    with pytest.raises(sr.InputError, match=message):
        attribute(arguments[0], hedged(10, 3), *arguments[1:], **options)
