"""The Fourier and Chebyshev schemes of Armenti et al. (2016, section 5) for the loss C4."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.polynomial import chebyshev as cheb
from scipy import optimize

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.distributions.laws import Law
from sysrisk_cvx.distributions.moments import FourierMoments, Moments, SampleMoments
from sysrisk_cvx.distributions.solution import Solution, shared_fields
from sysrisk_cvx.errors import InputError, NumericalError
from sysrisk_cvx.scenarios import ScenariosLike, as_scenarios

#: Maps injections to the expected loss, and the surplus of minus its gradient over 1.
Evaluate = Callable[[Array], tuple[float, Array]]

_MOST_ROUNDS = 100
_REMEDY = "Use sr.FirstInject with sr.aggregation.Quadratic on scenarios."
_UNIT = "This loss depends on the unit: choose one in which the deviations are nearer to 1."


@dataclass(frozen=True, eq=False, repr=False)
class QuadraticSolution(Solution):
    """A `Solution` with the evidence for it, computed without interpolation.

    Attributes
    ----------
    expected_loss : float
        E[Λ(X - m)], which equals the bound.
    imbalance : float
        The spread of the marginal losses E[∂_k Λ] relative to their mean. It is 0 at the optimum
        of a law; on a sample the slopes jump, and it falls with the number of scenarios.
    refinements : int
        How often the interpolation was built anew.
    """

    expected_loss: float
    imbalance: float
    refinements: int


def fourier(law: Law, systemic_weight: float, bound: float) -> QuadraticSolution:
    """Minimise Σ m_k subject to E[Λ(X - m)] ≤ bound, from a moment generating function.

    Λ(x) = Σ x_k + ½ Σ (x_k⁺)² + α Σ_{j<k} x_j⁺ x_k⁺ is `sr.aggregation.Quadratic`.

    Parameters
    ----------
    law : GaussianLaw, NormalInverseGaussianLaw or CustomLaw
        The law of the losses X.
    systemic_weight : float
        The weight α in [0, 1] of joint losses.
    bound : float
        The most that E[Λ] may be.
    """
    if not isinstance(law, Law):
        raise InputError(
            f"law must be a law like GaussianLaw(covariance), not {checks.show(law)}. "
            "For scenarios use chebyshev."
        )
    bound = checks.number(bound, "bound")
    return _confirmed(law, _weight(systemic_weight), partial(_direct, bound=bound))


def chebyshev(
    source: "Law | ScenariosLike",
    systemic_weight: float,
    bound: float,
    *,
    nodes: int = 10,
    tolerance: float = 1e-7,
) -> QuadraticSolution:
    """Solve the problem of `fourier` on Chebyshev interpolants of the expectations.

    Each answer is put into the uninterpolated constraint. Until it passes, the box of the
    interpolation moves to the answer and, if the answer was inside it, shrinks.

    Parameters
    ----------
    source : Law, Scenarios, DataFrame or array
        The values at the nodes come from the Fourier scheme for a law, and are averages otherwise.
    systemic_weight, bound
        As in `fourier`.
    nodes : int
        The number of nodes for each institution, at least 3.
    tolerance : float
        The error that the interpolation may cause in the total capital, as a share of the sum of
        the standard deviations. For a law it also bounds `imbalance`.
    """
    alpha, bound = _weight(systemic_weight), checks.number(bound, "bound")
    nodes = checks.count(nodes, "nodes", least=3)
    tolerance = checks.number(tolerance, "tolerance", above=0)
    scheme = partial(_interpolated, bound=bound, nodes=nodes, tolerance=tolerance)
    if isinstance(source, Law):
        return _confirmed(source, alpha, scheme)
    return scheme(SampleMoments(as_scenarios(source), alpha))


def _confirmed(
    law: Law, alpha: float, scheme: Callable[[Moments], QuadraticSolution]
) -> QuadraticSolution:
    """Return the first solution that a finer Fourier series confirms."""
    moments = FourierMoments(law, alpha)
    for _ in range(4):
        solution = scheme(moments)
        m = solution.allocation.to_numpy() - law.mean
        (value, surplus), moments = moments.evaluate(m), moments.finer()
        fine_value, fine_surplus = moments.evaluate(m)
        error = max(abs(fine_value - value), np.abs(fine_surplus - surplus).max() * law.std.mean())
        if error * -solution.shadow_price <= 1e-7 * (law.std.sum() + np.abs(m).sum()):
            return solution
    raise NumericalError(f"The answer lies further in the tail than the series resolves. {_UNIT}")


def _direct(moments: Moments, bound: float) -> QuadraticSolution:
    m = _onto_bound(moments, np.zeros_like(moments.std), bound)
    if not _balanced(moments, m, 1e-12):
        m = _onto_bound(moments, _minimise(moments.evaluate, m, moments.std, bound, np.inf), bound)
    if not _balanced(moments, m, 1e-7):
        raise NumericalError(f"The Fourier scheme did not reach the optimum. {_REMEDY}")
    return _solution(moments, m, 0)


def _interpolated(
    moments: Moments, bound: float, nodes: int, tolerance: float
) -> QuadraticSolution:
    m, radius = _onto_bound(moments, np.zeros_like(moments.std), bound), moments.std
    for refinements in range(_MOST_ROUNDS):
        interpolant = _Interpolant(moments, m, radius, nodes)
        balanced = _balanced(moments, m, 1e-12)
        found = m if balanced else _minimise(interpolant, m, radius, bound, 1.0)
        inside = np.abs(found - m) < 0.99 * radius
        value, surplus = moments.evaluate(found)
        error = max(abs(value - bound), 0 if balanced else interpolant.error) / (1 + surplus.mean())
        found = _onto_bound(moments, found, bound)
        # By convexity, an optimum inside the box is the optimum of the whole problem.
        if error <= tolerance * moments.std.sum() and (
            (inside.all() and not moments.smooth) or _balanced(moments, found, tolerance)
        ):
            return _solution(moments, found, refinements)
        gained = (m - found).sum() >= -1e-12 * moments.std.sum()
        m = found if gained else m
        radius = radius * (np.where(inside, 0.7, 2) if gained and not inside.all() else 0.25)
    raise NumericalError(
        f"The interpolation did not reach the tolerance {tolerance:g}. Raise nodes or tolerance. "
        + _REMEDY
    )


class _Interpolant:
    """The expected loss as a polynomial on the box centre ± radius."""

    def __init__(self, moments: Moments, centre: Array, radius: Array, nodes: int) -> None:
        self._centre, self._radius, self._degree = centre, radius, nodes - 1
        points = cheb.chebpts1(nodes)
        fit = np.linalg.inv(cheb.chebvander(points, self._degree))
        g, h = moments.tabulate(centre[:, None] + radius[:, None] * points)
        self._own = g @ fit.T / 2
        pairs = moments.alpha * np.einsum("na,jakb,mb->jnkm", fit, h, fit, optimize=True)
        self._pairs = pairs.reshape(g.size, g.size)
        self._derivative = cheb.chebder(np.eye(nodes))
        # The last two coefficients in each variable measure what the polynomial leaves out.
        self.error = np.abs(self._own[:, -2:]).sum() + np.abs(pairs[:, -2:]).sum()

    def __call__(self, m: Array) -> tuple[float, Array]:
        basis = cheb.chebvander((m - self._centre) / self._radius, self._degree)
        joint = (self._pairs @ basis.ravel()).reshape(basis.shape)
        slopes = (basis[:, :-1] @ self._derivative * (self._own + joint)).sum(axis=1)
        return (basis * (self._own + joint / 2)).sum() - m.sum(), -slopes / self._radius


def _minimise(evaluate: Evaluate, start: Array, unit: Array, bound: float, reach: float) -> Array:
    """Minimise Σ m on the bound, within `reach` units of a start that meets it."""
    at = lru_cache(maxsize=2)(lambda *t: evaluate(start + unit * t))
    cost = unit / unit.sum()
    scale = (1 + evaluate(start)[1].mean()) * unit.sum()

    def slack(t: Array) -> float:
        return (bound - at(*t)[0]) / scale

    def slack_gradient(t: Array) -> Array:
        return (1 + at(*t)[1]) * unit / scale

    def conditions(t: Array) -> Array:
        value, surplus = at(*t)
        return np.r_[np.diff(surplus), (bound - value) / scale]

    t = optimize.minimize(
        lambda t: (cost @ t, cost),
        np.zeros_like(start),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(-reach, reach),
        constraints={"type": "ineq", "fun": slack, "jac": slack_gradient},
        options={"ftol": 1e-12, "maxiter": 500},
    ).x
    # Values fix a minimiser to half their digits; the first-order conditions give the rest.
    if np.abs(t).max() < 0.99 * reach:
        # The root finder's steps are relative to its variable, which must stay away from 0.
        polished = optimize.root(lambda s: conditions(t + s - 1), np.ones_like(t), tol=1e-11)
        better = np.linalg.norm(polished.fun) < np.linalg.norm(conditions(t))
        if better and np.abs(t + polished.x - 1).max() < reach:
            t = t + polished.x - 1
    return start + unit * t


def _onto_bound(moments: Moments, m: Array, bound: float) -> Array:
    """Add the same amount to every injection, so that the expected loss meets the bound."""
    for _ in range(200):  # Newton's method converges on a convex, falling function
        value, surplus = moments.evaluate(m)
        step = (value - bound) / (1 + surplus).sum()
        m = m + step
        if abs(step) <= 1e-10 * (moments.std.mean() + np.abs(m).mean()):
            return m
    raise NumericalError(f"No injection was found that meets the bound {bound:g}. {_UNIT}")


def _balanced(moments: Moments, m: Array, tolerance: float) -> bool:
    """Tell whether the marginal losses are equal, as far as the expectations can tell."""
    surplus = moments.evaluate(m)[1]
    noise = 1e-13 * moments.std.sum() + 1e-9 * min(moments.std.sum(), 1)
    return bool(np.ptp(surplus) <= tolerance * surplus.mean() + noise)


def _solution(moments: Moments, m: Array, refinements: int) -> QuadraticSolution:
    value, surplus = moments.evaluate(m)
    multiplier = 1 / (1 + surplus.mean())
    return QuadraticSolution(
        *shared_fields(moments.mean + m, moments.institutions, multiplier),
        expected_loss=float(value),
        imbalance=float(np.ptp(surplus) * multiplier),
        refinements=refinements,
    )


def _weight(systemic_weight: float) -> float:
    alpha = checks.number(systemic_weight, "systemic_weight", least=0)
    if alpha > 1:
        raise InputError(f"systemic_weight must be at most 1 for a convex loss, not {alpha:g}.")
    return alpha
