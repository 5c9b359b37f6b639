"""Rerun the source papers' experiments on fewer instances. Prints Markdown tables. Needs the extra `bench`.

    python examples/benchmarks/papers.py                         all four, in a few minutes
    python examples/benchmarks/papers.py splitting --count 10    one of them, on more instances

Each figure is a mean over the instances. A cell with a run that did not end optimal says so instead.
"""

import argparse
import sys
from statistics import fmean
from typing import NamedTuple

import formulations
import generators as g
from report import figure, markdown
from timing import Timer
from tqdm import tqdm


class Table(NamedTuple):
    """Each cell joins the settings of its row and its column: a `family`, and options of `ols`."""

    title: str
    corner: str
    rows: dict[str, dict]
    columns: dict[str, dict]
    measures: tuple[str, ...] = ("nodes", "seconds")


def splitting(tiny):
    """Tables 1 to 3 of Cambini and D'Inverno, who have n = 50 and 100 and find that the counts hardly depend on n."""
    n, functions = (3, ["phi3"]) if tiny else (20, ["phi1", "phi2", "phi3"])
    rules = {f"α = {alpha}": {"split": "blend", "alpha": alpha} for alpha in (0, 0.2, 0.4, 0.6, 0.8)}
    rules |= {name: {"split": name} for name in ("C1", "C2", "C3")}
    rows = {
        f"{label}, {ways}-way": {"method": "partition", "three_way": ways == 3, **rule}
        for ways in (2, 3)
        for label, rule in rules.items()
    }
    columns = {phi: {"family": g.family(g.rank_two, phi, n)} for phi in functions}
    yield Table(f"Splitting variants, n = {n}", "Split", rows, columns, ("nodes", "subproblems", "seconds"))


def underestimators(tiny):
    """Tables 1 and 2 of Cambini, Riccardi and Scopelliti."""
    sizes = [(3, 1)] if tiny else [(10, 4), (10, 6), (20, 4)]
    rows = {f"u{k}": {"method": "branch_and_bound", "underestimator": f"u{k}", "alpha": 0.5} for k in range(8)}
    rows["auto"] = {"method": "branch_and_bound"}
    columns = {
        f"{case} n={n} p={p}": {"family": g.family(g.multiplicative, case, n, p)}
        for case in ("general", "nonnegative")
        for n, p in sizes
    }
    yield Table("Underestimators", "Underestimator", rows, columns)


def alpha(tiny):
    """Tables 3 to 6 of the same paper, without p = 10."""
    n, counts, steps = (3, [2], 1) if tiny else (25, [4, 7], 5)
    rows = {f"{k / steps:.1f}": {"method": "branch_and_bound", "alpha": k / steps} for k in range(steps + 1)}
    for case in ("general", "nonnegative"):
        columns = {
            f"{name} p={p}": {"underestimator": name, "family": g.family(g.multiplicative, case, n, p)}
            for name in ("u4", "u0", "u7")
            for p in counts
        }
        yield Table(f"The split point, {case} case, n = {n}", "α", rows, columns)


def sweep(tiny):
    """The table of the rank-three paper, and two columns of Table 1 of the paper on ratios of powers."""
    sizes = [3, 5] if tiny else [10, 20, 40, 60, 80, 100]
    rows = {str(n): {"family": g.family(g.rank_three, "linear", n)} for n in sizes}
    columns = {"sweep": {"method": "sweep"}, "without shortcuts": {"method": "sweep", "skip": False, "jump": False}}
    yield Table("The sweep on rank-three problems", "n", rows, columns)
    shapes = [(3, 4)] if tiny else [(60, 80), (120, 160), (300, 400)]
    for beta in (2, 5):
        rows = {f"{m}×{n}": {"family": g.family(g.ratio_of_powers, 3, beta, m, n)} for m, n in shapes}
        yield Table(f"The sweep on ratios of powers, α = 3, β = {beta}", "m×n", rows, columns)


EXPERIMENTS = {experiment.__name__: experiment for experiment in (splitting, underestimators, alpha, sweep)}


def run(table, timer, options, progress):
    """The runs of each cell. Those on one instance come together, so that it is generated once."""
    cells = {(r, c): table.rows[r] | table.columns[c] for r in table.rows for c in table.columns}
    runs = {key: [] for key in cells}
    for seed in range(options.count):
        for key in sorted(cells, key=lambda key: str(cells[key]["family"])):
            settings = {"rel_gap": options.rel_gap, **cells[key]}
            family = settings.pop("family")
            runs[key].append(timer.run(family, seed, formulations.plain, "ols", options.seconds, settings))
            progress.update()
    return runs


def mean(runs, measure):
    if unfinished := [run.outcome for run in runs if run.outcome != "optimal"]:
        return f"{unfinished[0]} ({len(unfinished)} of {len(runs)})"
    return figure(fmean(getattr(run, measure) for run in runs))


def written(table, runs):
    places = [(measure, column) for measure in table.measures for column in table.columns]
    header = [table.corner, *(f"{column}: {measure}" for measure, column in places)]
    rows = [[row, *(mean(runs[row, column], measure) for measure, column in places)] for row in table.rows]
    return f"### {table.title}\n\n{markdown(header, rows)}\n"


def disagreements(table, runs, rel_gap):
    """Every variant must find the same optimum of an instance."""
    values = {}
    for (row, column), cell in runs.items():
        for seed, result in enumerate(cell):
            if result.outcome == "optimal":
                values.setdefault(((table.rows[row] | table.columns[column])["family"], seed), []).append(result.value)
    for (family, seed), found in values.items():
        if max(found) - min(found) > 2 * rel_gap * max(map(abs, found)) + 1e-7:
            yield f"{family}, seed {seed}: the optima range from {min(found)!r} to {max(found)!r}"


def arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiments", nargs="*", default=list(EXPERIMENTS), help=", ".join(EXPERIMENTS))
    parser.add_argument("--count", type=int, default=2, help="instances for each cell (default 2)")
    parser.add_argument("--seconds", type=float, default=10, help="the limit of each run (default 10)")
    parser.add_argument("--rel-gap", type=float, default=1e-6, help="the relative gap (default 1e-6)")
    parser.add_argument("--tiny", action="store_true", help="very small problems, to see that it runs")
    options = parser.parse_args()
    if unknown := set(options.experiments) - set(EXPERIMENTS):
        parser.error(f"no such experiment: {', '.join(sorted(unknown))}")
    if options.count < 1:
        parser.error("--count must be at least 1")
    return options


def main():
    options, warnings = arguments(), []
    tables = [table for name in options.experiments for table in EXPERIMENTS[name](options.tiny)]
    total = options.count * sum(len(table.rows) * len(table.columns) for table in tables)
    with Timer() as timer, tqdm(total=total, unit="solve") as progress:
        for table in tables:
            runs = run(table, timer, options, progress)
            progress.write(written(table, runs))
            warnings += disagreements(table, runs, options.rel_gap)
    return "\n".join(warnings) or 0


if __name__ == "__main__":
    sys.exit(main())
