import json
from pathlib import Path

import pytest

import sysrisk_cvx as sr
from sysrisk_cvx.cli.commands import app
from tests.cli.running import TWO_POOLS, process, run, study


def test_solve_says_what_it_read_and_what_it_found():
    result = run("solve", TWO_POOLS)
    words = " ".join(result.stdout.split())
    assert (result.exit_code, result.stderr) == (0, "")
    for part in ("Scenarios 4", "4: A, B, C, D", "is a loss", "Weights column 'probability'"):
        assert part in words
    for part in ("Systemic risk -15.8641", "one -27.5674", "two 11.7033", "Certified"):
        assert part in words


def test_json_is_all_that_a_real_process_prints():
    done = process("-m", "sysrisk_cvx", "solve", TWO_POOLS, "--json")
    record = json.loads(done.stdout)
    assert done.stderr == ""
    assert record["risk"] == pytest.approx(-15.8640996, abs=1e-4)
    assert list(record["allocation"]) == ["A", "B", "C", "D"]
    assert sum(record["allocation"].values()) == pytest.approx(record["risk"])
    assert record["budgets"] == pytest.approx({"one": -27.5674302, "two": 11.7033306}, abs=1e-3)


def test_first_aggregate_on_other_scenarios_with_reading_options():
    Path("pnl.csv").write_text("id;7;8\n1;-1.000;-2\n2;5;3\n")
    arguments = ("solve", study(kind="first-aggregate"), "--scenarios", "pnl.csv")
    assert "decimal" in run(*arguments).stderr
    arguments += ("--read", "decimal=,", "--read", "convention=pnl")
    record = json.loads(run(*arguments, "--json").stdout)
    assert record["allocation"] == pytest.approx({"7": 1000, "8": 2})
    assert record["budgets"] is None
    assert "is a gain" in run(*arguments).stdout


@pytest.mark.parametrize(
    ("parts", "code", "heading"),
    [
        ({"aggregation": "shortfal"}, 2, "Bad input"),
        ({"allocation": '{ kind = "deterministic", upper = 1 }'}, 3, "Infeasible"),
        (
            {"allocation": '{ kind = "deterministic", cost = [1, 2] }', "aggregation": "sum"},
            4,
            "Unbounded",
        ),
    ],
)
def test_exit_codes(parts, code, heading):
    result = run("solve", study(**parts), "--json")
    assert (result.exit_code, result.stdout) == (code, "")
    assert result.stderr.startswith(heading)


def test_a_numerical_failure_has_its_own_code(monkeypatch):
    def fail(*arguments, **options):
        raise sr.NumericalError("No answer could be certified.")

    monkeypatch.setattr(sr.FirstInject, "solve", fail)
    result = run("solve", study())
    assert result.exit_code == 5
    assert result.stderr == "Numerical failure: No answer could be certified.\n"
    assert run("check", study()).exit_code == 0  # so check does not solve


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "absent.toml"], "no such file"),
        (["solve", "."], "cannot be read"),
        (["solve", "losses.csv"], "sysrisk init"),
        (["solve", TWO_POOLS, "--solver", "abacus"], "abacus"),
        (["solve", TWO_POOLS, "--method", "guess"], "guess"),
        (["check", TWO_POOLS, "--scenarios", "losses.csv"], "unknown label 'C'"),
        (["check", TWO_POOLS, "--read", "pnl"], "KEY=VALUE"),
        (["check", TWO_POOLS, "--read", "sheets=1"], "Did you mean 'sheet'"),
        (["init", "losses.csv", "-o", "losses.csv/study.toml"], "cannot be written"),
        (["init", "losses.csv", "-o", "losses.csv", "--force"], "the table itself"),
    ],
)
def test_bad_input(arguments, message):
    result = run(*arguments)
    assert result.exit_code == 2
    assert message.lower() in result.stderr.lower()


def test_labels_stay_text():
    Path("losses.csv").write_text("[red]A,[/b]:smile:,\x1b[2J\n4,-1,2\n-2,6,0\n")
    output = run("solve", study()).stdout
    assert [output.count(label) for label in ("[red]A", "[/b]:smile:", r"\x1b[2J")] == [2, 2, 2]
    assert "'[/x]'" in run("check", study(aggregation="[/x]")).stderr


def test_a_terminal_that_cannot_show_a_label():
    Path("losses.csv").write_text("Société,銀行\n4,-1\n-2,6\n", encoding="utf-8")
    done = process("-m", "sysrisk_cvx", "solve", study(), PYTHONIOENCODING="ascii")
    assert r"Soci\xe9t\xe9" in done.stdout


@pytest.mark.parametrize(
    ("table", "bound"),
    [("A;B\n1.000;-1\n-2;600\n", 500), ("A;B\n-1;-2\n", 0), ('"a""b"\n0,00004\n-1\n', 2e-5)],
)
def test_init_writes_a_problem_that_solves(table, bound):
    Path("my losses.csv").write_text(table)
    Path("studies").mkdir()
    arguments = ("init", "my losses.csv", "--read", "decimal=,", "--read", "delimiter=;")
    assert run(*arguments, "-o", "studies/first.toml").exit_code == 0
    assert sr.load_problem("studies/first.toml").measure.acceptance.bound == bound
    assert run("solve", "studies/first.toml").exit_code == 0


def test_init_offers_analyses_that_run():
    run("init", "losses.csv")
    path = Path("losses.toml")
    path.write_text(path.read_text().replace("# [", "[").replace("# grid", "grid"))
    assert len(json.loads(run("solve", path, "--json").stdout)["analysis"]) == 3


def test_init_offers_alternatives_that_solve_and_overwrites_nothing():
    assert run("init", "losses.csv").exit_code == 0
    path = Path("losses.toml")
    lines = path.read_text().splitlines()
    others = [line[2:] for line in lines if line.startswith("# allocation")]
    assert len(others) == 2
    for other in others:
        path.write_text("\n".join(other if n.startswith("allocation") else n for n in lines))
        assert sr.load_problem(path).solve().risk == pytest.approx(3, abs=1e-5)
    assert "--force" in run("init", "losses.csv").stderr
    assert path.read_text().splitlines() != lines
    run("init", "losses.csv", "--force")
    assert path.read_text().splitlines() == lines


@pytest.mark.parametrize("command", app.registered_commands)
def test_each_command_has_examples(command):
    name = command.name or command.callback.__name__
    assert f"  sysrisk {name}" in run(name, "--help").stdout.partition("Examples:")[2]


def test_help_loads_no_numerical_library():
    done = process("-X", "importtime", "-m", "sysrisk_cvx", "--help")
    assert "Examples:" in done.stdout
    assert "typer" in done.stderr
    assert not any(name in done.stderr for name in ("numpy", "pandas", "cvxpy"))


SECTORS = """{ kind = "grouped", lower = 0, groups = [
    ["AIG", "ALL", "BRK", "MET", "PRU"], ["BAC", "C", "GS", "JPM", "MS"],
    ["AXP", "BK", "COF", "PNC", "STT", "USB", "WFC"], ["FMCC", "FNMA"],
] }"""


@pytest.mark.parametrize(
    ("allocation", "risk"),
    [
        pytest.param('"deterministic"', 167_324.859, id="deterministic"),
        pytest.param(SECTORS, 140_559.204, id="sectors"),
        pytest.param('{ kind = "scenario-dependent", lower = 0 }', 111_047.493, id="floor"),
        pytest.param('"scenario-dependent"', 109_339.086, id="pool"),
        pytest.param("", 93_934.730, id="first-aggregate"),
    ],
)
def test_us_financials(data, allocation, risk):
    path = study(
        allocation,
        acceptance='{ kind = "expected-shortfall", level = 0.975, bound = 20000 }',
        kind="first-inject" if allocation else "first-aggregate",
    )
    result = run("solve", path, "--scenarios", data / "us_financials/daily_losses.csv", "--json")
    assert result.exit_code == 0, result.stderr
    record = json.loads(result.stdout)
    assert record["risk"] == pytest.approx(risk, rel=1e-6)
    assert sum(record["allocation"].values()) == pytest.approx(risk, rel=1e-6)
    assert (record["scenarios"]["rows"], len(record["allocation"])) == (4688, 19)


def test_the_log_and_the_time_limit_of_a_solve():
    logged = run("solve", TWO_POOLS, "--verbose", "--time-limit", "600", "--json")
    assert (logged.exit_code, json.loads(logged.stdout)["certificate"]["gap"] < 1e-6) == (0, True)
    assert "on CLARABEL: certified" in logged.stderr
    for option in (["--time-limit", "1e-9"], ["--set", "solve.time_limit=1e-9"]):
        stopped = run("solve", TWO_POOLS, *option)
        assert stopped.exit_code == 5
        assert "time limit" in stopped.stderr
    assert run("solve", TWO_POOLS, "--time-limit", "0").exit_code == 2
