"""From distributions to scenarios, and to answers that need no scenarios.

The generators return `Scenarios`. The closed forms and the Fourier and Chebyshev schemes solve
particular first-inject problems directly.
"""

from sysrisk_cvx.distributions.closed_forms import gaussian_exponential, gaussian_shortfall
from sysrisk_cvx.distributions.laws import CustomLaw, GaussianLaw, NormalInverseGaussianLaw
from sysrisk_cvx.distributions.market import historical, portfolio
from sysrisk_cvx.distributions.quadratic import chebyshev, fourier
from sysrisk_cvx.distributions.reweighting import reweight
from sysrisk_cvx.distributions.sampling import copula, gaussian, iman_conover, student
from sysrisk_cvx.distributions.two_state import gaussian_two_state

__all__ = [
    "CustomLaw",
    "GaussianLaw",
    "NormalInverseGaussianLaw",
    "chebyshev",
    "copula",
    "fourier",
    "gaussian",
    "gaussian_exponential",
    "gaussian_shortfall",
    "gaussian_two_state",
    "historical",
    "iman_conover",
    "portfolio",
    "reweight",
    "student",
]
