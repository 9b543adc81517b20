"""A long, plain file takes a quicker parser, which must never change the outcome."""

import numpy as np
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx.tables import plain

X = np.random.default_rng(0).normal(size=(700, 2))
LINES = ["name,A,B", *(f"s.{i},{a!r},{b!r}" for i, (a, b) in enumerate(X.tolist()))]
CLEAN = "\n".join(LINES) + "\n"


def with_line(line, at=650):
    return "\n".join([*LINES[:at], line, *LINES[at:]]) + "\n"


def outcome(path):
    try:
        losses = sr.read_scenarios(path).losses
    except sr.InputError as error:
        return str(error)
    return losses.index.tolist(), losses.to_numpy().tolist()


@pytest.mark.parametrize(
    ("content", "quick"),
    [
        (CLEAN, True),
        (CLEAN.rstrip(), True),
        ("Title\n\n" + CLEAN.replace("\n", "\r\n"), True),
        (CLEAN.replace(",", ";").replace(".", ","), True),
        (CLEAN.replace(",", " , ").encode("utf-16"), True),
        (with_line('"a, b",1,"2"'), True),
        (with_line("#7,1,2"), True),
        (CLEAN + "Total,1,2\n", True),
        (CLEAN + "\nSource: synthetic\n", False),
        (with_line(""), False),
        (with_line(",1,2"), False),
        (with_line("x,(1),2"), False),
        (with_line("x,nan,2"), False),
        (with_line("x,1_0,2"), False),
        (with_line("x,0x10,2"), False),
        (with_line("x,1"), False),
        (with_line("x,1,2,3"), False),
        (with_line('"x,1,2\ny",3,4'), False),
        (with_line('x,1,"2', at=701), False),
        (
            with_line("x,1.5,2").replace(",", ";").replace(".", ",").replace("x;1,5", "x;1.500"),
            False,
        ),
    ],
    ids=lambda value: "" if isinstance(value, str | bytes) else None,
)
def test_both_parsers_agree(write, monkeypatch, content, quick):
    path, read, tables = write(content), plain.read, []
    monkeypatch.setattr(plain, "_BLOCK_BYTES", 1000)
    monkeypatch.setattr(plain, "read", lambda *given: tables.append(read(*given)) or tables[0])
    first = outcome(path)
    assert (tables[0] is not None) == quick
    monkeypatch.setattr(plain, "read", lambda *given: None)
    assert outcome(path) == first


def test_every_digit_is_kept(write):
    assert np.array_equal(sr.read_scenarios(write(CLEAN)).losses, X)
