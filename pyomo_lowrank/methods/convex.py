"""Objectives that one convex subproblem settles: linear ones, with integers too, convex quadratics, Sharpe ratios."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_lowrank.methods import paths
from pyomo_lowrank.methods.ranges import Undecided, needed
from pyomo_lowrank.methods.search import Search
from pyomo_lowrank.problem.polyhedron import Forms, point
from pyomo_lowrank.problem.structures import ConvexProgram, Ratio, Sharpe
from pyomo_lowrank.subsolvers.program import Program, Solution, Status


def solve(search: Search, structure: ConvexProgram) -> float:
    base, problem = structure.base, search.problem
    program = Program(problem.region, Forms.none(problem.region.size), hessian=base.hessian, squares=base.squares)
    found = needed(search.subsolvers.load(replace(program, exact=program.is_linear)).solve(base.linear))
    if len(problem.integers) and found.status is not Status.INFEASIBLE:
        search.raise_floor(found.bound + base.constant)
        gap = max(search.settings.rel_gap * abs(search.floor) / 4, (search.settings.abs_gap or 0.0) / 2)
        integer = search.subsolvers.load(replace(program, integers=problem.integers))
        found = integer.solve(base.linear, gap=gap if found.optimal else 0.0)
        if offer_solution(search, found) and found.value - found.bound > search.tolerance and found.optimal:
            found = integer.solve(base.linear, gap=search.tolerance / 2)
    offer_solution(search, found)
    return found.bound + base.constant


def offer_solution(search: Search, found: Solution) -> bool:
    """Offer a subproblem's point, and its ray if it has one. Returns whether there was a point."""
    if found.status is Status.UNBOUNDED:
        if paths.leave_along(search, found.x, found.direction) == math.inf and search.problem.poles:
            paths.leave_along(search, paths.inside(search)[:-1], found.direction)
    elif len(found.x):
        paths.visit(search, point(found.x))
    return bool(len(found.x))


def sharpe(search: Search, structure: Sharpe) -> float:
    """The ratio is constant along a generator, so fix a positive gain and minimise the risk."""
    forms = Forms.of([structure.gain, Ratio.affine(structure.gain).bottom]).homogeneous()
    risk, size = structure.risk, float(abs(structure.gain).max())
    program = Program(search.problem.region.cone(), forms, hessian=risk.hessian, squares=risk.squares)
    cone = search.subsolvers.load(program)
    found = needed(cone.solve(risk.linear, np.array([size, 0.0]), np.array([size, np.inf])))
    if not found.optimal:
        raise Undecided("the numerator is nowhere positive, so the ratio has no convex reformulation")
    least = 1e-6 * abs(found.x).max()
    if found.x[-1] < least:  # a direction, though a point may be as good
        paths.leave_along(search, paths.inside(search)[:-1], found.x[:-1])
        if (other := cone.solve(risk.linear, np.array([size, 1e5 * least]), np.array([size, np.inf]))).optimal:
            paths.visit(search, other.x)
    if found.x[-1] > 1e-6 * least:
        paths.visit(search, found.x)
    return float(structure.offset + structure.weight * (size / np.sqrt(max(found.bound, 0.0))) ** structure.power)
