"""The evidence that comes with a result."""

from dataclasses import dataclass

#: The largest gap and violation with which an answer is returned.
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Certificate:
    """The evidence that a result is right.

    Attributes
    ----------
    gap : float
        The distance between the risk and the dual value Σ E[ξ X] - α that the multipliers give,
        plus what errors in the densities and prices could hide, relative to the larger of the
        risk and the size of the losses.
    violation : float
        The largest breach of an acceptance bound, a limit or a budget equation by the returned
        injections, evaluated in NumPy and relative to the size of the losses.
    method : str
        ``"conic"``, ``"decomposition"``, or ``"direct"`` if nothing had to be optimised.
    solver : str
        The solver whose answer was certified.
    """

    gap: float
    violation: float
    method: str
    solver: str

    @property
    def passed(self) -> bool:
        """Whether gap and violation are both at most 1e-6, as they are in every result."""
        return bool(self.gap <= TOLERANCE and self.violation <= TOLERANCE)
