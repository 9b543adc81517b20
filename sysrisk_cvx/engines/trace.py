"""The record of a running solve: its clock, its log, its counts and its bounds on the risk.

One trace is current in each thread, so that the solvers and the passes can reach it without its
being handed through every call.
"""

import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from sysrisk_cvx._util.progress import Advance, progress
from sysrisk_cvx.errors import NumericalError, SysRiskError, TimeLimitError
from sysrisk_cvx.results.stats import Attempt, Stats

T = TypeVar("T")
Option = TypeVar("Option")


class HopelessError(NumericalError):
    """A failure that no other solver or setting can mend."""


@dataclass
class Trace:
    """What a solve of the `table` has done so far. The risk lies from `lower` to `upper`."""

    table: Any = None
    time_limit: float = math.inf
    verbose: bool = False
    advance: Advance | None = None
    start: float = field(default_factory=time.perf_counter)
    iterations: int = 0
    passes: int = 0
    attempts: list[Attempt] = field(default_factory=list)
    lower: float = -math.inf
    upper: float = math.inf
    relaxed: bool = False

    @property
    def seconds(self) -> float:
        """The time since the start."""
        return time.perf_counter() - self.start

    @property
    def stats(self) -> Stats:
        """The counts as they stand."""
        return Stats(self.seconds, self.iterations, self.passes, tuple(self.attempts))

    def time_left(self) -> float:
        """Return the seconds that remain, or raise if there are none."""
        left = self.time_limit - self.seconds
        if left <= 0:
            raise TimeLimitError.after(self.time_limit, self.lower, self.upper)
        return left

    def count_pass(self, table: Any) -> None:
        """Note a pass over a table. Those over a sample or a subset are not counted."""
        self.time_left()
        self.passes += table is self.table

    def bound(self, lower: float = -math.inf, upper: float = math.inf) -> None:
        """Narrow the bounds on the risk."""
        self.lower = max(self.lower, lower)
        self.upper = self.upper if self.relaxed else min(self.upper, upper)

    @contextmanager
    def relaxation(self) -> Iterator[None]:
        """Work on a model with fewer limits, whose solutions give no upper bound."""
        before, self.relaxed = self.relaxed, True
        try:
            yield
        finally:
            self.relaxed = before

    def iteration(self, stage: str, cost: float, note: str) -> None:
        """Count and log an iteration."""
        self.iterations += 1
        self.log(f"{self.iterations:4}  {stage:10} cost {cost:<16.10g} {note}")
        if self.advance:
            self.advance(note=f"cost {cost:.8g}")
        self.time_left()

    def log(self, line: str) -> None:
        """Write a line to the standard error, if a log is wanted."""
        if self.verbose:
            print(f"{self.seconds:8.2f} s {line}", file=sys.stderr)

    @contextmanager
    def attempt(self, engine: str, solver: str) -> Iterator[list[str]]:
        """Record how an attempt ends. The body may rename the engine in the list that it gets."""
        start, name, outcome = self.seconds, [engine], "interrupted"
        try:
            yield name
            outcome = "certified"
        except SysRiskError as error:
            outcome = str(error)
            raise
        finally:
            self.attempts.append(Attempt(name[0], solver, outcome, self.seconds - start))
            self.log(f"      {name[0]} on {solver}: {outcome}")


_current: ContextVar[Trace | None] = ContextVar("trace", default=None)


def current() -> Trace:
    """Return the trace of the running solve; outside one, a blank that nobody reads."""
    return _current.get() or Trace()


@contextmanager
def tracing(table: Any, time_limit: float | None, verbose: bool) -> Iterator[Trace]:
    """Make a new trace the current one. A log takes the place of the progress bar."""
    with nullcontext() if verbose else progress("Solving") as advance:
        trace = Trace(table, time_limit or math.inf, verbose, advance)
        token = _current.set(trace)
        try:
            yield trace
        finally:
            _current.reset(token)


def first_success(options: Iterable[Option], run: Callable[[Option], T]) -> T:
    """Return ``run(option)`` for the first option with which it raises no `NumericalError`."""
    failures = []
    for option in options:
        try:
            return run(option)
        except (HopelessError, TimeLimitError):
            raise
        except NumericalError as error:
            failures.append(str(error))
    raise NumericalError("; ".join(dict.fromkeys(failures)))
