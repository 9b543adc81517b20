"""Tail integrals of one and of two standard normal variables."""

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike
from scipy import special

from sysrisk_cvx._util.checks import Array

_NODES, _WEIGHTS = leggauss(10)
_STEPS = 2.0 ** np.arange(-20, 5)


def log_density(z: ArrayLike) -> Array:
    """Return log φ(z)."""
    return -(np.square(z) + np.log(2 * np.pi)) / 2


def excess(z: ArrayLike) -> Array:
    """Return E[(Z - z)⁺] = φ(z) - z Φ(-z)."""
    return np.exp(log_density(z)) - np.multiply(z, special.ndtr(np.negative(z)))


class Truncated:
    """Standard normal variables Z_i, given that another one, S, exceeds `edge`.

    The methods integrate over S in the log domain. A bivariate distribution function would not do:
    its error is absolute, and optimal injections lie at probabilities like 1e-20.
    """

    def __init__(self, correlations: Array, edge: float) -> None:
        self.rho, self.edge = correlations, edge
        self.rest = np.sqrt(1 - correlations**2)
        self.log_probability = float(special.log_ndtr(-edge))

    def scores(self, z: Array) -> tuple[Array, Array]:
        """Return Φ⁻¹(P(Z_i ≤ z_i | S > edge)), which is nearly linear in z_i, and its slope."""
        log_weights, distance = self._rule(z)
        below = special.logsumexp(log_weights + special.log_ndtr(distance), axis=1)
        above = special.logsumexp(log_weights + special.log_ndtr(-distance), axis=1)
        score = np.sign(above - below) * special.ndtri_exp(np.minimum(below, above))
        reach = special.log_ndtr((self.rho * z - self.edge) / self.rest) - self.log_probability
        return score, np.exp(log_density(z) + reach - log_density(score))

    def excess(self, z: Array) -> Array:
        """Return E[(Z_i - z_i)⁺; S > edge]."""
        log_weights, distance = self._rule(z)
        weights = np.exp(log_weights + self.log_probability)
        return self.rest * (weights * excess(distance)).sum(axis=1)

    def _rule(self, z: Array) -> tuple[Array, Array]:
        """Return log weights of nodes for S, and z in standard deviations of Z given each node."""
        # Panels shrink towards the places where the integrand can peak or turn.
        turn = np.divide(z, self.rho, out=np.zeros_like(z), where=np.abs(self.rho) > 1e-3)
        centres = np.column_stack([np.full_like(z, self.edge), 0 * z, self.rho * z, turn])
        cuts = (centres[:, :, None] + np.r_[-_STEPS, 0, _STEPS]).reshape(len(z), -1)
        cuts = np.sort(np.maximum(cuts, self.edge), axis=1)
        half = np.diff(cuts, axis=1)[:, :, None] / 2
        s = (cuts[:, :-1, None] + half * (1 + _NODES)).reshape(len(z), -1)
        with np.errstate(divide="ignore"):
            log_weights = np.log(half * _WEIGHTS).reshape(len(z), -1)
        distance = (z[:, None] - self.rho[:, None] * s) / self.rest[:, None]
        return log_weights + log_density(s) - self.log_probability, distance
