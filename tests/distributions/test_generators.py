import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sysrisk_cvx as sr
from sysrisk_cvx import distributions as dist

COV = pd.DataFrame([[4.0, -1.2], [-1.2, 1.0]], index=["A", "B"], columns=["A", "B"])
T4 = {"law": "t", "df": 4, "scale": 2}


@pytest.mark.parametrize(("sampling", "error"), [("random", 0.06), ("sobol", 0.002)])
def test_gaussian_has_its_moments(sampling, error):
    x = dist.gaussian(COV, size=2**16, mean={"B": 1, "A": -2}, sampling=sampling).losses
    assert_allclose(x.mean()[["A", "B"]], [-2, 1], atol=error)
    assert_allclose(x.cov(), COV, atol=error)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_the_seed_decides_the_draw(sampling):
    a, b, c = (dist.student(COV, df=3, size=100, sampling=sampling, seed=s) for s in (1, 1, 2))
    assert a.shape == (100, 2)
    assert a.losses.equals(b.losses)
    assert not a.losses.equals(c.losses)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_student_radius_has_the_f_law(sampling):
    x = dist.student(COV, df=3, size=2**14, sampling=sampling).losses.to_numpy()
    radius = np.einsum("si,ij,sj->s", x, np.linalg.inv(COV), x) / 2
    assert stats.kstest(radius, stats.f(2, 3).cdf).pvalue > 0.01


def test_student_from_a_covariance():
    x = dist.student(covariance=COV, df=8, size=2**16, sampling="sobol").losses
    assert_allclose(x.cov(), COV, rtol=0.01)


def test_singular_and_badly_scaled_covariances():
    x = dist.gaussian([[1e16, 1, 0], [1, 1e-16, 0], [0, 0, 0]], size=50, institutions=list("abc"))
    assert_allclose(x.losses["a"], 1e16 * x.losses["b"], rtol=1e-10)
    assert (x.losses["c"] == 0).all()


def test_matrix_rows_are_aligned_by_label():
    assert dist.gaussian(COV.iloc[::-1], size=5).losses.equals(dist.gaussian(COV, size=5).losses)


@pytest.mark.parametrize("df", [None, 3])
def test_copula_has_its_margins_and_kendalls_tau(df):
    margins = {"A": T4, "B": stats.lognorm(1), "C": [3.0, 1.0, 2.0, 2.0]}
    x = dist.copula(margins, 0.6, size=2**14, df=df, sampling="sobol").losses
    assert stats.kstest(x["A"], stats.t(4, scale=2).cdf).statistic < 0.005
    assert stats.kstest(x["B"], stats.lognorm(1).cdf).statistic < 0.005
    assert_allclose(x["C"].value_counts(normalize=True).sort_index(), [0.25, 0.5, 0.25], atol=0.005)
    tau = stats.kendalltau(x["A"], x["B"]).statistic
    assert tau == pytest.approx(2 / np.pi * np.arcsin(0.6), abs=0.005)


def test_t_copula_with_t_margins_is_the_student_vector():
    rho = [[1, 0.3], [0.3, 1]]
    x = dist.copula([stats.t(4)] * 2, rho, size=500, df=4).losses
    assert_allclose(x, dist.student(rho, df=4, size=500).losses, atol=1e-8)


def test_copula_aligns_the_correlation_by_label():
    rho = pd.DataFrame([[1, 1, 0], [1, 1, 0], [0, 0, 1]], index=list("abc"), columns=list("abc"))
    x = dist.copula(dict.fromkeys("cab", T4), rho, size=50).losses
    assert list(x) == list("cab")
    assert_allclose(x["a"], x["b"])
    assert list(dist.copula([T4] * 3, rho, size=5).institutions) == list("abc")


def test_iman_conover_keeps_values_and_meets_the_rank_correlation():
    samples = np.random.default_rng(0).pareto(2, (20_000, 3))
    target = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
    x = dist.iman_conover(samples, target).losses
    assert_array_equal(np.sort(x, axis=0), np.sort(samples, axis=0))
    assert_allclose(x.corr("spearman"), target, atol=0.006)


def test_portfolio_aligns_factors_and_keeps_probabilities():
    factors = sr.Scenarios({"oil": [1, -2], "gas": [10, 0], "tin": [7, 7]}, [0.25, 0.75])
    frame = pd.DataFrame({"gas": [1, 0], "oil": [2, -1]}, index=["A", "B"])
    for positions in (frame, {"A": {"gas": 1, "oil": 2}, "B": {"oil": -1}}):
        result = dist.portfolio(positions, factors)
        assert result.losses.to_dict("list") == {"A": [12, -4], "B": [-1, 2]}
        assert list(result.probabilities) == [0.25, 0.75]


PRICES = pd.DataFrame(
    {"A": [100, 110, 99, 99, 198], "B": [10, 5, 0, 0, np.nan]}, pd.date_range("2020", periods=5)
)


@pytest.mark.parametrize(
    "history",
    [
        {"prices": PRICES},
        {"returns": (PRICES / PRICES.shift() - 1).iloc[1:]},
        {
            "returns": pd.DataFrame(
                {"A": np.log([1.1, 0.9, 1, 2]), "B": [np.log(0.5), -np.inf, np.nan, np.nan]},
                PRICES.index[1:],
            ),
            "log_returns": True,
        },
    ],
)
def test_historical_losses_by_hand(history):
    daily = dist.historical(**history, exposures={"A": 100, "B": 8}).losses
    assert_allclose(daily, [[-10, 4], [10, 8], [0, 0], [-100, 0]], atol=1e-12)
    assert daily.index.equals(PRICES.index[1:])
    assert_allclose(dist.historical(**history, horizon=2).losses, [[0.01, 1], [0.1, 1], [-1, 0]])
    apart = dist.historical(**history, horizon=2, overlapping=False).losses
    assert_allclose(apart, [[0.01, 1], [-1, 0]])
    assert apart.index.equals(PRICES.index[[2, 4]])


@pytest.mark.parametrize("dates", [["31.12.19", "02.01.20"], ["12/31/2019", "1/2/2020"], [3, 7]])
def test_other_row_labels_are_kept(dates):
    assert dist.historical(pd.Series([2, 1], dates)).losses[0].to_dict() == {dates[1]: 0.5}


def test_lehman_is_lost_once(data):
    prices = pd.read_csv(data / "us_financials" / "shares.csv.gz", index_col=0)
    losses = dist.historical(prices, exposures={"LEH": 50, "GS": 1}).losses["LEH"]
    assert list(losses.index[losses == 50]) == ["2008-09-16"]
    assert (losses.loc["2008-09-17":] == 0).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dist.gaussian([[1, 2], [2, 1]], size=9), "smallest eigenvalue is -1\\."),
        (lambda: dist.gaussian([[1e12, 0], [0, -1e-3]], size=9), "eigenvalue is -0.001"),
        (lambda: dist.gaussian([[1, 0.5], [0.2, 1]], size=9), "not symmetric"),
        (lambda: dist.gaussian([1, 2], size=9), "square"),
        (lambda: dist.gaussian([[np.nan]], size=9), "finite"),
        (lambda: dist.gaussian(COV, size=2.5), "size"),
        (lambda: dist.gaussian(COV, size=9, seed=-1), "seed"),
        (lambda: dist.gaussian(COV, size=9, sampling="halton"), "sampling"),
        (lambda: dist.student(covariance=COV, df=2, size=9), "no covariance"),
        (lambda: dist.student(df=3, size=9), "either"),
        (lambda: dist.copula([T4] * 3, -0.9, size=9), "eigenvalue is -0.8"),
        (lambda: dist.copula([T4] * 2, COV, size=9), "diagonal"),
        (lambda: dist.copula(T4, 0, size=9), "one law or sample an"),
        (lambda: dist.copula([{"law": "lognormal"}], 0, size=9), "Did you mean 'lognorm'"),
        (lambda: dist.copula([{"law": "t"}], 0, size=9), "needs \\['df'\\]"),
        (lambda: dist.copula([stats.t(-1)], 0, size=9), "invalid parameters"),
        (lambda: dist.copula([stats.t], 0, size=9), "invalid parameters"),
        (lambda: dist.iman_conover(sr.Scenarios([1, 2], [0.1, 0.9]), 0), "equally likely"),
        (lambda: dist.iman_conover(np.eye(3), 0), "too few rows"),
        (lambda: dist.portfolio({"A": {"oyl": 1}}, {"oil": [1]}), "Did you mean 'oil'"),
        (lambda: dist.portfolio([[1, 2]], [[1, 2, 3]]), "2 columns for 3 factors"),
        (lambda: dist.historical(PRICES.iloc[::-1]), "ascend"),
        (lambda: dist.historical(pd.Series([1, 2], ["01/02/2020", "31/01/2020"])), "ascend"),
        (lambda: dist.historical(pd.Series([1, 2], [20200102, 20200101])), "ascend"),
        (lambda: dist.historical(pd.Series([1, 2], ["Jan 3, 2020", "Jan 2, 2020"])), "ascend"),
        (lambda: dist.historical(pd.Series([1, 2], ["1/3/2020 9:00", "1/2/2020 9:00"])), "ascend"),
        (lambda: dist.historical(pd.Series([1, 2, 3], ["2020-02", None, "2020-01"])), "ascend"),
        (lambda: dist.historical("prices.csv"), "must be a DataFrame"),
        (lambda: dist.historical(PRICES, overlapping="no"), "True or False"),
        (lambda: dist.historical(PRICES, exposures={}), "exposures has no value"),
        (lambda: dist.historical(PRICES.reset_index()), "make it the index"),
        (lambda: dist.historical(PRICES, horizon=5), "covers 4 periods"),
        (lambda: dist.historical([1, 0, 2]), "follows a price of 0"),
        (lambda: dist.historical([1, np.nan, 2]), "Fill the gap"),
        (lambda: dist.historical([1, -1]), "returns="),
        (lambda: dist.historical(returns=[-5, 2]), "below -1"),
        (lambda: dist.historical(returns=[-1, 0.2]), "follows a total loss"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(sr.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "rows", [["Dec 31, 2019", "Jan 2, 2020"], ["31/1/2020 9:00", "1/2/2020 9:00"]]
)
def test_ascending_dates_in_words_pass(rows):
    assert dist.historical(pd.Series([4, 3], rows)).losses.squeeze() == 0.25


def test_numbered_columns_keep_their_labels_when_reversed():
    assert dist.portfolio(pd.DataFrame([[1, 0]]).iloc[:, ::-1], [[5, 7]]).losses.squeeze() == 5
    matrix = pd.DataFrame([[4.0, 1], [1, 9]])
    expected = dist.gaussian(matrix, size=5).losses
    for turned in matrix.iloc[::-1, ::-1], matrix.iloc[::-1]:
        assert_allclose(dist.gaussian(turned, size=5, institutions=[0, 1]).losses, expected)
