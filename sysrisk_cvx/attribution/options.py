"""The choices that `attribute` and its relatives take, checked."""

from dataclasses import dataclass

from sysrisk_cvx._util import checks
from sysrisk_cvx.errors import InputError

#: The rules, and the methods that make their components non-negative.
SHAPLEY_RULES = ("aumann-shapley", "shapley")
RULES = ("dual", "euler", *SHAPLEY_RULES, "nucleolus")
NON_NEGATIVE = ("rescale", "overall", "scenario-wise")


@dataclass(unsafe_hash=True)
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
        checks.choice(self.method, "method", ("auto", "exact", "sampling"))
        checks.choice(self.minimum, "minimum", (None, "supersets", "box"))
        checks.choice(self.path, "path", ("losses", "system-loss"))
        self.seed = checks.count(self.seed, "seed", least=0)
        if self.samples is not None:
            self.samples = checks.count(self.samples, "samples", least=8)
            if self.method == "exact":
                raise InputError("method='exact' draws no samples. Leave out `samples`.")
        if self.tolerance is not None:
            checks.number(self.tolerance, "tolerance", above=0)
        if self.bandwidth is not None:
            checks.number(self.bandwidth, "bandwidth", least=0)


def check_rule(rule: str, non_negative: str | None) -> None:
    """Refuse an unknown rule or method, and a pair that is not defined."""
    checks.choice(rule, "rule", RULES)
    checks.choice(non_negative, "non_negative", (None, *NON_NEGATIVE))
    if rule not in SHAPLEY_RULES and non_negative not in (None, "rescale"):
        raise InputError(
            f"non_negative={non_negative!r} changes the risk of partial systems for the two "
            f"Shapley rules, and is not defined for rule={rule!r}. Use rule='aumann-shapley' or "
            "'shapley', non_negative='rescale', or lower=0."
        )
