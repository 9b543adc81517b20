"""What a solve cost, and what it tried."""

from dataclasses import dataclass
from typing import NamedTuple


class Attempt(NamedTuple):
    """One engine with one solver: ``"certified"``, or why it gave no answer."""

    engine: str
    solver: str
    outcome: str
    seconds: float


@dataclass(frozen=True)
class Stats:
    """The work behind a result.

    Attributes
    ----------
    seconds : float
        The wall time of the solve, with its certificate.
    iterations : int
        The master programs and cone programs that were solved; one line each with ``verbose``.
    passes : int
        How often the whole table was read.
    attempts : tuple
        Each engine and solver that was tried, in order, with the fields ``engine``, ``solver``,
        ``outcome`` and ``seconds``. The outcome is ``"certified"``, or says what went wrong.
    """

    seconds: float
    iterations: int
    passes: int
    attempts: tuple[Attempt, ...]
