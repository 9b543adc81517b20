"""From the solver's point to injections, densities and prices in the user's units."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines.answer import Answer, Prices, Rows
from sysrisk_cvx.engines.cones import Point, StandardForm
from sysrisk_cvx.engines.conic.faint import resolve
from sysrisk_cvx.engines.conic.program import Program
from sysrisk_cvx.engines.conic.ties import exact_splits, has_price
from sysrisk_cvx.engines.model import InjectModel, Model
from sysrisk_cvx.engines.scaling import Frame, frame_at

_RESOLUTION = 1e-10  # of a multiplier, relative to the price of capital
_FAINT = 1e-6  # likewise; a scenario whose multipliers are all smaller is not resolved


def read_answer(
    model: InjectModel,
    frame: Frame,
    program: Program,
    form: StandardForm,
    point: Point,
    solver: str,
) -> Answer:
    """Undo the scaling, for the primal and the dual values."""
    layout, named, p = model.layout, program.constraints, model.p
    noise = _RESOLUTION * form.cost_size / frame.unit
    pressure = np.array([form.multiplier(point, named[c.name]) for c in model.conditions])
    acceptance = np.where(pressure * frame.scales / frame.unit > noise, -pressure, 0.0)
    prices = read_prices(model, named, form, point, noise, acceptance)

    shift = frame.unit * form.value_of(point, program._scaled["d"])
    budgets = snapped(
        frame.origin @ layout.membership + shift, *layout.budget_range, 1e-11 * frame.unit
    )
    splits = frame.origin + frame.unit * form.value_of(point, program._scaled["y"])
    splits, exact = exact_splits(model, budgets, splits, acceptance)
    injections = splits[model.states]

    mass = np.zeros(model.x.shape)
    mass[model.live] = form.multiplier(point, named["residual"])
    value, doubt = form.dual_value(point)
    penalty = float(np.sum(mass * model.x)) - value
    # A multiplier below the solver's resolution says little once divided by a tiny probability.
    # Where the blocks' own slopes agree with it to that resolution, they are the sharper figure.
    pairs = zip(acceptance, model.conditions, strict=True)
    slopes = sum(-price * condition.slopes(model.x - injections) for price, condition in pairs)
    agree = np.abs(mass - p[:, None] * slopes) <= noise * np.sqrt(p.max())
    faint = _FAINT * min(1, 100 * p.max()) * form.cost_size / frame.unit
    unresolved = (p > 0) & (np.maximum(mass, p[:, None] * slopes).max(axis=1) < faint)
    apart = layout.states is None and layout.constraints is None  # each scenario stands for itself
    if not (apart and len(acceptance) == 1):  # no program of its own will settle a row at a kink
        unresolved &= np.abs(mass - p[:, None] * slopes).max(axis=1) < 0.03 * faint
    resolved = _per_probability(np.where(mass > noise * p.max(), mass, 0), p)
    densities = np.where(agree | unresolved[:, None], slopes, resolved)

    shared = form.multiplier(point, named["budget"])
    shared = _per_probability(shared, model.state_weights)[model.states]
    if apart:
        counted = np.flatnonzero(unresolved & densities.any(axis=1))
        if counted.size and not exact and len(acceptance) == 1:
            rows, best, steepness = resolve(model, counted, budgets, injections, frame.unit)
            injections[rows], densities[rows] = best, -acceptance[0] * steepness
        unseen = unresolved[:, None] & (p[:, None] * np.abs(shared) < faint)
        shared = np.where(unseen, _marginal_densities(model, injections, densities), shared)
    tables = Rows(injections, densities, _budget_densities(model, shared, densities, noise))

    def weights(condition: Model, price: float) -> Array:
        own, system = np.zeros(len(p)), condition.aggregation.value(model.x - injections)
        row = named["aggregation" + condition.name.removeprefix("acceptance")]
        own[model.live] = np.maximum(form.multiplier(point, row), 0) / p[model.live]
        return np.where(unresolved, -price * condition.density(system), own)

    found = _frame_of_answer(model, injections, frame)
    return Answer(
        budgets=budgets,
        prices=prices,
        rows=tables.part,
        weights=tuple(map(weights, model.conditions, acceptance)),
        penalty=penalty,
        doubt=doubt,
        unit=found.unit,
        scales=found.scales,
        method="conic",
        solver=solver,
    )


def _frame_of_answer(model: InjectModel, injections: Array, guess: Frame) -> Frame:
    """Return the sizes for the certificate, which no poor guess or rare scenario may widen."""
    if not model.x[model.live].any():  # there is no other size
        return guess
    found = frame_at(model.conditions, injections)
    gross = max(model.p @ np.abs(table).sum(axis=1) for table in (model.x, model.x - injections))
    return replace(found, unit=min(guess.unit, found.unit, float(gross)))


def read_prices(
    model: InjectModel,
    named: dict[str, cp.Constraint],
    form: StandardForm,
    point: Point,
    noise: float,
    acceptance: Array,
) -> Prices:
    """Return the change in risk per unit of each limit; below `noise` a price is 0."""
    sides = np.zeros((2, len(model.layout.lower)))
    for prices, name in zip(sides, ("lower", "upper"), strict=True):
        if name in named:
            limited = np.isfinite(getattr(model.layout, name))
            prices[limited] = form.multiplier(point, named[name]).sum(axis=0)
    sides[sides <= 10 * noise] = 0
    own = [name for name in named if name.startswith("constraints")]
    priced = {k: named[name] for k, name in enumerate(own) if has_price(named[name])}
    constraints = {k: -form.multiplier(point, constraint) for k, constraint in priced.items()}
    return Prices(acceptance, sides[0], -sides[1], constraints)


def snapped(values: Array, lower: Array, upper: Array, near: float | Array) -> Array:
    """Put values that are at a limit, but for the solver's last digits, exactly on it."""
    values = np.where(values - lower < near, lower, values)
    return np.where(upper - values < near, upper, values)


def _marginal_densities(model: InjectModel, injections: Array, densities: Array) -> Array:
    """Return ν from ξ: the use of one more unit to the member who can still take it."""
    open_to = np.where(injections < model.layout.upper, densities, 0)
    return np.column_stack([open_to[:, group].max(axis=1) for group in model.layout.groups])


def _budget_densities(model: InjectModel, shared: Array, densities: Array, noise: float) -> Array:
    """Return ν: the budget equations' multipliers, each scaled to a probability density."""
    p, nu = model.p, shared.copy()
    for g, group in enumerate(model.layout.groups):
        if len(group) == 1:  # its equation says nothing, so only the limits' multipliers are free
            nu[:, g] = densities[:, group[0]]
            continue
        # A member that is not at a limit has ξ = ν, and its ξ may be the sharper figure.
        members = densities[:, group]
        nearest = members[np.arange(len(p)), np.abs(members - shared[:, [g]]).argmin(axis=1)]
        agree = p * np.abs(shared[:, g] - nearest) <= noise * np.sqrt(p.max())
        nu[agree, g] = nearest[agree]
    return probability_densities(nu, p @ nu, 100 * noise) * (p > 0)[:, None]


def probability_densities(table: Array, means: Array, noise: float) -> Array:
    """Divide each column by its mean; one with no mass to speak of becomes the constant 1."""
    return np.divide(table, means, out=np.ones(table.shape), where=np.abs(means) > noise)


def _per_probability(mass: Array, p: Array) -> Array:
    return np.divide(mass, p[:, None], out=np.zeros(mass.shape), where=p[:, None] > 0)
