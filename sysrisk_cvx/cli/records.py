"""Problems and results as plain data, for ``--json``."""

import math
from typing import Any

from sysrisk_cvx.studies.problem import Problem
from sysrisk_cvx.studies.tables import cells


def problem(problem: Problem) -> dict[str, Any]:
    """Return what was read."""
    reading = problem.reading
    return {
        "title": problem.title,
        "measure": repr(problem.measure),
        "scenarios": {
            "source": reading.source,
            "rows": problem.scenarios.shape[0],
            "institutions": [_key(label) for label in problem.scenarios.institutions],
            "convention": reading.convention,
            "weights": reading.weights,
            "notes": list(reading.notes),
        },
    }


def result(result: Any) -> dict[str, Any]:
    """Return the figures of a result, without the tables of scenario size."""
    certificate = result.certificate
    return {
        "risk": _number(result.risk),
        "allocation": _by_label(result.allocation),
        "budgets": None if result.budgets is None else _by_label(result.budgets),
        "penalty": _number(result.penalty),
        "shadow_prices": _by_label(result.shadow_prices),
        "certificate": {
            "gap": _number(certificate.gap),
            "violation": _number(certificate.violation),
            "method": certificate.method,
            "solver": certificate.solver,
        },
    }


def _key(label: Any) -> str:
    return label if isinstance(label, str) else cells.text(label)


def _by_label(series: Any) -> dict[str, float | None]:
    return {_key(label): _number(value) for label, value in series.items()}


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None  # JSON has no infinity
