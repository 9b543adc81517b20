"""The choices that `attribute` and its relatives take, checked."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from sysrisk_cvx import checks
from sysrisk_cvx.errors import InputError

#: The rules, and the methods that make their components non-negative.
RULES = ("dual", "euler", "aumann-shapley", "shapley")
NON_NEGATIVE = ("rescale", "overall", "scenario-wise")


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `attribute` that steer a computation."""

    method: str = "auto"
    samples: int | None = None
    seed: int = 0
    tolerance: float | None = None
    minimum: str | None = None
    path: str = "losses"
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        choice(self.method, "method", ("auto", "exact", "sampling"))
        choice(self.minimum, "minimum", (None, "supersets", "box"))
        choice(self.path, "path", ("losses", "system-loss"))
        _whole_number(self.seed, "seed", least=0)
        if self.samples is not None:
            _whole_number(self.samples, "samples", least=8)
            if self.method == "exact":
                raise InputError("method='exact' draws no samples. Leave out `samples`.")
        if self.tolerance is not None:
            checks.number(self.tolerance, "tolerance", above=0)
        if self.bandwidth is not None:
            checks.number(self.bandwidth, "bandwidth", least=0)


def choice(value: Any, name: str, choices: tuple[str | None, ...]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str | None) or value not in choices:
        hint = checks.suggestion(value, choices)
        raise InputError(f"{name} {checks.show(value)} is unknown. {hint}")


def check_rule(rule: str, non_negative: str | None) -> None:
    """Refuse an unknown rule or method, and a pair that is not defined."""
    choice(rule, "rule", RULES)
    choice(non_negative, "non_negative", (None, *NON_NEGATIVE))
    if rule in ("dual", "euler") and non_negative not in (None, "rescale"):
        raise InputError(
            f"non_negative={non_negative!r} changes the risk of partial systems, which "
            f"rule={rule!r} never looks at. Use rule='aumann-shapley' or 'shapley', or "
            "non_negative='rescale'."
        )


def _whole_number(value: Any, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least}, not {checks.show(value)}.")
