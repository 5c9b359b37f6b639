"""Timed solves, one at a time in a worker process, so that a solver that hangs or crashes costs only its own run."""

import gc
import math
import multiprocessing
import os
import time
from functools import lru_cache
from typing import NamedTuple

import pyomo.environ as pyo

import pyomo_lowrank  # noqa: F401  (registers the solver)

GRACE = 30
"""Seconds beyond its limit for a run to start up and build its model."""


class Run(NamedTuple):
    """`outcome` is "optimal", "limit", or what went wrong."""

    outcome: str
    seconds: float = math.inf
    value: float = math.nan
    nodes: int = 0
    subproblems: int = 0


def median_run(runs):
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


class Timer:
    def __init__(self):
        self.pool = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        if self.pool:
            self.pool.terminate()
            self.pool = None

    def run(self, family, seed, formulation, solver, limit, options=None, repeats=1):
        self.pool = self.pool or multiprocessing.get_context("spawn").Pool(1, _prepare_worker)
        job = self.pool.apply_async(_repeated, (family, seed, formulation, solver, limit, options or {}, repeats))
        try:
            return job.get(2 * limit + GRACE)
        except multiprocessing.TimeoutError:
            self.stop()
            return Run("hung or crashed")


def _prepare_worker():
    """Keep licence banners out of the tables, and the imported modules out of each garbage collection."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    gc.freeze()


@lru_cache(maxsize=8)
def _model(family, seed, formulation):
    """Nothing is ever loaded into it, so no run starts from another's solution."""
    return formulation(_problem(family, seed))


@lru_cache(maxsize=1)
def _problem(family, seed):
    return family(seed)


def _repeated(family, seed, formulation, solver, limit, options, repeats):
    """Only a quick run is repeated."""
    model = _model(family, seed, formulation)
    _warm_up(solver, () if solver == "ols" else tuple(options.items()))
    runs = [_timed(model, solver, limit, options)]
    if runs[0].outcome == "optimal" and runs[0].seconds < 1:
        runs += [_timed(model, solver, limit, options) for _ in range(repeats - 1)]
    return median_run(runs)


@lru_cache
def _warm_up(solver, options):
    """Keep the solver's imports and its licence check out of the times."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.objective = pyo.Objective(expr=m.x)
    _timed(m, solver, 5, dict(options))


def _timed(model, solver, limit, options):
    """The whole `solve` call, with the time that it takes to hand the model over."""
    optimiser = pyo.SolverFactory(solver)
    gc.collect()
    start = time.perf_counter()
    try:
        results = optimiser.solve(model, timelimit=limit, options=options, load_solutions=False)
    except Exception as error:
        return Run("licence" if "licen" in str(error).lower() else f"{type(error).__name__}: {error}"[:60])
    seconds, condition = time.perf_counter() - start, results.solver.termination_condition
    if condition != pyo.TerminationCondition.optimal:
        return Run("limit" if condition == pyo.TerminationCondition.maxTimeLimit else str(condition))
    value = results.problem.upper_bound if model.objective.is_minimizing() else results.problem.lower_bound
    counts = (results.solver.nodes, results.solver.subproblems) if solver == "ols" else ()
    return Run("optimal", seconds, value, *counts)
