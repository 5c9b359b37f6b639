"""The choice of method, and running it on each piece of a problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, get_args

from pyomo_lowrank.methods import convex, dinkelbach, local, loose, sweep, ties
from pyomo_lowrank.methods.level import partition, rank_one, rank_two, tails
from pyomo_lowrank.methods.ranges import Empty, Ranges, Undecided
from pyomo_lowrank.methods.search import Outcome, Search, Settings
from pyomo_lowrank.methods.tree import choice
from pyomo_lowrank.problem import structures as kinds
from pyomo_lowrank.problem.directions import LARGEST_BLOCK, TooCoupled
from pyomo_lowrank.problem.problem import Problem
from pyomo_lowrank.problem.recognise import largest_ratio, structures
from pyomo_lowrank.reading import domains
from pyomo_lowrank.reading.model import Reading
from pyomo_lowrank.reading.refusals import GENERAL_SOLVER, refusal
from pyomo_lowrank.solver.log import counted
from pyomo_lowrank.subsolvers.budget import Cause, Stop
from pyomo_lowrank.subsolvers.routes import Subsolvers

MOST_DIRECTIONS = 200
"""The tree's work grows exponentially with the nonconvex directions; it solves some 10 dense ones or 50 separable."""

Method = Callable[[Search, Any], float]
SHORT_CUTS: dict[type, tuple[str, Method]] = {
    kinds.ConvexProgram: ("direct", convex.solve),
    kinds.RankOne: ("level", rank_one.level),
}
"""What every method but the tree does with these structures."""
METHODS: dict[str, dict[type, Method]] = {
    "level": {kinds.RankTwo: rank_two.level, kinds.RankThree: tails.level},
    "partition": {kinds.RankTwo: partition.solve},
    "sweep": {kinds.RankTwo: sweep.solve_rank_two, kinds.RankThree: sweep.solve_rank_three},
}
REFORMULATIONS: dict[type, tuple[str, Method]] = {
    kinds.LargestRatio: ("dinkelbach", dinkelbach.solve),
    kinds.Sharpe: ("direct", convex.sharpe),
}


class Plan(NamedTuple):
    structure: kinds.Structure
    method: str
    run: Callable[[Search], float]


class Dispatcher:
    def __init__(self, reading: Reading, subsolvers: Subsolvers, settings: Settings, method: str) -> None:
        self.reading, self.subsolvers, self.settings, self.method = reading, subsolvers, settings, method
        self.announce: Callable[[Plan], None] = lambda plan: None
        self.searches: list[Search] = []
        self.plan: Plan | None = None
        self.reason = ""

    def solve(self) -> Outcome:
        """A limit or Ctrl-C ends it early, with what has been found."""
        try:
            for problem, ranges in self._pieces():
                self.searches.append(Search(problem, ranges, self.settings))
            for search in self.searches:
                self._run_restricted(search)
                if search.best == -math.inf:
                    break
        except Stop as stop:
            self.reason = stop.cause
        except KeyboardInterrupt:
            self.reason = "interrupt"
        except Undecided as error:
            self.reason = str(error)
        except TooCoupled:
            cause = f"has a quadratic part that is not convex and couples more than {LARGEST_BLOCK} variables"
            raise refusal(
                self.reading.objective, cause, f"Write it as products of forms. Or: {GENERAL_SOLVER}"
            ) from None
        return self.outcome()

    def _pieces(self) -> list[tuple[Problem, Ranges]]:
        return domains.pieces(self.reading.problem, self.reading.pending, self.subsolvers, self._least)

    def _least(self, problem: Problem) -> tuple[float, float]:
        search = Search(problem, Ranges(problem.region, self.subsolvers), Settings())
        self._run_restricted(search, quietly=True)
        return search.bound, search.best

    def outcome(self) -> Outcome:
        outcomes = [search.outcome() for search in self.searches]
        if not outcomes:
            outcomes = [Outcome("unproved", -math.inf) if self.reason else Outcome("infeasible", math.inf)]
        best = min(
            outcomes,
            key=lambda o: (o.bound if o.verdict in ("not_attained", "unbounded") else o.value, o.verdict != "optimal"),
        )
        ties = [o for o in outcomes if o.verdict == "optimal" and o.value <= best.bound + 1e-11 * abs(best.bound)]
        best = ties[0] if ties else best
        if best.verdict != "unbounded" and any(o.verdict == "unproved" and o.bound < best.bound for o in outcomes):
            best.verdict = "unproved"
        best.bound = min(outcome.bound for outcome in outcomes)
        if best.verdict == "not_attained" and self.reason in get_args(Cause):  # a point may yet tie with it
            best.verdict = "unproved"
        if best.verdict == "unproved":
            best.reason = self.reason or "rounding errors kept the gap from closing"
        if self.plan:
            best.structure, best.method = described(self.plan.structure, self.reading), self.plan.method
        return best

    def _run_restricted(self, search: Search, quietly: bool = False) -> None:
        """Restrictions and far bounds seldom bind, so try without them first."""
        if search.problem.restrictions:
            free = Search(replace(search.problem, restrictions=()), search.ranges, search.settings)
            with _relaxing(search, free):
                self._run_restricted(free, quietly)
        elif wider := loose.without_far_bounds(search):
            with _relaxing(search, wider), search.budget.at_most(loose.MOST_NODES):
                self._run(wider, quietly)
        if search.outcome().verdict == "unproved":
            self._run(search, quietly)

    def _run(self, search: Search, quietly: bool = True) -> None:
        """Try the plans in turn until one gives a proof."""
        try:
            for plan in self._plans(search.problem, "auto" if quietly else self.method):
                if not quietly:
                    self.plan = plan
                    self.announce(plan)
                reason = search.attempt(partial(plan.run, search))
                if search.x is not None and plan.method != "direct" and search.best > -math.inf:
                    local.finish(search)
                ties.seek(search, plan.run)
                if search.outcome().verdict != "unproved":
                    return
                self.reason = self.reason if quietly else self.reason or reason
        except Empty:
            if search.best < math.inf:
                raise Undecided("a subproblem called a region empty that is not") from None
            search.raise_floor(math.inf)

    def _plans(self, problem: Problem, method: str) -> Iterator[Plan]:
        found = structures(problem)
        first = next(found)
        tree = Plan(first, "branch_and_bound", partial(self._tree, first))
        if method == "branch_and_bound" or problem.restrictions:
            plans = iter([tree])
        elif problem.is_discrete:
            plans = chain(_integer_plans(problem, first), [tree]) if method == "auto" else iter([])
        else:
            plans = chain(_continuous_plans(first, found, method), [tree] * (method == "auto"))
        if (plan := next(plans, None)) is None:
            cause = f"is of a kind ({described(first, self.reading)}) that method='{method}' does not solve"
            raise refusal(self.reading.objective, cause, "Leave out the option 'method'.")
        return chain([plan], plans)

    def _tree(self, structure: kinds.Structure, search: Search) -> float:
        if isinstance(structure, kinds.Multiplicative) and structure.directions > MOST_DIRECTIONS:
            cause = f"has {structure.directions} nonconvex directions, and the tree takes at most {MOST_DIRECTIONS}"
            raise refusal(self.reading.objective, f"{cause}, as its work grows exponentially with their number")
        return choice.solve(search, self._run)


@contextmanager
def _relaxing(search: Search, relaxed: Search) -> Iterator[None]:
    """However the block ends, the search gets the relaxation's bound, and its point if that is feasible."""
    search.running_bound = lambda: relaxed.bound
    try:
        yield
    finally:
        search.running_bound = lambda: -math.inf
        search.raise_floor(relaxed.bound)
        if relaxed.x is not None:
            search.offer(relaxed.x)


def _continuous_plans(first: kinds.Structure, rest: Iterator[kinds.Structure], method: str) -> Iterator[Plan]:
    name = "level" if method == "auto" else method
    known = {kind: (name, run) for kind, run in METHODS[name].items()} | SHORT_CUTS
    known |= REFORMULATIONS if method == "auto" else {}
    for structure in chain([first], rest):
        if name == "sweep" and not sweep.takes(structure):
            return  # any later reading is of forms that merely span the ratios
        if type(structure) in known:
            label, run = known[type(structure)]
            yield Plan(structure, label, _on(run, structure))


def _on(method: Method, structure: kinds.Structure) -> Callable[[Search], float]:
    return lambda search: method(search, structure)


def _integer_plans(problem: Problem, first: kinds.Structure) -> Iterator[Plan]:
    """What a solver of integer linear programs can settle."""
    if problem.exclusive:
        return
    if isinstance(first, kinds.ConvexProgram) and first.base.is_affine:
        yield Plan(first, "direct", _on(convex.solve, first))
    elif not problem.outer.is_constant and (ratios := largest_ratio(problem)) and not ratios.curved:
        yield Plan(ratios, "dinkelbach", _on(dinkelbach.solve, ratios))


def described(structure: kinds.Structure, reading: Reading) -> str:
    problem = reading.problem
    counts = {
        "integer variable": len(problem.integers),
        "complementarity condition": len(problem.exclusive),
        "substituted variable": len(reading.definitions),
        "ratio constraint": sum(not row.is_bound for _, row in reading.pending.nonlinear),
    }
    return ", ".join([str(structure), *(counted(n, name) for name, n in counts.items() if n)])
