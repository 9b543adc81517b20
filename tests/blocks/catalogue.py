"""Finds every exported block, and the instances on which its contract is tested.

They are ``Class()`` if it needs no argument, and each ``Class(...)`` in its docstring's examples.
"""

import ast
import doctest
import inspect
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import sysrisk_cvx as sr

DOCTEST_NAMES = {"sr": sr, "np": np, "pd": pd, "cp": cp}


def classes(module, base):
    exported = (getattr(module, name) for name in module.__all__)
    return [
        cls
        for cls in exported
        if inspect.isclass(cls) and issubclass(cls, base) and not inspect.isabstract(cls)
    ]


def instances(cls):
    """Return each instance under the text that makes it."""
    found = {}
    if all(p.default is not p.empty for p in inspect.signature(cls).parameters.values()):
        found[f"{cls.__name__}()"] = cls()
    names = vars(sys.modules[cls.__module__]) | DOCTEST_NAMES
    for example in doctest.DocTestParser().get_examples(cls.__doc__ or ""):
        if example.exc_msg:
            continue
        tree = ast.parse(example.source)
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == cls.__name__:
                found[ast.unparse(node)] = eval(ast.unparse(node), names)
        if not isinstance(tree.body[0], ast.Expr):
            exec(example.source, names)
    return found


def cases(module, base, extra=None):
    """Return every instance of a module's blocks, and the `extra` ones, as test parameters."""
    found = {text: block for cls in classes(module, base) for text, block in instances(cls).items()}
    return [pytest.param(block, id=text) for text, block in (found | (extra or {})).items()]


def having(parameters, *properties, bind=lambda block: block):
    """Keep the parameters whose block declares all these properties."""
    return [p for p in parameters if all(getattr(bind(p.values[0]), name) for name in properties)]


def fitting_labels(bind, sizes):
    """Return the first labels, numbers or letters, that `bind` accepts."""
    errors = []
    for size in sizes:
        for labels in (pd.RangeIndex(size), pd.Index(list("ABCDEFGHIJKL"[:size]))):
            try:
                bind(labels)
            except sr.InputError as error:
                errors.append(error)
            else:
                return labels
    raise errors[0]


def least(objective, constraints):
    """Return the minimum of a form, as plain cvxpy finds it."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    assert problem.is_dcp()
    problem.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert problem.status == "optimal"
    return problem


def central_differences(function, x, step=1e-6):
    """Return the slope of `function` along each position of the last axis of x."""
    moves = step * np.eye(x.shape[-1])
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in moves], axis=-1)
