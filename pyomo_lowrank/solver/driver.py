"""One call of `solve`: read the model, run the methods, and report."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import numpy as np
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.core.staleflag import StaleFlagManager

from pyomo_lowrank.methods.search import Outcome, Settings
from pyomo_lowrank.reading.model import Reading, read
from pyomo_lowrank.solver.dispatch import Dispatcher, described
from pyomo_lowrank.solver.log import Log, summary
from pyomo_lowrank.solver.results import OlsResults
from pyomo_lowrank.solver.solution import Loader, NoSolution, direction_of
from pyomo_lowrank.solver.values import valued
from pyomo_lowrank.subsolvers.budget import Budget
from pyomo_lowrank.subsolvers.routes import Subsolvers

EMPTY = "the model uses no variables"
CONDITIONS = {
    "optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "infeasible": TerminationCondition.provenInfeasible,
    "unbounded": TerminationCondition.unbounded,
    "not_attained": TerminationCondition.objectiveLimit,
    "time limit": TerminationCondition.maxTimeLimit,
    "node limit": TerminationCondition.iterationLimit,
    "interrupt": TerminationCondition.interrupted,
}


def prepare(config: Any, start: float | None = None) -> tuple[Subsolvers, Settings]:
    """What a run needs from the options. `start` is when the clock started, if not now."""
    seconds, nodes = (math.inf if limit is None else limit for limit in (config.time_limit, config.node_limit))
    subsolver = getattr(config.subsolver, "solver", config.subsolver)
    subsolvers = Subsolvers(Budget(seconds, nodes, start or time.perf_counter()), subsolver, config.subsolver_options)
    chosen = {field.name: config[field.name] for field in fields(Settings)}
    return subsolvers, Settings(**{name: value for name, value in chosen.items() if value is not None})


def solve(model: Any, config: Any, start: float) -> Results:
    subsolvers, settings = prepare(config, start)
    budget, reading = subsolvers.budget, read(model, centred=True)
    StaleFlagManager.mark_all_as_stale()
    log, dispatcher = Log(config.tee, reading, budget), Dispatcher(reading, subsolvers, settings, config.method)
    dispatcher.announce = lambda plan: log.plan(described(plan.structure, reading), plan.method)
    if config.tee:
        budget.report = lambda: log.row(dispatcher.outcome())
    with np.errstate(all="ignore"), _graceful_interrupt(budget):
        outcome = dispatcher.solve() if reading.has_variables else Outcome("unproved", -math.inf, reason=EMPTY)
        values = _values(reading, dispatcher, outcome)
    log.close(outcome)
    results = OlsResults()
    if outcome.x is None or values is None:
        results.solution_loader = NoSolution(model, summary(outcome, reading.sign))
    else:
        results.solution_loader = Loader(model, reading, outcome.x, values)
        results.solution_status = SolutionStatus.optimal if outcome.verdict == "optimal" else SolutionStatus.feasible
    _fill(results, outcome, reading, budget)
    results.solver_log = "\n".join(log.lines) + "\n"
    return results


def _values(reading: Reading, dispatcher: Dispatcher, outcome: Outcome) -> list[float] | None:
    """The variables' values. Where that takes a neighbouring point, the outcome follows it."""
    if outcome.x is None:
        return None
    if (found := valued(reading, dispatcher.searches, outcome.x, outcome.value)) is None:
        outcome.verdict, outcome.reason = "unproved", "Pyomo cannot evaluate the model at the best point"
        return None
    tolerance = max(search.tolerance for search in dispatcher.searches)
    if outcome.verdict == "optimal" and found.objective > outcome.value + tolerance:
        outcome.verdict, outcome.reason = "unproved", "the optimum is too near the edge of a root's domain"
    outcome.x, outcome.value, outcome.bound = found.x, found.objective, min(outcome.bound, found.objective)
    return found.values


def _fill(results: Results, outcome: Outcome, reading: Reading, budget: Budget) -> None:
    key = outcome.reason if outcome.verdict == "unproved" else outcome.verdict
    results.termination_condition = CONDITIONS.get(key, TerminationCondition.unknown)
    if reading.objective is not None:
        if results.solution_status is not SolutionStatus.noSolution:
            results.incumbent_objective = reading.sign * outcome.value + 0.0
        results.objective_bound = reading.sign * outcome.bound + 0.0
    extra = results.extra_info
    extra.outcome, extra.structure, extra.method = outcome.verdict, outcome.structure, outcome.method
    extra.subproblems, extra.nodes, extra.message = budget.subproblems, budget.nodes, summary(outcome, reading.sign)
    extra.direction = None if outcome.direction is None else direction_of(reading, outcome.direction)
    extra.variables, extra.constraints = len(reading.variables), reading.constraint_count


@contextmanager
def _graceful_interrupt(budget: Budget) -> Iterator[None]:
    """The first Ctrl-C stops the search at its next check, which reaches into HiGHS's integer solver too."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return

    def note(*_: object) -> None:
        budget.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
