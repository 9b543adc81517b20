"""Plain, slow ways to clear a network, and seeded synthetic networks to try them on."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog

BANKS = ["A", "B", "C", "D"]
DEBTS = pd.DataFrame([[0, 2, 1, 0], [1, 0, 2, 1], [0, 1, 0, 3], [2, 0, 1, 0.0]], BANKS, BANKS)
CLOSED = DEBTS.div(DEBTS.sum(axis=1), axis=0)
ASSETS = pd.Series([9, 10, 9, 8.0], BANKS)
OUTSIDE = pd.Series([8, 8, 9, 7.5], BANKS)


def random_shares(rng, count):
    """Dense, sparse, even or circular, with rows that sum to 1 or less."""
    ring, size = np.roll(np.eye(count), 1, axis=1), (count, count)
    kinds = [rng.random(size), rng.random(size) * (rng.random(size) < 0.3), np.ones(size), ring]
    shares = kinds[rng.integers(4)] * (1 - np.eye(count))
    kept = [1, 0.75, rng.choice([1, 0.5], (count, 1))][rng.integers(3)]
    return kept * shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)


def contagion_program(x, shares, cost):
    count = len(x)
    matrix, prices = np.eye(count) - shares.T, np.ones(count)
    if cost < np.inf:
        matrix, prices = np.hstack([matrix, np.eye(count)]), np.append(prices, cost * prices)
    solution = linprog(prices, -matrix, -x)
    assert solution.status in (0, 2)
    return solution.fun if solution.status == 0 else np.inf


def fixed_point_payments(x, liabilities, assets, outside, alpha=1, beta=1):
    """Start from full payment and lower it until nothing moves; nobody pays less than 0."""
    debts = liabilities.sum(axis=1) + outside
    shares = liabilities / np.where(debts > 0, debts, 1)[:, None]
    payments = np.tile(debts, (len(x), 1))
    for _ in range(100_000):
        before, received = payments, payments @ shares
        solvent = assets - x + received >= debts
        payments = np.where(solvent, debts, np.maximum(alpha * (assets - x) + beta * received, 0))
        if np.abs(before - payments).max() <= 1e-15 * debts.max():
            return payments
    raise AssertionError("the fixed point was not reached")


def outside_loss(payments, liabilities, outside):
    debts = liabilities.sum(axis=1) + outside
    return (1 - payments / np.where(debts > 0, debts, 1)) @ outside
