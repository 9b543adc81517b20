"""The errors that the package raises on purpose."""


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


class SysRiskWarning(UserWarning):
    """A result lies outside its model's range, or a table may not be read as it was meant."""
