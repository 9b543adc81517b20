"""What a recorded measure asks for, in the words of a reader who has not seen its formulas."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from sysrisk_cvx._util.text import printable
from sysrisk_cvx.reports import numbers, wording
from sysrisk_cvx.results.limit_names import limit_parts

Record = dict[str, Any]

#: {loss} is what is rated, {level} the confidence level and {tail} the rest.
_RISKS = {
    "Expectation": "the expected {loss}",
    "ExpectedShortfall": "the average {loss} in the worst {tail} of cases",
    "ValueAtRisk": "the {loss} that is exceeded in only {tail} of cases",
    "WorstCase": "the {loss} in the worst scenario",
    "StressTest": "the {loss} in the worst of the named stress scenarios",
    "GeneralizedScenario": "the expected {loss} under the worst of several views",
    "Spectral": "a blend of expected shortfalls of the {loss}",
    "Expectile": "the {level} expectile of the {loss}",
    "EntropicValueAtRisk": "the {level} entropic value at risk of the {loss}",
    "CrisisProbability": "the probability of a crisis that the {loss} adds",
    "MeanStd": "the expected {loss} with a loading for its standard deviation",
    "StandardDeviation": "the standard deviation of the {loss}",
}
#: The aggregations whose value is an amount of money...
_SUMS = {
    "Sum": "the sum of the institutions' losses, less their gains",
    "Shortfall": "the sum of the institutions' losses, with no offset for gains",
    "GainLoss": "the sum of the institutions' losses, with a partial offset for gains",
    "LargestLosses": "the sum of the largest few losses",
    "Contagion": "what goes unpaid once losses have spread through the network",
    "EisenbergNoe": "the loss of outside creditors once the institutions have settled their debts",
}
#: ...and those whose value is a score.
_SCORES = {
    "Exponential": "a score that grows exponentially with each institution's loss",
    "CoupledExponential": "a score that grows exponentially, and more so for joint losses",
    "Quadratic": "a score that grows with the square of large and joint losses",
    "Mixed": "a score that blends the total loss with each institution's own",
    "CriticalNodes": "a score in which the losses of critical institutions count exponentially",
}
_INJECTIONS = {
    "Deterministic": "Each institution holds its own amount, fixed today.",
    "ScenarioDependent": "The capital is one fund, shared out once the losses are known.",
    "StateContingent": "The capital is one fund, shared out according to the state that occurs.",
    "Grouped": "Each group raises one fund today, and shares it out once the losses are known.",
    "Fund": "The capital is one fund, which pays its members as they need it and may keep money.",
    "Assets": "Each institution buys assets today, and receives what they pay.",
    "Rescue": "The capital is a rescue, which is taken off the system loss afterwards.",
    "Layers": "The capital is held in layers, each with its own limits and cost.",
}
#: The limits whose parameter is a share, and what they are in words.
_SHARES = {
    "ShareOfFund": "Share of the fund that {label} may draw",
    "OwnLoss": "Share of its own loss that {label} may receive",
    "OwnGain": "Share of its own gain that {label} may give up",
}
#: The arguments of an aggregation that change its meaning, in the words that say so.
_ADJUSTMENTS = {"weights": "weighted", "threshold": "counted beyond a threshold"}


class Standard(NamedTuple):
    """The acceptance conditions as clauses, what their system loss is, and whether it is money."""

    clauses: list[str]
    system_loss: str
    money: bool


def standard(measure: Record, unit: str) -> Standard:
    """Return what it takes for the system to be acceptable."""
    arguments = measure["arguments"]
    aggregation = arguments.get("aggregation")
    clauses, money, shared = [], True, False
    for name, condition in _conditions(arguments.get("acceptance")):
        given, lead = condition["arguments"], f"{name}: " if name else ""
        if condition["kind"] == "EachInstitution":
            clauses.append(lead + _each(given, unit))
            continue
        own = given.get("aggregation", aggregation)
        accepted = given["acceptance"]["arguments"] if condition["kind"] == "On" else given
        in_money = _is_money(own) and accepted["measure"]["kind"] != "CrisisProbability"
        bound = _bound(accepted.get("bound", 0), unit if in_money else "")
        clause = f"{lead}{_rated(accepted['measure'], 'system loss')} is at most {bound}"
        if condition["kind"] == "On":
            clause += f", where that loss is {_aggregated(own)}"
        clauses.append(clause)
        money, shared = money and in_money, shared or condition["kind"] != "On"
    return Standard(clauses, _aggregated(aggregation) if shared else "", money)


def objective(measure: Record) -> Standard:
    """Return what a measure without a bound makes least."""
    aggregation, risk = measure["arguments"]["aggregation"], measure["arguments"]["risk"]
    money = _is_money(aggregation) and risk["kind"] != "CrisisProbability"
    return Standard([_rated(risk, "system loss")], _aggregated(aggregation), money)


def injections(measure: Record) -> str:
    """Return a sentence on how the capital is held, if it is one of the usual ways."""
    block = measure["arguments"].get("allocation", {"kind": "Deterministic"})
    return _INJECTIONS.get(block["kind"], "")


def limit(name: str, price: float = 0.0) -> tuple[str, str, float]:
    """Return a shadow price's limit in words, how it is eased, and what that does to the risk."""
    layer, family, label = limit_parts(name)
    label, where = printable(label.replace("][", ", ")), f" in {printable(layer)}" * bool(layer)
    if family in _SHARES:
        return (
            _SHARES[family].format(label=label) + where,
            "raised by a percentage point",
            price / 100,
        )
    if family == "size":
        size = "Least size" if price > 0 else "Largest size" if price < 0 else "Size"
        return f"{size} of {printable(layer)}", "raised by 1", price
    words, move, sign = _in_money(family, label)
    return words + where, f"{move} by 1", sign * price


def _in_money(family: str, label: str) -> tuple[str, str, int]:
    match family:
        case "budget":
            return "Budget", "raised", 1
        case "ExpectedPayout":
            return f"Cap on the expected payout to {label}", "raised", 1
        case "acceptance":
            return f"Acceptance bound{f' ({label})' * bool(label)}", "raised", 1
        case "lower":
            return f"Floor for {label}", "lowered", -1
        case "upper":
            return f"Cap for {label}", "raised", 1
        case "constraints":
            return f"Own constraint{f' {label}' * bool(label)}", "loosened (an equation: raised)", 1
    return f"{printable(family)} {label}".strip(), "raised", 1


def counted(count: int, noun: str) -> str:
    """Return "1 scenario" or "2 scenarios"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Any, most: int = 5) -> str:
    """Return labels as "A, B and C"."""
    words = [printable(name) for name in names]
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1:,} others"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _conditions(value: Any) -> Iterator[tuple[str, Record]]:
    match value:
        case {"kind": _}:
            yield "", value
        case {"labels": list(names), "values": list(conditions)}:
            yield from zip(map(wording.call, names), conditions, strict=True)
        case list():
            yield from (("", condition) for condition in value)


def _each(given: Record, unit: str) -> str:
    measure, bound = given["measure"], given.get("bound", 0)
    limit = _bound(bound, unit) if isinstance(bound, int | float) else "its own bound"
    if "kind" not in measure:
        return f"for each named institution, the risk of its own loss is at most {limit}"
    return f"for each institution, {_rated(measure, 'loss of its own')} is at most {limit}"


def _bound(bound: float, unit: str) -> str:
    return f"{numbers.about(bound, 10)} {unit}".strip()


def _rated(risk: Record, loss: str) -> str:
    kind, level = risk["kind"], risk["arguments"].get("level")
    if kind == "Robust":
        inner, radius = risk["arguments"]["measure"], numbers.about(risk["arguments"]["radius"])
        doubt = f"under the worst probabilities within a relative entropy of {radius}"
        return f"{_rated(inner, loss).removesuffix(',')}, {doubt},"
    if kind == "ExpectedShortfall" and level == 0:
        kind = "Expectation"
    if kind not in _RISKS:
        return f"the {loss}, rated by the {_title(kind)} measure,"
    level = level if isinstance(level, float) else 0
    above, below = (f"{numbers.about(100 * share, 6)}%" for share in (1 - level, level))
    return _RISKS[kind].format(loss=loss, tail=above, level=below)


def _aggregated(aggregation: Record) -> str:
    kind = aggregation["kind"]
    known = _SUMS.get(kind) or _SCORES.get(kind) or "as defined under “The model”"
    changes = [words for key, words in _ADJUSTMENTS.items() if key in aggregation["arguments"]]
    return known + f" ({' and '.join(changes)})" * bool(changes)


def _is_money(aggregation: Record) -> bool:
    return aggregation["kind"] in _SUMS


def _title(kind: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", kind)
