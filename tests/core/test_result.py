"""A result is labelled, immutable and picklable, and holds nothing of the solver."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sysrisk_cvx as sr
from tests import models

TABLE = sr.Scenarios(models.table(rows=12).losses.set_axis(list("abcdefghijkl")))
FIELDS = ["allocation", "budgets", "shadow_prices", "injections", "densities", "budget_densities"]
MEASURE = models.measure("shortfall", "shortfall", "grouped-floor")


def test_labels(method):
    result = MEASURE.solve(TABLE, method)
    assert result.allocation.index.tolist() == models.BANKS
    assert (
        result.budgets.index.tolist() == result.budget_densities.columns.tolist() == ["A+B+D", "C"]
    )
    assert result.shadow_prices.index.tolist() == ["acceptance", *(f"lower[{b}]" for b in "ABCD")]
    for table in (result.injections, result.densities):
        assert table.index.equals(TABLE.index)
        assert table.columns.equals(TABLE.institutions)


def test_the_certificate_names_the_engine(method):
    certificate = MEASURE.solve(TABLE, method).certificate
    assert certificate.method == method
    assert 0 <= max(certificate.gap, certificate.violation) <= 1e-6


@pytest.mark.parametrize(("gap", "violation"), [(2e-6, 0), (0, 2e-6), (np.nan, 0), (0, np.nan)])
def test_a_certificate_can_fail(gap, violation):
    assert not sr.Certificate(gap, violation, "conic", "SCS").passed


def test_first_aggregate_has_no_injections():
    result = sr.FirstAggregate(sr.aggregation.Sum(), sr.risk.Expectation()).solve(np.eye(2))
    assert (result.injections, result.budgets, result.budget_densities) == (None, None, None)
    assert result.allocation.to_dict() == {0: 0.5, 1: 0.5}


def test_nothing_can_change_a_result(method):
    result = MEASURE.solve(TABLE, method)
    for name in ["risk", "penalty", "certificate", "other", *FIELDS]:
        with pytest.raises(AttributeError):
            setattr(result, name, 0)
    for name in FIELDS:
        handed, before = getattr(result, name), getattr(result, name).copy()
        if handed.ndim == 1:
            handed.iloc[0] = 99
        else:
            with pytest.raises(ValueError, match="read-only"):
                handed.iloc[0, 0] = 99
        assert getattr(result, name).equals(before)


def test_later_edits_of_the_inputs_do_not_reach_lazy_tables(method):
    losses, weights = TABLE.losses.copy(), np.array([1.0, 2, 1, 1])
    expected, result = (
        sr.FirstInject(sr.aggregation.Shortfall(weights=w), MEASURE.acceptance).solve(x, method)
        for x, w in ((TABLE, weights.copy()), (losses, weights))
    )
    losses.iloc[:], weights[:] = 0.0, 0.0
    pd.testing.assert_frame_equal(result.densities, expected.densities)


def test_a_pickle_keeps_every_field_and_needs_no_solver_or_lambda(method):
    result = models.measure("shortfall", "distortion", "pool").solve(TABLE, method)
    stored = pickle.dumps(result)
    assert b"cvxpy." not in stored
    twin = pickle.loads(stored)
    assert (twin.risk, twin.penalty, twin.certificate) == (
        result.risk,
        result.penalty,
        result.certificate,
    )
    assert all(getattr(twin, name).equals(getattr(result, name)) for name in FIELDS)
    assert not twin.densities.to_numpy().flags.writeable


def test_a_measure_survives_a_pickle_and_gives_the_same_digits_each_time(method):
    first, twin = MEASURE.solve(TABLE, method), pickle.loads(pickle.dumps(MEASURE))
    assert twin == MEASURE
    assert twin.solve(TABLE, method).allocation.equals(first.allocation)
