"""Which scenarios stay out of a program with layers, and the split that they get.

It is the split nearest to their losses. If the tail reaches down to the least system loss, it is
the nearest of those that keep each institution within its safe loss.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines import settings, trace
from sysrisk_cvx.engines.generation.screening import Screen
from sysrisk_cvx.engines.layers.part import Part
from sysrisk_cvx.engines.layers.ranges import cramped
from sysrisk_cvx.engines.layers.rehearsal import Rehearsal
from sysrisk_cvx.engines.model import FirstStage, InjectModel
from sysrisk_cvx.engines.recourse import ByFilling, Payouts, recourse_for


class Sleepers:
    """The scenarios that are not `awake`.

    Attributes
    ----------
    rule, safe
        Their split, and the safe one for as long as it may come to be used.
    all_paid
        Whether a program holds their payouts instead.
    split
        What screening uses in place of the rule, where a solution has a say in their payouts.
    hair
        How far below a solution they are screened, in scales.
    """

    def __init__(self, model: InjectModel, first: FirstStage) -> None:
        self._model, self._first = model, first
        self.awake, self._system = np.ones(len(model.p), dtype=bool), np.zeros(len(model.p))
        self.rule = self.nearest = Payouts(model.layers, first.unit)
        self.safe, self.all_paid = _safe_rule(model, first), False
        self.split: Callable[..., Array] | None = None
        self._tolls = np.zeros(model.layers.width)  # each round's rationing starts from the last
        self._long = len(model.p) > settings.SMOOTH_ROWS
        self.hair = settings.LONG_HAIR if self._long else settings.SCREEN_HAIR

    def part(self) -> Part:
        """Return the model without them."""
        model = self._model
        self.all_paid |= model.layers.couples_scenarios and bool(self.awake[model.live].all())
        sleeping = self.all_paid, self.rule, self._tolls
        return Part(model, self._first, self.awake, self._system, *sleeping)

    def share_awake(self, point: Array) -> float:
        """Return the probability of the scenarios that would be awake at a rough solution."""
        model = self._model.relieved(point)
        screen = Screen(model, self._first, self._paying(self.safe or self.rule), point)
        return float(model.p @ screen.candidates())

    def begin(self, point: Array) -> None:
        """Leave awake those that count at a rough solution, and the next in line."""
        hair = settings.SCREEN_MARGIN if self._long else self.hair  # then one pass serves for both
        self.awake = np.zeros_like(self.awake)
        self.awake = self._screen(point, [np.zeros(0)], hair).candidates()
        self.awake |= cramped(self._model, self._first, point)

    def begin_after(self, rehearsal: Rehearsal) -> None:
        """Leave awake those beyond an edge of the rehearsal, and the next if no fund paid them."""
        model, first, (point, self.split, edges) = self._model, self._first, rehearsal
        self._tolls[:] = rehearsal.split.tolls
        unpaid = replace(self.nearest, tolls=np.full(len(self._tolls), first.largest))
        line = Screen(model, first, unpaid, point, settings.SCREEN_MARGIN).far
        screen = self._screen(point, [np.zeros(0)], self.hair)
        self.awake = screen.beyond(np.add(edges, model.layers.relief(point)), line)
        self.awake |= cramped(model, first, point)

    def wake(self, part: Part, point: Array, systems: list[Array], rough: bool = False) -> bool:
        """Wake those that count, given the part's system losses; return whether there were any.

        A `rough` solution does not settle the rule.
        """
        if self.awake.all():
            return False
        relief = self._model.layers.relief(point)
        systems = [system[part.owner[self.awake]] + relief for system in systems]
        missing = self._screen(point, systems, self.hair).missing(self.awake, systems)
        if self.rule is self.nearest and not rough:  # for good, or the two rules could take turns
            self.safe = None
        if not self.all_paid:
            missing |= cramped(self._model, self._first, point) & ~self.awake
        note = f"{self.awake.sum():,} scenarios, {missing.sum():,} more needed"
        trace.current().log(f"      {'screening':10} cost {self._first.cost(point):<16.10g} {note}")
        self.awake = self.awake | missing
        return bool(missing.any())

    def _paying(self, rule: Payouts) -> Callable[..., Array]:
        """Return a rule's payouts; the safe one's so that no rounding leaves a loss unsafe."""

        def rounded_up(x: Array, rows: slice, point: Array) -> Array:
            paid = rule(x, rows, point)
            return paid + settings.ROUNDING * (np.abs(x) + np.abs(paid))

        return rounded_up if rule is self.safe else rule

    def _screen(self, point: Array, systems: list[Array], hair: float) -> Screen:
        """Screen the table, and choose the rule by where the tail ends."""
        model, first = self._model.relieved(point), self._first
        self.rule = self.nearest if self.safe is None or self.all_paid else self.safe
        screen = Screen(model, first, self.split or self._paying(self.rule), point, hair)
        if self.rule is self.safe and not screen.reaches_the_floor(self.awake, systems):
            self.rule = self.nearest
            screen = Screen(model, first, self.rule, point, hair)
        self._system = screen.close.sum(axis=0)
        return screen


def _safe_rule(model: InjectModel, first: FirstStage) -> Payouts | None:
    condition, *others = model.conditions
    best = recourse_for(condition.aggregation, model, first.unit)
    simple = condition.risk.law_invariant and not (others or model.layers.couples_scenarios)
    simple = simple and condition.aggregation._safe_losses() is not None
    if not (simple and isinstance(best, ByFilling) and best.by_priority):
        return None
    everywhere = np.ones(len(model.p), dtype=bool)
    return Payouts(model.layers, first.unit, everywhere, best.for_sleepers())
