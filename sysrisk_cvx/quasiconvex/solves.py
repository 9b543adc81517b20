"""The many solves of one search, on one clock."""

import math
import time
from dataclasses import dataclass, field

from sysrisk_cvx._util import checks
from sysrisk_cvx.errors import TimeLimitError
from sysrisk_cvx.measures import Measure
from sysrisk_cvx.results.result import Result
from sysrisk_cvx.results.stats import Stats
from sysrisk_cvx.scenarios import Scenarios


@dataclass
class Solves:
    """Solves measures with the same settings, within one time limit for them all."""

    scenarios: Scenarios
    method: str
    solver: str | None
    time_limit: float | None
    verbose: bool
    _start: float = field(default_factory=time.perf_counter)
    _done: list[Stats] = field(default_factory=list)

    def run(self, measure: Measure) -> Result:
        """Return the result of one measure."""
        if self.time_limit is None:
            return self._solved(measure, None)
        limit = checks.number(self.time_limit, "time_limit", above=0)
        left = limit - (time.perf_counter() - self._start)
        try:
            if left > 0:
                return self._solved(measure, left)
        except TimeLimitError:
            pass  # its bounds are on one member of the family
        raise TimeLimitError.after(limit, -math.inf, math.inf)

    @property
    def stats(self) -> Stats:
        """The work of all solves that gave a result, with the attempts of the last."""
        iterations = sum(stats.iterations for stats in self._done)
        passes = sum(stats.passes for stats in self._done)
        return Stats(time.perf_counter() - self._start, iterations, passes, self._done[-1].attempts)

    def _solved(self, measure: Measure, left: float | None) -> Result:
        result = measure.solve(
            self.scenarios, self.method, self.solver, time_limit=left, verbose=self.verbose
        )
        self._done += [result.stats] if result.stats else []
        return result
