"""From distributions to scenarios, and to answers that need no scenarios."""

from sysrisk_cvx.distributions.market import historical, portfolio
from sysrisk_cvx.distributions.sampling import copula, gaussian, iman_conover, student

__all__ = ["copula", "gaussian", "historical", "iman_conover", "portfolio", "student"]
