"""Sparse matrices of debts with given totals: the fewest links, or a given share of them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.errors import InputError, NumericalError
from sysrisk_cvx.networks.forests import Forest
from sysrisk_cvx.networks.matrices import Totals, checked_totals

#: The search for few links makes this many attempts over the number of institutions, within limits.
_EFFORT, _LEAST_ATTEMPTS, _MOST_ATTEMPTS = 1000, 2, 100
_RING_ATTEMPTS = 100
#: The fit of the amounts ends when each total is met to this part of itself, plus `_FLOOR` of all.
_FITTED, _FLOOR = 1e-11, 1e-13
_SWEEPS, _MOST_NEWTON_STEPS = 30, 300
#: Keeps the Newton system regular: debtors' factors can rise as their creditors' fall.
_RIDGE = 1e-13


def minimum_density(liabilities: Any, assets: Any, seed: int = 0) -> pd.DataFrame:
    """Return a matrix of debts with given totals, no self-loans, and as few links as can be found.

    As in Anand, Craig and von Peter (2015), each link is loaded to the full, and small institutions
    tend to deal with large ones. There are fewer links than debtors and creditors together. To find
    the very fewest is NP-hard, so this is the best of several seeded attempts. Many matrices are as
    sparse, and they pass losses on differently: try several seeds.

    Parameters
    ----------
    liabilities, assets : sequence, dict or Series of shape (institutions,)
        What each institution owes the others, and is owed by them. Both must have the same sum.
    seed : int, default 0
        The same seed and order of the institutions give the same matrix.

    Returns
    -------
    DataFrame of shape (institutions, institutions)
        L_ij, what i owes j.

    Examples
    --------
    >>> minimum_density({"A": 3, "B": 1, "C": 0}, {"A": 1, "B": 0, "C": 3})
         A    B    C
    A  0.0  0.0  3.0
    B  1.0  0.0  0.0
    C  0.0  0.0  0.0
    """
    totals = checked_totals(liabilities, assets)
    rng = np.random.default_rng(checks.count(seed, "seed", least=0))
    attempts = np.clip(_EFFORT // len(totals.rows), _LEAST_ATTEMPTS, _MOST_ATTEMPTS)
    forests = (Forest(totals.rows, totals.columns, rng).grow(thrifty=True) for _ in range(attempts))
    return _verified(min(forests, key=lambda forest: len(forest.debts)).matrix(), totals)


def random_matrix(liabilities: Any, assets: Any, density: float, seed: int = 0) -> pd.DataFrame:
    """Return a random matrix of debts with given totals, no self-loans, and a given density.

    A random forest of links makes the totals attainable. Further links are drawn with chances in
    proportion to the debtor's total times the creditor's. Each link gets an exponential random
    weight, and rows and columns are scaled until the totals hold.

    Parameters
    ----------
    liabilities, assets : sequence, dict or Series of shape (institutions,)
        What each institution owes the others, and is owed by them. Both must have the same sum.
    density : float
        The share of the n (n - 1) ordered pairs that have a debt, from about 2 / n to 1. The number
        of links is rounded, and is one fewer if equal totals leave no room for a single extra link.
    seed : int, default 0
        The same seed and order of the institutions give the same matrix.

    Returns
    -------
    DataFrame of shape (institutions, institutions)
        L_ij, what i owes j.

    Examples
    --------
    >>> debts = random_matrix([5, 4, 3, 2, 1], [1, 2, 3, 4, 5], density=0.6)
    >>> int((debts > 0).sum().sum()), debts.sum(axis=1).round(6).tolist()
    (12, [5.0, 4.0, 3.0, 2.0, 1.0])
    """
    totals = checked_totals(liabilities, assets)
    density = checks.number(density, "density", above=0)
    if density > 1:
        raise InputError(f"density is a share of all pairs, from 0 to 1, not {density:g}.")
    rng = np.random.default_rng(checks.count(seed, "seed", least=0))
    forest = Forest(totals.rows, totals.columns, rng).grow(thrifty=False).matrix()
    links = _links(forest > 0, totals, density, rng)
    if np.array_equal(links, forest > 0):
        return _verified(forest, totals)
    weights = links * rng.exponential(size=links.shape)
    return _verified(_fitted(weights, forest.sum(axis=1), forest.sum(axis=0)), totals)


def _links(forest: Mask, totals: Totals, density: float, rng: np.random.Generator) -> Mask:
    """Return the forest with further links, each of which can carry a debt."""
    size = len(forest)
    pairs = size * (size - 1)
    wanted = round(density * pairs)
    if wanted < forest.sum():
        enough = (np.count_nonzero(totals.rows) + np.count_nonzero(totals.columns) - 1) / pairs
        raise InputError(
            f"density = {density:g} gives {wanted} links, too few for a random matrix with these "
            f"totals. Give at least {np.ceil(1e4 * enough) / 1e4:g}, or use minimum_density."
        )
    links = _joined(forest, wanted - forest.sum(), rng)
    # A debt can be moved onto a new link only along a cycle, so within a connected part.
    debtor_part, creditor_part = _parts(links)
    free = np.flatnonzero(
        (debtor_part[:, None] == creditor_part) & ~links & ~np.eye(size, dtype=bool)
    )
    missing = wanted - links.sum()
    if missing > len(free) + 1:
        most = links.sum() + len(free)
        raise InputError(
            f"density = {density:g} gives {wanted} links, but these totals leave room for {most}, "
            f"a density of {most / pairs:.4g}. Give at most that."
        )
    # The earliest of exponential clocks are a sample without replacement, by the clocks' rates.
    clocks = rng.exponential(size=len(free)) / np.outer(totals.rows, totals.columns).flat[free]
    links.flat[free[np.argsort(clocks)[:missing]]] = True
    return links


def _parts(links: Mask) -> tuple[Indices, Indices]:
    """Return the connected part of each institution as a debtor, and as a creditor."""
    graph = sparse.block_array([[None, sparse.csr_array(links)], [sparse.csr_array(links.T), None]])
    part = csgraph.connected_components(graph, directed=False)[1]
    return part[: len(links)], part[len(links) :]


def _joined(forest: Mask, spare: int, rng: np.random.Generator) -> Mask:
    """Join the trees of a forest in a ring, as far as the `spare` links go.

    Each tree balances, so a lone link between two of them could carry nothing.
    """
    links, ends = forest.copy(), np.argwhere(forest)
    tree_of = _parts(forest)[0][ends[:, 0]]
    for _ in range(_RING_ATTEMPTS):
        order = rng.permutation(len(ends))
        firsts = np.sort(np.unique(tree_of[order], return_index=True)[1])
        ring = ends[order[firsts[:spare]]]  # one link of each tree
        debtors, creditors = ring[:, 0], np.roll(ring[:, 1], 1)
        if (debtors != creditors).all():
            links[debtors, creditors] = True
            break
    return links


def _fitted(weights: Array, rows: Array, columns: Array) -> Array:
    """Return the weights with rows and columns scaled to the totals.

    Alternate scaling gets near. It crawls on a sparse matrix, so Newton's method ends the fit.
    """
    cells = np.ix_(rows > 0, columns > 0)
    matrix, rows, columns = weights[cells], rows[rows > 0], columns[columns > 0]
    for _ in range(_SWEEPS):
        matrix *= columns / matrix.sum(axis=0)
        matrix *= (rows / matrix.sum(axis=1))[:, None]
    for _ in range(_MOST_NEWTON_STEPS):
        received = matrix.sum(axis=0)
        if np.all(np.abs(columns - received) <= _FITTED * columns + _FLOOR):
            break
        hessian = np.diag(received * (1 + _RIDGE)) - matrix.T @ (matrix / rows[:, None])
        step = np.linalg.solve(hessian, columns - received)  # of the columns' logarithmic factors
        matrix *= np.exp(_damped(step, matrix))
        matrix *= (rows / matrix.sum(axis=1))[:, None]
    fitted = np.zeros(weights.shape)
    fitted[cells] = matrix
    return fitted


def _damped(step: Array, matrix: Array) -> Array:
    """Shorten a step so that no two debts of one debtor change by a ratio above e.

    Within that range the Newton model is close enough for the fit to improve.
    """
    step = step - step.mean()
    highest = np.where(matrix > 0, step, -np.inf).max(axis=1)
    lowest = np.where(matrix > 0, step, np.inf).min(axis=1)
    return step / max(1.0, float((highest - lowest).max()))


def _verified(shares: Array, totals: Totals) -> pd.DataFrame:
    """Return the labelled amounts, if they meet the totals as closely as those had to agree."""
    misses = np.append(shares.sum(axis=1) - totals.rows, shares.sum(axis=0) - totals.columns)
    if not np.abs(misses).max() <= 2 * checks.SUM_TOLERANCE:
        raise NumericalError(
            f"The matrix misses a total by {np.abs(misses).max():.1e} of all debts. "
            "Try another seed or density."
        )
    return totals.amounts(shares)
