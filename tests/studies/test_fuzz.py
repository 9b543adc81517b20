"""Whatever a file holds, reading it gives a result or an InputError.

Set SYSRISK_FUZZ to a number of examples for a longer run with fresh seeds.
"""

import contextlib
import copy
import datetime as dt
import io
import os
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sysrisk_cvx as sr
from sysrisk_cvx.studies import kinds
from sysrisk_cvx.studies.document import written
from sysrisk_cvx.studies.references import Reference, read_reference

pytestmark = pytest.mark.filterwarnings("ignore::sysrisk_cvx.errors.SysRiskWarning")

PROBLEMS = Path(__file__).parents[2] / "problems"
EXAMPLES = int(os.environ.get("SYSRISK_FUZZ", "0"))
fuzz = settings(
    max_examples=EXAMPLES or 80,
    derandomize=not EXAMPLES,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)

NAMES = ["A", "B", "C", "", "date", "bank", "scenario", "Probability", "Total", "p", "7", "%"]
CELLS = st.one_of(
    st.integers(-9, 9).map(str),
    st.sampled_from(["0.5", "0.25", "1,5", "1.234", "(3)", "−2", "50%", "$4", "1e308", "1e999"]),
    st.sampled_from([*NAMES, "n/a", "-", '"', "2008-09-15", "31/02/0001", "9" * 30, "007", "EUR"]),
    st.text(max_size=4),
)
COLUMN = st.sampled_from([*NAMES, 0, 1])
OPTIONS = {
    "layout": st.sampled_from(["wide", "long", "transposed"]),
    "index_column": COLUMN | st.just(False),
    "institution_column": COLUMN,
    "value_column": COLUMN,
    "columns": st.lists(COLUMN, max_size=2),
    "ignore_columns": st.lists(COLUMN, max_size=2),
    "totals": st.sampled_from(["drop", "keep"]),
    "fill": st.floats(),
    "missing": st.floats() | CELLS | st.lists(CELLS, max_size=2),
    "complete_rows": st.just(True),
    "where": st.dictionaries(COLUMN, CELLS | st.floats() | st.lists(CELLS, max_size=2), max_size=2),
    "start": CELLS | st.integers(-9, 3000) | st.dates(),
    "end": CELLS | st.floats() | st.datetimes(),
    "header_row": st.integers(-99, 4) | st.sampled_from([False, 2**63 - 1]),
    "skip_rows": st.lists(st.integers(-1, 5), max_size=4),
    "decimal": st.sampled_from(".,"),
    "delimiter": st.text(',; \t"\0a', max_size=2),
    "encoding": st.sampled_from(["utf-16", "cp1251", "hex", "idna", "", "\0", "utf-7", "utf-32"]),
    "date_format": st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%", "%d%d", "mixed", "%s", ""]),
}


def some_of(options):
    chosen = st.lists(st.sampled_from(sorted(options)), max_size=2)
    return chosen.flatmap(lambda keys: st.fixed_dictionaries({k: options[k] for k in keys}))


@st.composite
def grids(draw):
    """A table that is well formed but for a few cells."""
    header = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
    rows = [header] + [[str(i * j + 0.5) for j in range(len(header))] for i in range(4)]
    rows = rows[: draw(st.integers(1, 5))]
    for _ in range(draw(st.integers(0, 6))):
        row = draw(st.sampled_from(rows))
        start = draw(st.integers(0, len(header) - 1))
        row[start : start + draw(st.sampled_from([1, 1, 1, 0, 2]))] = [draw(CELLS)]
    return rows


@st.composite
def texts(draw):
    delimiter, end = draw(st.sampled_from(",;\t ")), draw(st.sampled_from(["\n", "\r\n", "\r"]))
    content = end.join(map(delimiter.join, draw(grids())))
    return content.encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])), "replace")


@st.composite
def binaries(draw):
    """A workbook, Parquet or npy file with columns of any type, perhaps with a spoilt byte."""
    types = [float, np.float32, np.uint8, bool, complex, str, "M8[s]", "m8[s]", "category"]
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3, unique=True))
    values = pd.Series(draw(st.lists(st.integers(0, 3), max_size=4)), dtype=np.int64)
    frame = pd.DataFrame({name: values.astype(draw(st.sampled_from(types))) for name in names})
    frame = frame.shift(draw(st.sampled_from([0, 0, 1])))
    file, form = io.BytesIO(), draw(st.sampled_from(["to_parquet", "to_excel", "records", "npy"]))
    with contextlib.suppress(Exception):  # the format has no such type
        if form.startswith("to_"):
            getattr(frame, form)(file)
        else:
            np.save(file, frame.to_records() if form == "records" else frame.to_numpy())
    data = bytearray(file.getvalue())
    if data and draw(st.booleans()):
        data[draw(st.integers(0, 9999)) % len(data)] = draw(st.integers(0, 255))
    return bytes(data)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return shutil.copytree(PROBLEMS, tmp_path_factory.mktemp("fuzz") / "problems")


MEANINGS = {"probability_column": COLUMN | st.just(False), "normalize": st.just(True)}
MEANINGS["periods"] = st.integers(-1, 12) | st.just(False)


@pytest.mark.parametrize(
    "files", [texts() | st.binary(max_size=30), binaries()], ids=["text", "typed"]
)
@fuzz
@given(data=st.data())
def test_tables(folder, files, data):
    path = folder / "table"
    path.unlink(missing_ok=True)  # an earlier example may still have it mapped
    path.write_bytes(data.draw(files))
    with contextlib.suppress(sr.InputError):
        x, p = sr.read_scenarios(path, **data.draw(some_of(OPTIONS | MEANINGS))).to_numpy()
        assert np.isfinite(x).all()
        assert p.sum() == pytest.approx(1)
    with contextlib.suppress(sr.InputError):
        options = data.draw(some_of(OPTIONS | {"column": COLUMN, "gaps": st.just(True)}))
        assert read_reference(path, Reference.checked(options, "reference"))[0].size


@settings(fuzz, max_examples=EXAMPLES or 40)
@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from([(",", ".", ""), (";", ",", "."), ("\t", ".", ","), (";", ",", " ")]),
    st.sampled_from(["-{}", "({})", "−{}", " -{} "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_table_is_read_as_it_was_written(folder, seed, marks, negative, encoding):
    random, (delimiter, decimal, gap) = np.random.default_rng(seed), marks
    shape = random.integers(1, 6, size=2)
    x = (random.normal(size=shape) * 10.0 ** random.integers(0, 8, size=shape)).round(2)
    spelling = {ord("."): decimal, ord(","): gap}
    rows = [["date", *(f"Bank {j}" for j in range(shape[1]))]]
    for i, row in enumerate(x, start=1):
        cells = [(negative if v < 0 else "{}").format(f"{abs(v):,.2f}") for v in row]
        rows.append([f"2020-01-{i:02}", *(cell.translate(spelling) for cell in cells)])
    (folder / "written").write_text("\n".join(map(delimiter.join, rows)), encoding)
    read = sr.read_scenarios(folder / "written", totals="keep", probability_column=False)
    assert np.array_equal(read.losses, x)


STUDIES = [tomllib.loads(path.read_text("utf-8")) for path in sorted(PROBLEMS.glob("*.toml"))]
STUDIES = [study for study in STUDIES if "pool" not in study["title"] or "two" in study["title"]]
KINDS = kinds.kinds(*kinds.FAMILIES)
KEYS = st.sampled_from(
    sorted({key for target in KINDS.values() for key in kinds.parameters(target)})
) | st.sampled_from(["kind", "file", "column", "factor", "grid", "result", "law", "A", "a.b", ""])
SCALARS = st.one_of(
    st.integers(-2, 3),
    st.sampled_from([0.5, 0.95, 1e308, -1e308, 1e-320, np.inf, np.nan, 2**63 - 1, 2**70, True]),
    st.sampled_from(["A", "Bank A", "sector", "four_banks.csv", "six_firms_sheets.csv", "", "."]),
    st.sampled_from(["\0", "~nobody", "x" * 300, "allocation", dt.date(1, 1, 1), dt.time(1)]),
    st.sampled_from(sorted(KINDS)),
)
VALUES = st.recursive(
    SCALARS, lambda v: st.lists(v, max_size=4) | st.dictionaries(KEYS, v, max_size=3), max_leaves=6
)


@st.composite
def blocks(draw, family):
    """A kind with its required keys and some others, whatever their values."""
    kind, target = draw(st.sampled_from(sorted(kinds.for_files(family).items())))
    wanted = [key for key in kinds.keys(target) if key[0] != "[" or not draw(st.integers(0, 3))]
    return {"kind": kind} | {key.strip("[]"): draw(SCALARS | VALUES) for key in wanted}


def places(node):
    for key, item in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(item, dict | list):
            yield from places(item)


@st.composite
def problem_files(draw):
    """A shipped study with a few values replaced, added or removed."""
    study = copy.deepcopy(draw(st.sampled_from(STUDIES)))
    families = {"aggregation": "aggregation", "acceptance": "risk", "allocation": "allocation"}
    for _ in range(draw(st.integers(1, 2))):
        node, key = draw(st.sampled_from(list(places(study))))
        family = families.get(key, "scenarios" if key == "scenarios" else None)
        change = draw(st.sampled_from(["replace", "replace", "add", "remove"]))
        if change == "remove":
            del node[key]
        elif change == "add" and isinstance(node, dict):
            node[draw(KEYS)] = draw(VALUES)
        else:
            node[key] = draw(blocks(family) | VALUES if family else VALUES)
    return "\n".join(f"{written(key)} = {written(value)}" for key, value in study.items()).encode()


@pytest.mark.filterwarnings("ignore:overflow encountered")  # NumPy, on a parameter like 1e308
@settings(fuzz, max_examples=EXAMPLES or 200)
@given(st.one_of(*[problem_files()] * 5, st.binary(max_size=40)))
def test_problem_files(folder, content):
    (folder / "fuzzed.toml").write_bytes(content)
    with contextlib.suppress(sr.InputError):
        problem = sr.load_problem(folder / "fuzzed.toml")
        with contextlib.suppress(sr.InfeasibleError):  # a floor above a cap needs no solve
            problem.check()
        assert problem.measure is not None or problem.analyses
