"""The extent of each charge over the optimal faces of a program with layers.

A charge is linear in the amounts and payouts once the multipliers are given, and a ratio of linear
functions of the multipliers once the payouts are. The two are improved in turn, and each point is
certified on the whole table and charged by the engine's own accounts. The program holds the
scenarios that count at the solution and the next in line, and more if a point fails on the others.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx._util.progress import Advance
from sysrisk_cvx.analysis import pinning
from sysrisk_cvx.analysis.faces import MOST_ROUNDS, NOISE, Side
from sysrisk_cvx.engines import cones, settings, trace
from sysrisk_cvx.engines.accounts import Accounts
from sysrisk_cvx.engines.certificate import audit_layers
from sysrisk_cvx.engines.generation.screening import Screen
from sysrisk_cvx.engines.layers import Part, Solved, cramped, optimise, within_means, within_ranges
from sysrisk_cvx.engines.model import FirstStage, InjectModel
from sysrisk_cvx.engines.recourse import Payouts
from sysrisk_cvx.errors import UnboundedError

T = TypeVar("T")


def optimal_ends(model: InjectModel, advance: Advance) -> tuple[Array, Mask]:
    """Return the least and greatest charges, and for which institutions they are sure."""
    amounts = pinning.solved(model, model.layers).answer.amounts
    first = within_means(model, within_ranges(model, FirstStage.sampled(model)[0]), amounts)
    split = Payouts(model.layers, first.unit)
    screen = Screen(model.relieved(amounts), first, split, amounts)
    whole = model.layers.couples_scenarios or len(model.p) <= settings.SCREENED_ROWS
    awake = screen.candidates() | cramped(model, first, amounts) | whole
    system = screen.close.sum(axis=0)
    ends, done = np.zeros((2, model.x.shape[1])), 0
    while True:
        part = Part(model, first, awake, system, bool(awake.all()))
        solved = trace.first_success(cones.solvers(), partial(optimise, part, first, amounts))
        faces = _Faces(model, solved)
        try:
            for i in range(done, ends.shape[1]):
                ends[:, i], done = (faces.farthest(i, -1), faces.farthest(i, 1)), i + 1
                advance()
            return ends, faces.exact()
        except _TooFewScenariosError as failure:
            (point,) = failure.args
            there = Screen(model.relieved(point), first, split, point)
            awake = awake | there.candidates() | cramped(model, first, point)
            awake[np.argsort(-there.close.sum(axis=0))[: 2 * np.count_nonzero(awake)]] = True


class _TooFewScenariosError(Exception):
    """The program is optimal at these amounts, and the whole table may not be."""


class _Faces:
    """The solver's optimal variables x and multipliers z."""

    def __init__(self, model: InjectModel, solved: Solved) -> None:
        self.model, self.scheme, self.statement = model, model.layers, solved.stated.statement
        self.part, self.p = solved.part, solved.part.paid.p
        self.solved, self.noise = solved, NOISE * solved.first.unit
        primal, dual = solved.faces()
        self.primal, self.dual = _whole_side(primal), _whole_side(dual)
        # An approximated ρ is exact at the solution only, so its face may be too small.
        self.sure = np.full(self.scheme.width, not any(c.needs_refining for c in model.conditions))
        self.start = solved.point.x, solved.least_multipliers()
        self.centre = self._accounts(*self.start)

    def _accounts(self, x: Array, z: Array) -> Accounts:
        answer = self.solved.answer_at(x, z)
        return Accounts(self.model, answer, audit_layers(self.model, answer))

    def farthest(self, i: int, sign: int) -> float:
        """Return an end of charge i."""
        (x, z), best = self.start, self.centre
        self._certified(best, i)
        for _ in range(MOST_ROUNDS):
            before = best
            try:
                moved = self.primal.extreme(sign * self._by_amounts(best, i)), z
            except UnboundedError:
                self._require_whole(best)
                return sign * np.inf
            if found := self._improved(best, moved, i, sign):
                best, x = found, moved[0]
            with suppress(UnboundedError):  # `exact` knows of such a face
                moved = x, self.dual.extreme(sign * self._by_multipliers(best, i))
                if found := self._improved(best, moved, i, sign):
                    best, z = found, moved[1]
            if best is before:
                break
        return _charge(best, i)

    def _improved(
        self, best: Accounts, point: tuple[Array, Array], i: int, sign: int
    ) -> Accounts | None:
        trial = self._accounts(*point)
        gain = sign * (_charge(trial, i) - _charge(best, i))
        return trial if self._certified(trial, i) and gain > self.noise else None

    def _certified(self, accounts: Accounts, i: int) -> bool:
        if not accounts.audit.certificate.passed:
            self._require_whole(accounts)
            self.sure[i] = False
        return accounts.audit.certificate.passed

    def _require_whole(self, accounts: Accounts) -> None:
        if not self.part.all_paid:
            raise _TooFewScenariosError(accounts.answer.amounts)

    def _paid_rows(self, function: Callable[[Array, Any], T]) -> T:
        """Return one of an answer's tables for the rows that the program holds."""
        return function(self.part.paid.x, slice(None) if self.part.all_paid else self.part.rows)

    def _scarcity(self, accounts: Accounts) -> Array:
        """Return the mass p ν of each scenario and pool, with 0 for a pool that is never scarce."""
        mass = self.p[:, None] * self._paid_rows(accounts.answer.duals).nu
        return mass * (np.abs(mass.sum(axis=0)) > accounts.least_scarcity)

    def _by_amounts(self, accounts: Accounts, i: int) -> Array:
        """Return the slopes of charge i in x."""
        scheme, d, p = self.scheme, accounts.answer.amounts, self.p
        slopes = np.zeros(self.statement.size + 1)  # the last takes the entries that do not exist
        for holding in scheme.holdings:
            weights = np.broadcast_to(accounts.unit_charges(holding), holding.places.shape)
            slopes[holding.places] = weights * (holding.members == i)
        for k, mass in enumerate(self._scarcity(accounts).T):
            pool, entries = scheme.pools[k], self.statement.entries[k]
            own, paid = pool.members == i, accounts.audit.sums.pools[k].paid
            if mass.any() or not pool.keeps:
                slopes[entries] = np.outer(mass / mass.sum() if mass.any() else p, own)
            elif paid.sum() > self.noise:
                slopes[pool.budget] = share = paid @ own / paid.sum()
                slopes[entries] = d[pool.budget] / paid.sum() * np.outer(p, own - share)
            else:
                slopes[pool.budget] = own.mean()
        for layer, place in scheme.rescues.items():
            slopes[place] = (
                accounts.charges.iloc[i, layer] / d[place] if d[place] else 1 / scheme.width
            )
        return self.solved.slopes_in_x(slopes[:-1])

    def _by_multipliers(self, accounts: Accounts, i: int) -> Array:
        """Return the slopes of charge i in z, up to a factor."""
        slopes = np.zeros(self.statement.budget_rows.shape)
        payouts = self._paid_rows(accounts.answer.payouts)
        for k, mass in enumerate(self._scarcity(accounts).T):
            if mass.any():
                drawn = payouts[k] @ (self.scheme.pools[k].members == i)
                slopes[:, k] = (drawn - mass @ drawn / mass.sum()) / mass.sum()
        return self.solved.slopes_in_z(slopes)

    def _moves(self, places: Indices, weights: Array | float = 1.0) -> bool:
        """Return whether some of the amounts and payouts differ between optimal solutions."""
        chosen = np.zeros(self.statement.size + 1)
        chosen[places] = weights
        return self.primal.varies(self.solved.slopes_in_x(chosen[:-1]), self.noise)

    def exact(self) -> Mask:
        """Return the institutions whose charge is linear in all that can move."""
        scheme, p, sure = self.scheme, self.p, self.sure.copy()
        d, scarcity = self.centre.answer.amounts, self._scarcity(self.centre)

        def unused(place: int) -> bool:
            return abs(d[place]) <= self.noise and not self._moves(np.array([place]))

        if any(h.equations is not None for h in scheme.holdings) or not all(
            map(unused, scheme.rescues.values())
        ):
            sure[:] = False
        for k, pool in enumerate(scheme.pools):
            if pool.keeps and unused(pool.budget):
                continue
            masses = self.solved.slopes_in_z(np.eye(len(scheme.pools))[k] * np.ones((len(p), 1)))
            loose, entries = self.dual.varies(masses, NOISE), self.statement.entries[k]
            if not (scarcity[:, k].any() or self.part.all_paid):  # the other rows are billed too
                sure[pool.members] = False
            elif (loose and pool.has_shares) or not scarcity[:, k].any():
                sure[pool.members] &= not (loose or self._moves(entries, p[:, None]))
            elif loose:
                sure[pool.members] &= [not self._moves(own, p) for own in entries.T]
        return sure


def _whole_side(face: cones.Face) -> Side:
    size = len(face.vector)
    return Side(face.vector, face, np.arange(size), np.ones(size))


def _charge(accounts: Accounts, i: int) -> float:
    return float(accounts.charges.iloc[i].sum())
