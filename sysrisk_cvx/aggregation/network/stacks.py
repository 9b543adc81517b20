"""A matrix of debts for each scenario or state: the forms that it takes, and its alignment."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util import checks, labels
from sysrisk_cvx._util.checks import Indices, Mask
from sysrisk_cvx.aggregation.network import matrices
from sysrisk_cvx.aggregation.network.shares import debtors_of
from sysrisk_cvx.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Debts:
    """Checked matrices of debtors by creditors, one below the other in a sparse `stack`.

    The labels of the `institutions`, and the `keys` of the matrices, are None if they go by
    position. `each` is what has a matrix: "scenario", "state", or None if there is only one.
    """

    stack: sparse.csr_array
    institutions: pd.Index | None
    keys: pd.Index | None = None
    each: str | None = None
    name: str = "liabilities"

    @property
    def size(self) -> int:
        """The number of institutions."""
        return self.stack.shape[1]

    def __len__(self) -> int:
        return self.stack.shape[0] // self.size

    def __repr__(self) -> str:
        return f"<{len(self):,} matrices of {self.size} institutions>"

    def content(self) -> dict[str, Any]:
        """Return plain data by which two stacks can be compared, and a result knows its own."""
        keys, institutions = (
            None if axis is None else axis.to_numpy() for axis in (self.keys, self.institutions)
        )
        places = debtors_of(self.stack) * self.size + self.stack.indices
        return {
            "shape": [len(self), self.size, self.size],
            "keys": keys,
            "institutions": institutions,
            "places": places,
            "amounts": self.stack.data,
        }

    def title(self, number: int) -> str:
        """Return the name of one matrix, for a message."""
        return f"{self.name} of {self._key(number)}" if self.each else self.name

    def label(self, place: int) -> str:
        """Return the name of one institution, for a message."""
        return checks.show(place if self.institutions is None else self.institutions[place])

    def refuse(self, bad: Mask, remedy: str) -> None:
        """Refuse the first `bad` entry of the stack, by its labels."""
        if not bad.any():
            return
        entry = int(bad.argmax())
        number, row = divmod(int(debtors_of(self.stack)[entry]), self.size)
        debtor, creditor = self.label(row), self.label(self.stack.indices[entry])
        place = f" ({self._key(number)}, row {debtor}, column {creditor})" if self.each else ""
        raise InputError(
            f"{self.name} has {self.stack.data[entry]:.12g} for what {debtor} owes {creditor}"
            f"{place}. {remedy}"
        )

    def aligned(self, institutions: pd.Index) -> Self:
        """Return the debts with their rows and columns in the order of `institutions`."""
        order = matrices.order_of(self.institutions, self.size, institutions, self.name)
        stack = self.stack
        if (order != np.arange(self.size)).any():
            rows = np.arange(0, stack.shape[0], self.size)[:, None] + order
            stack = stack[rows.ravel()][:, order].sorted_indices()
        return replace(self, stack=stack, institutions=institutions)

    def numbers(self, states: Any) -> Indices:
        """Return the number of the matrix of each of the `checked_states`."""
        keys = pd.RangeIndex(len(self)) if self.keys is None else self.keys
        codes, found = pd.factorize(states)
        numbers = keys.get_indexer(pd.Index(list(found), tupleize_cols=False))
        if (numbers < 0).any() and (words := pd.Index(list(map(_word, keys)))).is_unique:
            numbers = words.get_indexer(list(map(_word, found)))  # the keys of a file are text
        if (numbers < 0).any():
            row = int(np.argmax(numbers[codes] < 0))
            label = states.index[row] if isinstance(states, pd.Series) else row
            state = found[codes[row]]
            hint = checks.suggestion(state, keys)
            if self.keys is None:
                hint = f"A list has the states 0 to {len(self) - 1}; name them in a dict."
            raise InputError(
                f"states has {checks.show(state)} in row {checks.show(label)}, for which "
                f"{self.name} has no matrix. {hint}"
            )
        return numbers[codes]

    def of_rows(self, states: Any, index: pd.Index) -> Indices:
        """Return the number of the matrix of each row of a table."""
        if states is not None:
            rows = getattr(states, "index", None)
            return labels.on_rows(self.numbers(states), rows, index, "states")
        if len(self) != len(index):
            raise InputError(
                f"{self.name} has {len(self)} matrices, but there are {len(index)} scenarios. "
                "Give one for each scenario, or pass states=."
            )
        return labels.on_rows(np.arange(len(self)), self.keys, index, self.name)

    def _key(self, number: int) -> str:
        return f"{self.each} {checks.show(number if self.keys is None else self.keys[number])}"


def checked_debts(value: Any, states: Any, name: str) -> Any:
    """Check the first argument of a network. Return `Debts` if it is several matrices.

    One matrix for all scenarios stays a `matrices.debt_matrix`.
    """
    each = "scenario" if states is None else "state"
    if isinstance(value, Debts):
        debts = value
    elif _is_list_of_debts(value):
        debts = _from_list_of_debts(value, name)
    elif (parts := _parts(value, name)) is not None:
        debts = _from_matrices(*parts, each, name)
    elif states is None:
        return matrices.debt_matrix(value, name)
    else:
        raise InputError(
            f"states needs a matrix for each state, but {name} is one matrix. "
            "Give a dict {state: matrix}, or leave out states."
        )
    debts = replace(debts, each=each, name=name)
    amounts, stack = debts.stack.data, debts.stack
    debts.refuse(~np.isfinite(amounts), matrices.NOT_FINITE)
    debts.refuse(amounts < 0, matrices.NEGATIVE)
    debts.refuse(debtors_of(stack) % debts.size == stack.indices, matrices.SELF_LOAN)
    if states is not None:
        debts.numbers(states)
    return debts


def as_debts(checked: Any, name: str) -> Debts:
    """Return what `checked_debts` gave as a stack, even if it is one matrix."""
    if isinstance(checked, Debts):
        return checked
    institutions = checked.index if isinstance(checked, pd.DataFrame) else None
    return Debts(sparse.csr_array(np.asarray(checked)), institutions, name=name)


def _parts(value: Any, name: str) -> tuple[list[Any], pd.Index | None] | None:
    """Return the matrices that a value holds, and their keys; None if it is only one."""
    if isinstance(value, pd.DataFrame):  # as pd.concat makes of a dict of matrices
        if (value.index.nlevels, value.columns.nlevels) != (2, 1):
            return None
        if value.index.isin(list(map(_as_pair, value.columns))).any():
            return None  # the institutions' own labels are pairs
        groups = value.groupby(level=0, sort=False, dropna=False)
        value = {key: part.droplevel(0) for key, part in groups}
    if isinstance(value, Mapping):
        if not any(map(_is_matrix, value.values())):
            return None
        return list(value.values()), pd.Index(list(value), tupleize_cols=False)
    if isinstance(value, list | tuple):
        several = any(isinstance(part, Mapping) or _is_matrix(part) for part in value)
        return (list(value), None) if several else None
    if getattr(value, "ndim", 2) != 3 or not value.shape[0]:
        return None
    if sparse.issparse(value):
        count, size = value.shape[:2]
        stack = value.reshape(count * size, -1).tocsr()
        return [stack[k * size : (k + 1) * size] for k in range(count)], None
    return list(checks.floats(value, name)), None


def _word(label: Any) -> str:
    """Return one spelling for 1, 1.0 and "1"."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _as_pair(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) and len(label) == 2 else (None, None)


def _is_matrix(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(isinstance(row, Mapping | pd.Series) for row in value.values())
    if isinstance(value, list | tuple):
        return any(isinstance(row, list | tuple | np.ndarray) for row in value[:1])
    return getattr(value, "ndim", 0) == 2


def _from_matrices(parts: list[Any], keys: pd.Index | None, each: str, name: str) -> Debts:
    """Stack matrices. Only a dict of dicts may leave out an institution that another has."""
    title = Debts(sparse.csr_array((1, 1)), None, keys, each, name).title
    found = [_links(part, title(k)) for k, part in enumerate(parts)]
    whole = [k for k, part in enumerate(parts) if not isinstance(part, Mapping)]
    if whole:
        institutions, size = found[whole[0]][1], found[whole[0]][0].shape[0]
    else:
        everyone = dict.fromkeys(label for _, own in found for label in own)
        institutions, size = pd.Index(list(everyone), tupleize_cols=False), len(everyone)
    rows, columns = [], []
    for k, (links, own) in enumerate(found):
        if (own is None) != (institutions is None):
            raise InputError(
                f"Of {title(k)} and {title(whole[0])} only one has labels. "
                "Label the institutions in all matrices, or in none."
            )
        if links.shape[0] != size and not isinstance(parts[k], Mapping):
            raise InputError(
                f"{title(k)} has {links.shape[0]} rows and columns, but {title(whole[0])} has "
                f"{size}. Give every matrix the same institutions."
            )
        same = own is None or own.equals(institutions)
        places = np.arange(size) if same else labels.positions(own, institutions, title(k))
        rows.append(k * size + places[links.row])
        columns.append(places[links.col])
    amounts = np.concatenate([links.data for links, _ in found])
    cells = np.concatenate(rows), np.concatenate(columns)
    return Debts(_stack(amounts, cells, len(parts), size, name), institutions, keys)


def _links(matrix: Any, name: str) -> tuple[sparse.coo_array, Any]:
    """Return the entries of one matrix, and its labels if it has any."""
    if isinstance(matrix, Mapping) and not matrix:
        return sparse.coo_array((1, 1)), pd.Index([])
    if sparse.issparse(matrix):
        matrices.require_square(matrix.shape, name)
        links = matrix.tocoo()
        checks.floats(links.data, name)
        return links, None
    values, index = matrices.square(matrix, name)
    return sparse.coo_array(values), index


def _is_list_of_debts(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.index.nlevels == 3


def _from_list_of_debts(debts: pd.Series, name: str) -> Debts:
    """Stack a Series of amounts by scenario or state, debtor and creditor."""
    labels.require_unique(debts.index, name)
    of, debtors, creditors = map(debts.index.get_level_values, range(3))
    numbers, keys = pd.factorize(of)
    places, institutions = pd.factorize(debtors.append(creditors))
    if (gaps := (np.vstack([numbers, *np.split(places, 2)]) < 0).any(axis=0)).any():
        raise InputError(f"{name} has a missing label in {debts.index[gaps.argmax()]}.")
    size, (rows, columns) = len(institutions), np.split(places, 2)
    cells = numbers * size + rows, columns
    stack = _stack(checks.floats(debts, name), cells, len(keys), size, name)
    return Debts(stack, institutions, keys)


def _stack(amounts: Any, cells: Any, count: int, size: int, name: str) -> sparse.csr_array:
    matrices.require_square((size, size), name)
    stack = sparse.csr_array((amounts.astype(float), cells), (count * size, size))
    stack.eliminate_zeros()
    return stack
