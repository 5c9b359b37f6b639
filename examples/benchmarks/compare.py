"""Time `ols` beside one LP, SCIP and Gurobi. Prints a Markdown table and draws it. Needs the extra `bench`.

    python examples/benchmarks/compare.py                              everything, in about ten minutes
    python examples/benchmarks/compare.py multiplicative --seeds 5     the rows whose names hold that word

A time is that of the whole `solve` call, as a median over the seeds. "1 LP" is HiGHS through Pyomo on the same
constraints with a linear objective, and a MILP where there are integers. Each installed peer gets the better of two
formulations, the same relative gap of 1e-6, and the ranges of the forms for free.
"""

import argparse
import math
import sys
from importlib.util import find_spec
from typing import NamedTuple

import formulations
import generators as g
from report import draw_times, figure, markdown
from timing import Timer, median_run
from tqdm import tqdm

PEERS = {
    # Unless SCIP is silent, it fills Pyomo's output pipe and hangs.
    "SCIP": ("pyscipopt", "scip_direct", {"display/verblevel": 0, "limits/gap": 1e-6}),
    "Gurobi": ("gurobipy", "gurobi_direct_minlp", {"MIPGap": 1e-6}),
}
OWN_LIMIT = 60
REPEATS = 3


class Case(NamedTuple):
    """A case with a named method is set beside one LP only."""

    family: g.Family
    method: str = "auto"

    def __str__(self):
        return str(self.family) + ("" if self.method == "auto" else f", {self.method}")


SWEPT = [g.family(g.rank_three, "linear", 100), *(g.family(g.ratio_of_powers, 3, beta, 300, 400) for beta in (2, 5))]
FAMILIES = [
    *(g.family(g.rank_two, phi, 100) for phi in g.RANK_TWO),
    g.family(g.transportation, 100),
    g.family(g.linear_plus_ratio, 300, 400),
    g.family(g.ratio_of_powers, 3, 2, 60, 80),
    *reversed(SWEPT),
    g.family(g.rank_three, "sine", 100),
    *(g.family(g.multiplicative, "general", n, p) for n, p in ((25, 4), (25, 10), (100, 5))),
    g.family(g.multiplicative, "nonnegative", 25, 10),
    *(g.family(g.sum_of_ratios, 25, p) for p in (3, 5)),
    g.family(g.mixed_integer, "ratio", 40),
    g.family(g.mixed_integer, "products", 20),
]
CASES = [*map(Case, FAMILIES), *(Case(family, "sweep") for family in SWEPT)]
TINY = [Case(g.family(g.rank_two, "sum", 4)), Case(g.family(g.multiplicative, "general", 4, 2))]
TINY += [Case(g.family(g.rank_three, "linear", 4), "sweep")]


def peer_run(timer, family, seed, peer, limit):
    """The second formulation gets no longer than the first took."""
    _, solver, options = PEERS[peer]
    first = timer.run(family, seed, formulations.lifted, solver, limit, options, REPEATS)
    second = timer.run(family, seed, formulations.plain, solver, min(limit, first.seconds), options, REPEATS)
    return min(first, second, key=lambda run: (run.seconds, run.outcome != "limit"))


def measure(timer, case, seed, peers, limit):
    runs = {
        "ols": timer.run(case.family, seed, formulations.plain, "ols", OWN_LIMIT, {"method": case.method}, REPEATS),
        "1 LP": timer.run(case.family, seed, formulations.linear, "highs", OWN_LIMIT, repeats=REPEATS),
    }
    return runs | {peer: peer_run(timer, case.family, seed, peer, limit) for peer in peers if case.method == "auto"}


def doubts(case, seed, runs):
    """A time means nothing beside a wrong answer."""
    ours = runs["ols"]
    if ours.outcome != "optimal":
        yield f"{case}, seed {seed}: ols ended with '{ours.outcome}'"
    for peer in PEERS.keys() & runs.keys():
        if abs(runs[peer].value - ours.value) > 1e-4 * abs(ours.value) + 1e-6:
            yield f"{case}, seed {seed}: ols found {ours.value!r}, and {peer} {runs[peer].value!r}"


def typical(by_seed):
    """For each solver, the run with the median time."""
    return {name: median_run([runs[name] for runs in by_seed]) for name in by_seed[0]}


def cell(run, limit):
    if run is None:
        return ""
    return {"optimal": figure(run.seconds), "limit": f"> {limit:g}"}.get(run.outcome, run.outcome)


def row(case, runs, peers, limit):
    ours, rivals = runs["ols"], [runs[peer] for peer in peers if peer in runs]
    fastest = min((run.seconds for run in rivals), default=math.inf)
    cost = lead = ""
    if ours.outcome == "optimal":
        cost = f"{ours.seconds / runs['1 LP'].seconds:.1f}" if runs["1 LP"].outcome == "optimal" else ""
        if fastest > limit and any(run.outcome == "limit" for run in rivals):
            lead = f"> {figure(limit / ours.seconds)}"
        elif math.isfinite(fastest):
            lead = figure(fastest / ours.seconds)
    own = [cell(ours, OWN_LIMIT), ours.subproblems, cell(runs["1 LP"], OWN_LIMIT), cost]
    return [case, *own, *(cell(runs.get(peer), limit) for peer in peers), lead]


def plotted(name, runs):
    run = runs.get(name)
    return run.seconds if run and (run.outcome == "optimal" or (run.outcome == "limit" and name in PEERS)) else math.nan


def arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", default=[""], help="run only the rows whose names hold one of these")
    parser.add_argument("--seeds", type=int, default=1, help="instances for each row (default 1)")
    parser.add_argument("--seconds", type=float, default=4, help="the limit of each run of a peer (default 4)")
    parser.add_argument("--plot", default="benchmark.png", help="where to save the chart (default benchmark.png)")
    parser.add_argument("--tiny", action="store_true", help="three very small problems, to see that it runs")
    options = parser.parse_args()
    options.cases = [case for case in (TINY if options.tiny else CASES) if any(w in str(case) for w in options.words)]
    if not options.cases or options.seeds < 1:
        parser.error("that leaves nothing to run")
    return options


def main():
    options, medians, warnings = arguments(), {}, []
    peers = [peer for peer, (module, _, _) in PEERS.items() if find_spec(module)]
    with Timer() as timer, tqdm(options.cases, unit="row") as progress:
        for case in progress:
            progress.set_postfix_str(str(case))
            by_seed = [measure(timer, case, seed, peers, options.seconds) for seed in range(options.seeds)]
            warnings += [doubt for seed, runs in enumerate(by_seed) for doubt in doubts(case, seed, runs)]
            medians[case] = typical(by_seed)
    header = ["Problem", "ols (s)", "Subproblems", "1 LP (s)", "ols / LP", *(f"{p} (s)" for p in peers), "Peer / ols"]
    print(markdown(header, [row(case, runs, peers, options.seconds) for case, runs in medians.items()]))
    series = {name: [plotted(name, runs) for runs in medians.values()] for name in ("ols", "1 LP", *peers)}
    draw_times(list(map(str, medians)), series, options.seconds, options.plot)
    return "\n".join(warnings) or 0


if __name__ == "__main__":
    sys.exit(main())
