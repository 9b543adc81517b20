"""The tie rule for the amounts: among optimal points, the one with the least E‖X - Y‖²."""

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines.decomposition.distance import Distance
from sysrisk_cvx.engines.decomposition.faces import optimal_moves
from sysrisk_cvx.engines.decomposition.nearest import Projection
from sysrisk_cvx.engines.decomposition.outline import Outline
from sysrisk_cvx.engines.decomposition.search import Search
from sysrisk_cvx.engines.decomposition.solution import Solution
from sysrisk_cvx.engines.model import InjectModel
from sysrisk_cvx.errors import NumericalError


def settle_amounts(model: InjectModel, search: Search, solution: Solution) -> Array:
    """Return the point of the optimal face that the tie rule picks.

    It stops early, at an optimal point that the coordinates no longer suit.
    """
    space, point, limit = search.space, search.centre, 20 * search.reach
    if optimal_moves(search, solution) is None:
        return point
    outline, projection = Outline(search, solution), Projection()
    if outline.moves is None:
        return point
    distance = Distance(model, solution)
    goal = distance.quadratic(point, outline)
    for _ in range(80 + 20 * space.size):
        trial = projection.nearest(outline, goal, limit)
        step, length = space.length(trial - point), space.length(trial - search.centre)
        settled = projection.held_back < 1e-6 * max(1, length)
        if step < distance.resolution and settled:
            return point
        if outline.learn(trial):
            if outline.moves is None:
                return point
            continue
        if not space.suits(trial):
            return trial
        if length > 0.99 * limit:  # the face goes on
            limit *= 100
        elif settled and not space.pooled:  # the distance is a quadratic, so one step is exact
            return trial
        elif settled:
            point = trial
            goal = goal if distance.holds(step) else distance.quadratic(point, outline)
    raise NumericalError("the tie rule could not be met")
