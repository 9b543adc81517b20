"""The errors that the package raises on purpose."""

import math
from typing import Self


class SysRiskError(Exception):
    """Base of all errors of this package. A message names the input at fault and a remedy."""


class InputError(SysRiskError, ValueError):
    """An argument, table or file is malformed, or does not fit the others."""


class InfeasibleError(SysRiskError):
    """No admissible injection makes the system acceptable."""


class UnboundedError(SysRiskError):
    """The system stays acceptable however far the cost of the injection falls."""


class NumericalError(SysRiskError):
    """No answer could be certified, so none is returned."""


class TimeLimitError(NumericalError):
    """A solve was stopped by its ``time_limit``.

    Attributes
    ----------
    lower, upper : float
        The bounds on the risk that were reached; infinite where there was none yet. They have
        not passed the certificate.
    """

    lower = -math.inf
    upper = math.inf

    @classmethod
    def after(cls, seconds: float, lower: float, upper: float) -> Self:
        """Return the error for a limit of so many seconds, with these bounds."""
        sides = {"at least": lower, "at most": upper}
        known = [f"{side} {value:.8g}" for side, value in sides.items() if math.isfinite(value)]
        reached = f"The risk is {' and '.join(known)}." if known else "No bound was reached."
        error = cls(f"The time limit of {seconds:g} s has passed. {reached} Allow more time.")
        error.lower, error.upper = lower, upper
        return error


class SysRiskWarning(UserWarning):
    """A result lies outside its model's range, or a table may not be read as it was meant."""
