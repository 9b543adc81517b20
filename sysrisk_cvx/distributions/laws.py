"""Laws of the losses that are known through their moment generating function."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sysrisk_cvx._util import checks, labels
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx._util.labels import PerInstitution
from sysrisk_cvx.distributions import inputs
from sysrisk_cvx.errors import InputError

Complex = NDArray[np.complex128]


class Law(ABC):
    """Base of the laws that `fourier` and `chebyshev` take.

    Attributes
    ----------
    institutions : Index
    mean, std : array of shape (institutions,)
    """

    institutions: pd.Index
    mean: Array
    std: Array

    @abstractmethod
    def centred_mgf(self, z: Complex, members: list[int]) -> Complex:
        """Return E[exp(z · (X - mean)[members])] for each row of z."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: institutions {checks.listing(self.institutions)}>"


class GaussianLaw(Law):
    """Losses N(mean, covariance), with log M(z) = z · mean + zᵀ covariance z / 2.

    Parameters
    ----------
    covariance : DataFrame or array of shape (institutions, institutions)
    mean : float, sequence, dict or Series
    """

    def __init__(self, covariance: Any, mean: PerInstitution = 0.0) -> None:
        matrix = inputs.covariance(covariance)
        self.institutions, self.std, self._covariance = matrix.labels, matrix.std, matrix.values
        self.mean = matrix.vector(mean, "mean")

    def centred_mgf(self, z: Complex, members: list[int]) -> Complex:
        return np.exp(_half_quadratic(z, self._covariance, members))


class NormalInverseGaussianLaw(Law):
    """Skewed, heavy-tailed losses mean + (W - 1) skew + √W N(0, dispersion).

    W is inverse Gaussian with mean 1 and variance 1 / shape, so the losses have the covariance
    dispersion + skew skewᵀ / shape.

    Parameters
    ----------
    dispersion : DataFrame or array of shape (institutions, institutions)
    shape : float
        Small for heavy tails. Without skew the excess kurtosis is 3 / shape.
    mean, skew : float, sequence, dict or Series
        A positive skew lengthens the tail of losses.
    """

    def __init__(
        self, dispersion: Any, shape: float, mean: PerInstitution = 0.0, skew: PerInstitution = 0.0
    ) -> None:
        matrix = inputs.covariance(dispersion, "dispersion")
        self._dispersion, self._skew = matrix.values, matrix.vector(skew, "skew")
        self._shape = checks.number(shape, "shape", above=0)
        self.institutions, self.mean = matrix.labels, matrix.vector(mean, "mean")
        self.std = np.sqrt(matrix.std**2 + self._skew**2 / self._shape)

    def centred_mgf(self, z: Complex, members: list[int]) -> Complex:
        drift = z @ self._skew[members]
        rate = drift + _half_quadratic(z, self._dispersion, members)
        return np.exp(2 * rate / (1 + np.sqrt(1 - 2 * rate / self._shape)) - drift)


class CustomLaw(Law):
    """Losses with any moment generating function M(z) = E[exp(z · X)].

    The means and standard deviations are read from M. The law needs a smooth density and tails
    that fall at least exponentially.

    Parameters
    ----------
    mgf : callable
        Maps a complex array of shape (points, institutions) to M, of shape (points,). It is
        called only with imaginary numbers.
    institutions : list or int
        The labels, or their number.
    """

    def __init__(self, mgf: Callable[[Complex], Complex], institutions: Any) -> None:
        if not callable(mgf):
            raise InputError(f"mgf must be a function, not {checks.show(mgf)}.")
        if np.isscalar(institutions):
            institutions = range(checks.count(institutions, "institutions"))
        self.institutions = pd.Index(labels.label_list(institutions, "institutions"))
        labels.require_unique(self.institutions, "institutions")
        checks.count(len(self.institutions), "The number of institutions")
        self._mgf = mgf
        moments = [self._moments(k) for k in range(len(self.institutions))]
        self.mean, self.std = np.array(moments).T

    def centred_mgf(self, z: Complex, members: list[int]) -> Complex:
        return self._marginal(z, members) * np.exp(-z @ self.mean[members])

    def _marginal(self, z: Complex, members: list[int]) -> Complex:
        full = np.zeros((len(z), len(self.institutions)), dtype=complex)
        full[:, members] = z
        with np.errstate(all="ignore"):
            values = np.asarray(self._mgf(full))
        if values.shape != (len(z),):
            raise InputError(
                f"mgf returned the shape {values.shape} for {len(z)} points. Give one value a row."
            )
        return values

    def _moments(self, k: int) -> tuple[float, float]:
        """Read M(iu) = exp(iuμ - u²σ²/2 + ...) at a tiny u for μ, and at a small one for σ."""
        u = np.r_[0, 1e-60, 2.0 ** np.arange(-70, 70)]
        values = self._marginal(1j * u[:, None], [k])
        fallen = int(np.argmax(np.abs(values) < 1 - 1e-6))
        if not (abs(values[0] - 1) < 1e-12 and fallen > 2 and values[fallen] != 0):
            raise InputError(
                "mgf must be 1 at 0 and describe a random loss, but does not for "
                f"{checks.show(self.institutions[k])}. Give E[exp(z · X)], not its logarithm."
            )
        return values[1].imag / u[1], np.sqrt(-2 * np.log(abs(values[fallen]))) / u[fallen]


def _half_quadratic(z: Complex, matrix: Array, members: list[int]) -> Complex:
    return np.einsum("si,si->s", z @ matrix[np.ix_(members, members)], z) / 2
