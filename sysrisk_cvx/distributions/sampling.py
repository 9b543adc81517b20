"""Scenarios drawn from a fitted model: elliptical vectors, copulas, and reordered samples."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy import special, stats

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx._util.labels import PerInstitution
from sysrisk_cvx._util.progress import progress
from sysrisk_cvx.distributions import inputs
from sysrisk_cvx.distributions.inputs import Seed
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.scenarios import Scenarios, ScenariosLike, as_scenarios, derived

Sampling = Literal["random", "sobol"]

_MOST_CELLS = 2_000_000_000


def gaussian(
    covariance: Any,
    *,
    size: int,
    mean: PerInstitution = 0.0,
    institutions: list[Any] | None = None,
    sampling: Sampling = "random",
    seed: Seed = 0,
) -> Scenarios:
    """Draw equally likely losses from N(mean, covariance).

    Parameters
    ----------
    covariance : DataFrame or array of shape (institutions, institutions)
        Symmetric and positive semi-definite. It may be singular.
    size : int
        The number of scenarios.
    mean : float, sequence, dict or Series
        The expected losses.
    institutions : list, optional
        Labels for a bare matrix.
    sampling : {"random", "sobol"}
        Pseudo-random numbers, or a scrambled Sobol sequence, which is best at powers of 2.
    seed : int, numpy.random.Generator or None
        The same seed gives the same scenarios; None gives fresh ones.
    """
    matrix = inputs.covariance(covariance, institutions=institutions)
    losses = _elliptical(matrix, None, size, sampling, seed) + matrix.vector(mean, "mean")
    return derived(pd.DataFrame(losses, columns=matrix.labels, copy=False))


def student(
    dispersion: Any = None,
    *,
    df: float,
    size: int,
    covariance: Any = None,
    mean: PerInstitution = 0.0,
    institutions: list[Any] | None = None,
    sampling: Sampling = "random",
    seed: Seed = 0,
) -> Scenarios:
    """Draw equally likely losses mean + √(df / χ²_df) N(0, dispersion).

    Parameters
    ----------
    dispersion, covariance : DataFrame or array of shape (institutions, institutions)
        Give one of the two: covariance = dispersion · df / (df - 2), which needs df > 2.
    df : float
        The degrees of freedom.
    size, mean, institutions, sampling, seed
        As in `gaussian`.
    """
    df = checks.number(df, "df", above=0)
    if (dispersion is None) == (covariance is None):
        raise InputError("Give either dispersion or covariance = dispersion · df / (df - 2).")
    if covariance is None:
        matrix = inputs.covariance(dispersion, "dispersion", institutions)
    elif df > 2:
        matrix = inputs.covariance(covariance, "covariance", institutions)
        matrix = matrix._replace(std=matrix.std * np.sqrt(1 - 2 / df))
    else:
        raise InputError(f"With df = {df:g} there is no covariance. Give the dispersion instead.")
    losses = _elliptical(matrix, df, size, sampling, seed) + matrix.vector(mean, "mean")
    return derived(pd.DataFrame(losses, columns=matrix.labels, copy=False))


def copula(
    margins: Any,
    correlation: Any,
    *,
    size: int,
    df: float | None = None,
    sampling: Sampling = "random",
    seed: Seed = 0,
) -> Scenarios:
    """Draw equally likely losses F_i⁻¹(U_i), with U from a Gaussian or a t copula.

    Parameters
    ----------
    margins : dict or list
        The law F_i of each loss: a `scipy.stats` law, a dict that names one, like
        ``{"law": "t", "df": 4, "scale": 2}``, or a sample. A list takes the labels of
        `correlation`.
    correlation : float, DataFrame or array of shape (institutions, institutions)
        The copula's parameter ρ; a number holds for every pair. Kendall's τ is 2 arcsin(ρ) / π.
    df : float, optional
        The degrees of freedom of a t copula. Without them the copula is Gaussian.
    size, sampling, seed
        As in `gaussian`.
    """
    index, laws = inputs.margins(margins)
    named = isinstance(margins, Mapping | pd.Series) or inputs.is_labelled(margins)
    if inputs.is_labelled(correlation) and not named:
        index = inputs.table(correlation, "correlation").columns
        if len(index) != len(laws):
            raise InputError(f"There are {len(laws)} margins for {len(index)} correlated labels.")
    df = None if df is None else checks.number(df, "df", above=0)
    draws = _elliptical(inputs.correlation(correlation, index), df, size, sampling, seed)
    with progress("Drawing margins", len(laws)) as advance:
        for column, law in zip(draws.T, laws, strict=True):
            # Each half is read from its own end, since 1 - u would round the upper tail away.
            (lower, upper), high, depth = inputs.inverses(law), column > 0, -np.abs(column)
            tail = special.ndtr(depth) if df is None else special.stdtr(df, depth)
            column[high], column[~high] = upper(tail[high]), lower(tail[~high])
            advance()
    return derived(pd.DataFrame(draws, columns=index, copy=False))


def iman_conover(samples: ScenariosLike, correlation: Any, *, seed: Seed = 0) -> Scenarios:
    """Reorder each column of a sample to approach a rank correlation (Iman and Conover, 1982).

    Every column keeps exactly its values. They take the ranks of normal scores whose sample
    correlation is 2 sin(πρ / 6), which gives Spearman's ρ. Where that matrix is not positive
    semi-definite the scores get ρ itself, and the ranks fall short of it by up to 0.02.

    Parameters
    ----------
    samples : Scenarios, DataFrame or array of shape (scenarios, institutions)
        Equally likely losses, with more rows than columns.
    correlation : float, DataFrame or array of shape (institutions, institutions)
        The target of Spearman's ρ; a number holds for every pair.
    seed
        As in `gaussian`.
    """
    scenarios = as_scenarios(samples)
    (x, p), (size, width) = scenarios.to_numpy(), scenarios.shape
    if np.ptp(p) > 1e-12 * p.max():
        raise InputError("samples must be equally likely to be reordered. Resample them first.")
    target = inputs.correlation(correlation, scenarios.institutions)
    adjusted = 2 * np.sin(np.pi / 6 * target.correlation)
    if np.linalg.eigvalsh(adjusted)[0] > -inputs.ROUNDING:
        target = target._replace(correlation=adjusted)
    grid = np.tile(special.ndtri(np.arange(1, size + 1) / (size + 1)), (width, 1))
    shuffled = inputs.generator(seed).permuted(grid, axis=1).T
    left, singular, right = np.linalg.svd(shuffled, full_matrices=False)
    if singular[-1] <= 1e-10 * singular[0]:
        raise InputError(f"samples has too few rows, {size}, to correlate {width} columns.")
    scores = left @ right @ target.root()
    losses = np.empty_like(x)
    np.put_along_axis(losses, np.argsort(scores, axis=0), np.sort(x, axis=0), axis=0)
    return derived(pd.DataFrame(losses, columns=scenarios.institutions, copy=False))


def _elliptical(
    matrix: inputs.Matrix, df: float | None, size: int, sampling: str, seed: Seed
) -> Array:
    """Return centred Gaussian draws, or Student draws if there are degrees of freedom."""
    size, width, rng = checks.count(size, "size"), len(matrix.labels), inputs.generator(seed)
    if size * width > _MOST_CELLS:
        raise InputError(
            f"size = {size:,} gives more than {_MOST_CELLS:,} numbers. Draw fewer scenarios."
        )
    checks.choice(sampling, "sampling", get_args(Sampling))
    if sampling == "random":
        normals = rng.standard_normal((size, width))
        mixing = None if df is None else rng.chisquare(df, size)
    else:
        engine = stats.qmc.Sobol(width + (df is not None), bits=30, seed=rng)
        # Half a cell keeps the points off 0, whose quantile is infinite.
        uniforms = engine.random_base2((size - 1).bit_length())[:size] + 2.0**-31
        normals = special.ndtri(uniforms[:, -width:])
        mixing = None if df is None else special.chdtri(df, uniforms[:, 0])
    draws = normals @ matrix.root()
    if df is not None and mixing is not None:
        if not mixing.min() > 1e-300:
            raise InputError(f"df = {df:g} gives draws too large to represent. Raise it.")
        draws *= np.sqrt(df / mixing)[:, None]
    return draws
