"""The result of a solve."""

import copy
import html
import pickle
from collections.abc import Callable
from dataclasses import FrozenInstanceError
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from rich.cells import cell_len, set_cell_size

from sysrisk_cvx._util import labels
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx._util.text import figures, printable
from sysrisk_cvx.allocation import sets
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.results.certificate import Certificate
from sysrisk_cvx.results.ledger import Ledger
from sysrisk_cvx.results.limit_names import limit_parts
from sysrisk_cvx.results.provenance import inputs, versions
from sysrisk_cvx.results.stats import Stats
from sysrisk_cvx.scenarios import Scenarios
from sysrisk_cvx.tables import periods

_MOST_ROWS = 100
_ROUNDING = 1e-9  # of the gross capital: a smaller charge or penalty is not worth a remark
_PRICE_NOISE = 1e-7  # of the cost of capital: what a solver leaves on a limit that is slack
_CONSTRAINT_NOISE = 1e-9  # likewise, and less, since a constraint's unit is unknown


class Result:
    """A systemic risk with its allocation, densities and certificate.

    Results come from ``measure.solve``. They are immutable and picklable. The tables with a row a
    scenario are computed on first use and are read-only; take ``.copy()`` to edit one.

    Attributes
    ----------
    risk : float
        R(X): the capital that the system needs, or its cost. Negative if capital can be released.
    penalty : float
        α, with R = Σ_i E[ξ_i X_i] - α.
    certificate : Certificate
        The gap, the violation, and the method and solver that gave the answer.
    measure : FirstAggregate, FirstInject or None
        What was solved. None in a result from a file, or from a pickle that could not hold it.
    scenarios : Scenarios or None
        The losses. None in a result from a file, and for a table that is not in memory.
    stats : Stats or None
        The seconds, iterations, passes and attempts of the solve. None in a result from a file.
    """

    risk: float
    penalty: float
    certificate: Certificate
    measure: Any
    scenarios: Scenarios | None
    stats: Stats | None
    _index: pd.Index
    _provenance: dict[str, Any]
    _series: dict[str, pd.Series]
    _tables: dict[str, Any]
    _layers: pd.DataFrame | None = None
    _ledger: Ledger = Ledger()

    def __init__(
        self,
        scenarios: Scenarios,
        measure: Any,
        *,
        risk: float,
        penalty: float,
        certificate: Certificate,
        allocation: Array,
        shadow_prices: dict[str, float],
        tables: dict[str, Callable[[], Array]],
        budgets: pd.Series | None = None,
        layers: pd.DataFrame | None = None,
        ledger: Ledger | None = None,
        provenance: dict[str, Any] | None = None,
        stats: Stats | None = None,
    ) -> None:
        series = {
            "allocation": pd.Series(allocation, index=scenarios.institutions),
            "shadow_prices": pd.Series(shadow_prices, dtype=float),
        } | ({} if budgets is None else {"budgets": budgets})
        self.__dict__.update(
            risk=float(risk) + 0.0,  # adding 0.0 turns -0.0 into 0.0
            penalty=float(penalty) + 0.0,
            certificate=certificate,
            measure=measure,
            stats=stats,
            scenarios=scenarios
            if isinstance(scenarios, Scenarios) and scenarios.in_memory
            else None,
            _index=scenarios.index,
            _provenance=dict(provenance or {}),
            _series={name: (values + 0.0).rename(name) for name, values in series.items()},
            _tables=dict(tables),
            _layers=None if layers is None else layers + 0.0,
            _ledger=ledger or Ledger(),
        )

    @property
    def allocation(self) -> pd.Series:
        """The capital of each institution, summing to the risk (with a cost: to the capital).

        First-inject: E[ν Y_i], with the ν of i's group. First-aggregate: E[ξ_i X_i] - γ_i α.
        """
        return self._series["allocation"].copy()

    @property
    def shadow_prices(self) -> pd.Series:
        """The change in risk per unit of each limit.

        The keys are ``"acceptance"``, ``"lower[A]"``, ``"upper[A]"`` and ``"constraints[0]"``.
        A bound, floor, cap or right side of an equation is raised; an inequality is loosened.
        A layer's limits carry its name, as in ``"fund.size"`` and ``"fund.OwnLoss[A]"``.
        """
        return self._series["shadow_prices"].copy()

    @property
    def budgets(self) -> pd.Series | None:
        """The budget of each group or fund; None for a first-aggregate measure."""
        return self._series["budgets"].copy() if "budgets" in self._series else None

    @property
    def layers(self) -> pd.DataFrame | None:
        """Each institution's charge by layer; None for a first-aggregate measure.

        A row sums to the institution's `allocation`, and a column to the layer's capital.
        """
        if self._layers is not None:
            return self._layers.copy()
        if "budgets" not in self._series:
            return None
        return self.allocation.to_frame(self._only_layer())

    def _only_layer(self) -> str:
        """Return the name of the one allocation set, from its record if it is not at hand."""
        if allocation := getattr(self.measure, "allocation", None):
            return next(iter(allocation._by_name()))
        measure = self._provenance.get("problem", {}).get("measure") or {}
        if not (record := measure.get("arguments", {}).get("allocation")):
            return "capital"
        kind = getattr(sets, record["kind"], sets.AllocationSet)
        return record["arguments"].get("name", kind._default_name)

    def payouts(self, layer: str) -> pd.DataFrame:
        """Return one layer's part of the `injections`, scenarios by institutions.

        Parameters
        ----------
        layer : str
            A column of `layers`.
        """
        if (charges := self.layers) is None:
            raise InputError("A first-aggregate measure pays nothing out, so it has no layers.")
        (k,) = labels.positions([layer], charges.columns, "layer")
        return self._table(f"payouts_{k}" if charges.shape[1] > 1 else "injections", "allocation")

    @property
    def densities(self) -> pd.DataFrame:
        """ξ, scenarios by institutions: ∂R/∂X_si = p_s ξ_si, and 0 where p_s = 0."""
        return self._table("densities", "allocation")

    @property
    def injections(self) -> pd.DataFrame | None:
        """Y, scenarios by institutions; None for a first-aggregate measure."""
        return self._table("injections", "allocation")

    @property
    def budget_densities(self) -> pd.DataFrame | None:
        """ν, scenarios by groups, each with E[ν] = 1; None for a first-aggregate measure."""
        return self._table("budget_densities", "budgets")

    @property
    def effective_scenarios(self) -> float:
        """How many scenarios carry the risk: (Σ w)² / Σ w², with w_s = p_s Σ_i |ξ_si|.

        It is 25 for the worst 2.5% of 1,000 equally weighted scenarios, and 0 if none matters.
        """
        p = self.probabilities.to_numpy()
        weights = p * sum(map(np.abs, self._array("densities").T))
        squares = weights @ (weights / periods.counts(self._index, p))
        return float(weights.sum() ** 2 / (squares or 1))

    @property
    def probabilities(self) -> pd.Series:
        """p, the probability of each scenario."""
        if self.scenarios is not None:
            return self.scenarios.probabilities
        if "probabilities" not in self._tables:
            raise InputError("The scenarios of this result are not in memory. Read their source.")
        return pd.Series(self._array("probabilities"), self._index, name="probability", copy=False)

    @property
    def index(self) -> pd.Index:
        """The labels of the scenarios; their positions in a result saved without its tables."""
        return self._index.view()

    @property
    def provenance(self) -> dict[str, Any]:
        """What an audit needs, as JSON data: ``"problem"``, ``"hashes"`` and ``"versions"``.

        It is computed on first use. A loaded result has that of the original solve.
        """
        if "hashes" not in self._provenance:
            shape = (len(self._index), len(self._series["allocation"]))
            self._provenance.update(inputs(self.measure, self.scenarios, shape))
        return copy.deepcopy({"versions": versions(self.certificate.solver)} | self._provenance)

    @property
    def table(self) -> pd.DataFrame:
        """The ``allocation`` and each institution's ``share`` of its total.

        The shares are NaN if the signs are mixed, where they would mislead.
        """
        frame = self.allocation.to_frame()
        total = frame["allocation"].sum()
        alike = total != 0 and (frame["allocation"] / total).min() >= -1e-6
        return frame.assign(share=(frame["allocation"] / total).abs() if alike else np.nan)

    def __repr__(self) -> str:
        parts = [f"Systemic risk  {figures([self.risk])[0]}"]
        for rows in summary(self, _MOST_ROWS).values():
            widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
            lines = []
            for label, *cells in rows:
                padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
                lines.append("  ".join([set_cell_size(label, widths[0]), *padded]).rstrip())
            parts.append("\n".join(lines))
        return "\n\n".join([*parts, *self._notes(), self._verdict()])

    def _repr_html_(self) -> str:
        tables = ""
        for rows in summary(self, _MOST_ROWS).values():
            head, *body = (
                "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
                for tag, row in zip(["th"] + ["td"] * (len(rows) - 1), rows, strict=True)
            )
            tables += f'<table style="margin:0"><thead><tr>{head}</tr></thead><tbody>'
            tables += "".join(f"<tr>{row}</tr>" for row in body) + "</tbody></table>"
        remarks = "".join(f"<p>{html.escape(t)}</p>" for t in [*self._notes(), self._verdict()])
        return (  # the classes keep a notebook from typesetting a label such as $x$
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>Systemic risk {figures([self.risk])[0]}</strong></p>"
            f'<div style="display:flex;flex-wrap:wrap;gap:2em;align-items:start">{tables}</div>'
            f"{remarks}</div>"
        )

    def _notes(self) -> list[str]:
        """Say so if a first-aggregate measure's penalty may be what makes a charge negative."""
        rounding = _ROUNDING * self.allocation.abs().sum()
        negative = int((self.allocation < -rounding).sum())
        if self.budgets is not None or not negative or min(self.penalty, self.risk) <= rounding:
            return []
        return [
            f"Negative charges: {negative:,}. Each charge is less a share of the penalty of "
            f"{figures([self.penalty])[0]}, which holds the bound\nand any thresholds, whoever's "
            "they are. Subtract thresholds from the losses, or use sr.attribution.attribute."
        ]

    def _verdict(self) -> str:
        proof = self.certificate
        return printable(
            f"{'Certified' if proof.passed else 'NOT certified'}: gap {proof.gap:.1e}, "
            f"violation {proof.violation:.1e} ({proof.method}, {proof.solver})"
        )

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise FrozenInstanceError(f"cannot assign to {name!r}: a result is immutable")

    def __delattr__(self, name: str) -> NoReturn:
        raise FrozenInstanceError(f"cannot delete {name!r}: a result is immutable")

    def __getstate__(self) -> dict[str, Any]:
        # The tables are stored as numbers, since what computes them may hold a user's function.
        tables: dict[str, Any] = {}
        for name in self._tables:
            try:
                tables[name] = self._array(name)
            except InputError as error:
                tables[name] = partial(refuse, str(error))
        state = self.__dict__ | {"_tables": tables}
        if not _travels(self.measure):
            return state | {"measure": None, "_provenance": self.provenance}
        known = {"versions": versions(self.certificate.solver)} | self._provenance
        return state | {"_provenance": known}

    def _array(self, name: str) -> Array:
        if callable(self._tables[name]):
            with np.errstate(all="ignore"):
                self._tables[name] = self._tables[name]()
        self._tables[name].flags.writeable = False
        return self._tables[name]

    def _table(self, name: str, columns_like: str) -> Any:
        if name not in self._tables:
            return None
        columns = self._series[columns_like].index
        return pd.DataFrame(self._array(name), index=self._index, columns=columns, copy=False)


def refuse(reason: str) -> NoReturn:
    """Stand in for a table that a result does not have."""
    raise InputError(reason)


def _travels(measure: Any) -> bool:
    """Return whether another process can unpickle a measure."""
    try:
        return b"__main__" not in pickle.dumps(measure)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False


def binding_prices(result: Result) -> pd.Series:
    """Return the shadow prices that are more than rounding noise, and that of a lone acceptance."""
    prices, capital = result.shadow_prices, result.allocation.abs().sum()
    unit_cost = min(1.0, abs(result.risk) / capital) if capital and result.risk else 1.0
    # Only floors and caps are known to be money. A constraint may be in its square.
    noise = dict.fromkeys(("lower", "upper", "size", "ExpectedPayout"), _PRICE_NOISE)
    noise |= dict.fromkeys(("ShareOfFund", "OwnLoss", "OwnGain"), _PRICE_NOISE * capital)
    noise["constraints"] = _CONSTRAINT_NOISE / max(1.0, capital)
    floors = [unit_cost * noise.get(limit_parts(name)[1], 0) for name in prices.index]
    return prices[~(prices.abs() <= floors) | (prices.index == "acceptance")]


def summary(result: Result, most: int | None = None) -> dict[str, list[list[str]]]:
    """Return the small tables of a result as rows of text, each table with its heading first."""
    frame, budgets, prices = result.table, result.budgets, binding_prices(result)
    frame = pd.concat([frame.reset_index(drop=True), frame.sum(skipna=False).to_frame().T])
    columns: dict[str, list[list[Any]]] = {
        "allocation": [
            ["Institution", *result.allocation.index, "Total"],
            ["Allocation", *figures(frame["allocation"])],
        ]
    }
    if frame["share"].notna().all():
        columns["allocation"].append(["Share", *(f"{share:.1%}" for share in frame["share"])])
    layers = result._layers
    if layers is not None and layers.shape[1] > 1:
        columns["layers"] = [["Layer", *layers.columns], ["Capital", *figures(layers.sum())]]
        if len(costs := result._ledger.costs) and not np.allclose(costs, layers.sum(), atol=0):
            columns["layers"].append(["Cost", *figures(costs)])
    elif budgets is not None and len(budgets) < len(frame) - 1:
        columns["budgets"] = [["Group", *budgets.index], ["Budget", *figures(budgets)]]
    columns["prices"] = [["Limit", *prices.index], ["Shadow price", *map("{:.6g}".format, prices)]]
    tables = {}
    for name, table in columns.items():
        rows = [list(map(printable, row)) for row in zip(*table, strict=True)]
        if most is not None and len(rows) > most + 2:
            gap = [f"({len(rows) - most - 2:,} more)"] + [""] * (len(table) - 1)
            rows = [*rows[: most + 1], gap, rows[-1]]
        tables[name] = rows
    return tables
