"""Solve many hard, seeded problems, and judge each answer without its certificate.

Run it from the repository root, on Linux or macOS, as `python -m benchmarks.stress`. A problem
depends on its seed alone: `--first 17 --count 1` repeats number 17. The exit status is 1 if an
answer is wrong, or if fewer than 99.5% of the feasible problems are solved.
"""

import argparse
import multiprocessing
import signal
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

import numpy as np

import sysrisk_cvx as sr
from benchmarks import stress_judge as judge
from benchmarks.stress_problems import problem
from sysrisk_cvx.engines import choice
from sysrisk_cvx.engines.model import structure
from sysrisk_cvx.engines.recourse import is_quick

#: The entries up to which both engines solve a problem, and a problem that one is slow at.
COMPARED = 500, 40
SHOCKED = 5  # every so many problems are solved again, with other losses
HASTE = 10  # a solve that only checks an answer has a time limit so many times shorter
TRAITS = (
    *("heavy tails", "ties", "sizes 1e6 apart", "rare scenarios", "nearly infeasible"),
    *("constraints", "cost", "several conditions"),
)


def attempt(task, method="auto", shock=0):
    """Return the verdict of a solve, with its result if there is one."""
    try:
        with warnings.catch_warnings(action="error"):
            return "feasible", task.solve(method, shock)
    except sr.InfeasibleError:
        return "infeasible", None
    except sr.UnboundedError:
        return "unbounded", None
    except sr.NumericalError as error:
        return f"refused: {error}", None
    except Exception as error:
        return f"crashed: {error!r}", None


def examine(seed, limit):
    """Yield what is found about a problem, piece by piece, since time may run out in any solve."""
    task, rng = problem(seed), np.random.default_rng([seed, 1])
    model = task.measure.bind(sr.Scenarios(task.x, task.p))
    splits = structure.obstacle(model) is None
    by_default = is_quick(model) and choice.plans(model, "auto", None)[0].engine != "conic"
    slow = "distortion" in task.traits or not is_quick(model)
    yield {"traits": task.traits, "expected": task.expected, "by default": by_default}

    def timed(seconds, *arguments):
        signal.setitimer(signal.ITIMER_PROF, seconds)  # its signal ends the process
        outcome = attempt(task, *arguments)
        signal.setitimer(signal.ITIMER_PROF, 0)
        return outcome

    def worsen(more):
        errors.update({name: np.max([errors.get(name, 0), more[name]]) for name in more})

    start = time.process_time()
    verdict, result = timed(limit)
    yield {"verdict": verdict, "seconds": time.process_time() - start}
    if result is None:
        return
    engine, errors = result.certificate.method, judge.errors(task, result, rng)
    yield {"engine": engine, "errors": errors}

    results, shocks = [result], []
    if seed % SHOCKED == 0:
        shocks.append(0.01 * np.abs(task.x).mean(axis=0) * rng.normal(-0.5, 1, task.x.shape))
    if splits and task.x.size <= COMPARED[slow] and not (by_default and engine == "conic"):
        method = "conic" if engine == "decomposition" else "decomposition"
        yield {"other": method, "other verdict": "out of time"}
        verdict, other = timed(limit / HASTE, method)
        if other is not None and other.certificate.method != method:
            verdict = "fell back"
        elif other is not None:
            results.append(other)
            worsen(judge.errors(task, other, rng) | judge.differences(task, result, other))
            if beyond({"errors": errors}, judge.TIES):  # if one is wrong, it shows along here
                apart = (result.densities - other.densities).to_numpy() * task.p[:, None]
                apart *= 1e-3 * judge.size(task, result) / (np.abs(apart).max() or 1)
                shocks += [apart, -apart]
        yield {"other verdict": verdict, "errors": errors}
    for shock in shocks:
        if (shocked := timed(limit / HASTE, "auto", shock)[1]) is not None:
            for answer in results:
                worsen(judge.subgradient_error(task, answer, shock, shocked))
            yield {"errors": errors}


def record(seed, limit):
    """Examine a problem in a process of its own, which a time limit can end within a solver."""

    def work():
        with np.errstate(all="ignore"):
            for piece in examine(seed, limit):
                sender.send(piece)

    reader, sender = multiprocessing.Pipe(duplex=False)
    worker = multiprocessing.get_context("fork").Process(target=work)
    worker.start()
    worker.join()
    found = {"seed": seed, "verdict": "out of time", "seconds": limit, "errors": {}}
    while reader.poll():
        found |= reader.recv()
    if worker.exitcode not in (0, -signal.SIGPROF):
        found["verdict"] = f"crashed: exit status {worker.exitcode}"
    return found


def faults(found):
    """Return what is wrong: a false verdict, or an error beyond its tolerance."""
    verdicts = [found["verdict"], found.get("other verdict", found["expected"])]
    honest = (found["expected"], "refused", "out of time", "fell back")
    false = [verdict for verdict in verdicts if not verdict.startswith(honest)]
    return false + beyond(found, judge.TOLERANCES)


def beyond(found, tolerances):
    errors = {name: found["errors"].get(name, 0) for name in tolerances}
    return [f"{name} {e:.0e}" for name, e in errors.items() if not e <= tolerances[name]]


def remarks(found):
    notes = [f"WRONG ({fault})" for fault in faults(found)] + beyond(found, judge.TIES)
    if found["verdict"] != found["expected"]:
        notes.append(f"{found['expected']}, but {found['verdict'][:160]}")
    if found["by default"] and found.get("engine") == "conic":
        notes.append("fell back")
    if found.get("other verdict", "feasible") != "feasible":
        notes.append(f"{found['other']}: {found['other verdict'][:160]}")
    return notes


def summarise(records):
    """Print the figures, and return whether the run has passed."""

    def share(chosen, test):
        chosen = list(chosen)
        count = sum(map(test, chosen))
        return f"{count:5} of {len(chosen):5}  {count / max(len(chosen), 1):7.2%}"

    def as_expected(found):
        return found["verdict"] == found["expected"]

    feasible = [found for found in records if found["expected"] == "feasible"]
    print(f"\nWrong answers{'':29}{share(records, lambda found: bool(faults(found)))}")
    for kind in ("feasible", "infeasible", "unbounded"):
        chosen = (found for found in records if found["expected"] == kind)
        print(f"{kind + ', and found so':42}{share(chosen, as_expected)}")
    for trait in TRAITS:
        chosen = (found for found in feasible if trait in found["traits"])
        print(f"  solved with {trait:28}{share(chosen, as_expected)}")
    large = (found for found in feasible if found["by default"])
    alone = share(large, lambda found: found.get("engine") == "decomposition")
    print(f"{'Decomposition by default, without retry':42}{alone}")
    for method in ("decomposition", "conic"):
        asked = (found for found in feasible if found.get("other") == method)
        alone = share(asked, lambda found: found["other verdict"] == "feasible")
        print(f"{method.capitalize() + ' as second engine, alone':42}{alone}")
    print(
        "Not solved:",
        dict(Counter(f["verdict"].split(":")[0] for f in feasible if not as_expected(f))),
    )

    print(
        f"\n{'Error':22}{'answers':>8}{'median':>9}{'99%':>9}{'largest':>9}{'allowed':>9}{'beyond':>8}"
    )
    for name, allowed in (judge.TOLERANCES | judge.TIES).items():
        if errors := [found["errors"][name] for found in records if name in found["errors"]]:
            figures = "".join(f"{e:9.0e}" for e in (*np.quantile(errors, [0.5, 0.99, 1]), allowed))
            print(f"{name:22}{len(errors):8}{figures}{sum(e > allowed for e in errors):8}")
    seconds = np.quantile([found["seconds"] for found in records], [0.5, 0.99])
    print("\nCPU seconds of a solve: median {:.2f}, 99% {:.1f}".format(*seconds))
    solved = sum(map(as_expected, feasible))
    return solved >= 0.995 * len(feasible) and not any(map(faults, records))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2_000, help="the number of problems")
    parser.add_argument("--limit", type=float, default=15, help="CPU seconds for one solve")
    options, records = parser.parse_args(), []
    for method in ("conic", "decomposition"):  # so that no worker has to import anything
        sr.FirstInject(sr.aggregation.Shortfall(), sr.risk.Expectation() <= 1).solve(
            np.eye(3), method
        )
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor() as pool:
        for seed, found in zip(seeds, pool.map(record, seeds, repeat(options.limit)), strict=True):
            records.append(found)
            if notes := remarks(found):
                print(f"{seed}: {', '.join(found['traits'])}: {'; '.join(notes)}", flush=True)
    raise SystemExit(0 if summarise(records) else 1)


if __name__ == "__main__":
    main()
