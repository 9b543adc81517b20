"""The two-stage model that all engines solve, and what they hand back."""

from sysrisk_cvx.engines.model.answer import (
    Answer,
    Optimum,
    Prices,
    Rows,
    per_probability,
    probability_densities,
    snapped,
)
from sysrisk_cvx.engines.model.dear import affordable, sparing_budgets
from sysrisk_cvx.engines.model.first_stage import FirstStage
from sysrisk_cvx.engines.model.layered import LayeredAnswer
from sysrisk_cvx.engines.model.merging import merged_risk
from sysrisk_cvx.engines.model.scaling import (
    Frame,
    frame_at,
    in_own_units,
    lengths,
    overflow_error,
    price_level,
)
from sysrisk_cvx.engines.model.table import (
    Hidden,
    InjectModel,
    Model,
    Table,
    positions,
    sample_rows,
    weighted,
)

__all__ = [
    "Answer",
    "FirstStage",
    "Frame",
    "Hidden",
    "InjectModel",
    "LayeredAnswer",
    "Model",
    "Optimum",
    "Prices",
    "Rows",
    "Table",
    "affordable",
    "frame_at",
    "in_own_units",
    "lengths",
    "merged_risk",
    "overflow_error",
    "per_probability",
    "positions",
    "price_level",
    "probability_densities",
    "sample_rows",
    "snapped",
    "sparing_budgets",
    "weighted",
]
