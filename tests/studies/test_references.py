"""Arguments from tables that would fit as well the wrong way round."""

import pytest

import sysrisk_cvx as sr

LONG = ', layout = "long", fill = 0'


@pytest.fixture
def aggregate(write):
    """Return the system loss when the institution 101 loses 4, and 102 nothing."""

    def value(kind, argument, content, keys):
        write("scenario,101,102\nonly,4.0,0.0\n")
        write(content, "table.csv")
        text = f"""scenarios.file = "losses.csv"
            [measure]
            kind = "first-aggregate"
            acceptance = "expectation"
            aggregation = {{ kind = "{kind}", {argument} = {{ file = "table.csv"{keys} }} }}"""
        return sr.load_problem(write(text, "study.toml")).solve().risk

    return value


@pytest.mark.parametrize(
    ("content", "keys", "remedy"),
    [
        ("lender,borrower,share\n102,101,.5\n", LONG, ', index_column = "borrower"'),
        ("bank,owes,share\n101,102,.5\n", LONG, ', index_column = "bank"'),
        ("creditor id,101,102\n101,0,0.0\n102,.5,0\n", "", ', layout = "transposed"'),
    ],
)
def test_debts_are_not_turned_round(aggregate, content, keys, remedy):
    arguments = ("contagion", "relative_liabilities", content)
    with pytest.raises(sr.InputError, match=r"relative_liabilities: .* those who owe"):
        aggregate(*arguments, keys)
    assert aggregate(*arguments, keys + remedy) == pytest.approx(4 + 4 / 2)


@pytest.mark.parametrize(("remedy", "weight"), [('"cert"', 3), ("false", 5)])
def test_labels_that_are_numbers_are_not_passed_over(aggregate, remedy, weight):
    arguments = ("sum", "weights", "cert,size\n102,5\n101,3\n")
    with pytest.raises(sr.InputError, match='index_column = "cert"'):
        aggregate(*arguments, ', column = "size"')
    assert aggregate(*arguments, f', column = "size", index_column = {remedy}') == 4 * weight
