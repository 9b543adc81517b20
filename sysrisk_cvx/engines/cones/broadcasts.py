"""Sums that are broadcast, such as a row's total beside each of its n entries.

Compiled as it stands, such a sum is written out once for each place: n² coefficients a row. As a
variable of its own, with an equation that defines it, it takes 2 n.
"""

from typing import Any

import cvxpy as cp

from sysrisk_cvx.engines import settings


class Rewriter:
    """Gives each broadcast sum a variable. `defined` lists these pairs, inner ones first."""

    def __init__(self) -> None:
        self.defined: list[tuple[cp.Variable, cp.Expression]] = []
        self._seen: dict[int, tuple[Any, int]] = {}

    def __call__(self, node: Any) -> Any:
        """Return an expression or a constraint in the new variables. A constraint keeps its id."""
        return self._visit(node)[0]

    def _visit(self, node: Any) -> tuple[Any, int]:
        """Return the new node, and the most entries that a part of it with variables has."""
        if not node.args:
            return node, node.size * isinstance(node, cp.Variable)
        if id(node) not in self._seen:
            parts = [self._argument(node, arg) for arg in node.args]
            args, widest = [arg for arg, _ in parts], max(size for _, size in parts)
            same = all(new is old for new, old in zip(args, node.args, strict=True))
            self._seen[id(node)] = (
                node if same else node.copy(args),
                widest and max(widest, node.size),
            )
        return self._seen[id(node)]

    def _argument(self, node: Any, arg: Any) -> tuple[Any, int]:
        new, widest = self._visit(arg)
        if not widest or not arg.size:
            return new, widest
        terms, places = widest // arg.size, node.size // arg.size
        dense = min(terms, places) > 2 and terms * node.size > settings.MOST_BROADCAST
        # A variable has no sign, on which the convexity of a part further up might rest.
        if not (dense and new.is_affine()) or new.is_nonneg() or new.is_nonpos():
            return new, widest
        self.defined.append((cp.Variable(arg.shape), new))
        return self.defined[-1][0], arg.size


def without_broadcast_sums(problem: cp.Problem) -> cp.Problem:
    """Return the same problem, with a variable for each sum that a constraint broadcasts."""
    rewrite = Rewriter()
    constraints = [rewrite(constraint) for constraint in problem.constraints]
    if not rewrite.defined:
        return problem
    return cp.Problem(problem.objective, constraints + [u == total for u, total in rewrite.defined])
