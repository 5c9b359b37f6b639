"""Ratios by Dinkelbach's method ("On nonlinear fractional programming"): N/D ≥ λ everywhere if N − λD ≥ 0 is.

It serves a ratio over integers, a convex quadratic over an affine form, and the largest of several ratios, there with
the weights of Crouzeix, Ferland and Schaible ("An algorithm for generalized fractional programs").
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_lowrank.methods import paths
from pyomo_lowrank.methods.convex import offer_solution
from pyomo_lowrank.methods.ranges import Undecided
from pyomo_lowrank.methods.search import Search
from pyomo_lowrank.problem import matrices
from pyomo_lowrank.problem.polyhedron import Forms
from pyomo_lowrank.problem.structures import LargestRatio
from pyomo_lowrank.subsolvers.program import Cuts, Program, Solution, Status

STEPS = 60


class Excess:
    """The least value of max (N − λD)/weight."""

    def __init__(self, search: Search, structure: LargestRatio) -> None:
        self.tops, self.bottoms = (Forms.of(parts) for parts in zip(*structure.ratios, strict=True))
        region, count, curved = search.problem.region, len(self.tops), structure.curved
        self.sizes = abs(self.bottoms.vectors()).max(axis=1)
        program = Program(region, Forms.none(region.size), integers=search.problem.integers)
        if curved:
            program = replace(program, hessian=curved.hessian, squares=curved.squares)
        if count > 1:
            largest = Forms.linear(matrices.units([region.size], region.size + 1))
            forms = Forms.join([self.tops.widened(1), self.bottoms.widened(1), largest])
            pattern = np.column_stack([np.arange(count), count + np.arange(count), np.full(count, 2 * count)])
            program = replace(program, region=region.widened([-np.inf], [np.inf]), forms=forms, pattern=pattern)
        self.subproblem = search.subsolvers.load(program)

    def solve(self, value: float, weights: np.ndarray, gap: float) -> Solution:
        count = len(self.tops)
        if count == 1:
            vector = (self.tops.vectors() - value * self.bottoms.vectors())[0] / weights[0]
            found = self.subproblem.solve(vector[:-1] * weights[0], gap=gap * weights[0])
            return replace(found, bound=found.bound / weights[0] + vector[-1])
        unit = abs(value) or 1.0
        rows = np.column_stack([np.ones(count), np.full(count, -value), -unit * weights])
        cost = np.append(np.zeros(self.tops.matrix.shape[1]), unit)
        found = self.subproblem.solve(cost, cuts=Cuts(rows, np.full(count, -np.inf), np.zeros(count)), gap=gap)
        return replace(found, x=found.x[:-1], direction=found.direction[:-1])


def solve(search: Search, structure: LargestRatio) -> float:
    excess, offset = Excess(search, structure), structure.offset
    lowest = np.array([search.ranges.least(ratio.bottom) for ratio in structure.ratios])
    x = _start(search, structure)
    value = search.problem.value(x)
    for _ in range(STEPS):
        weights = np.where((own := excess.bottoms(x)) > 0, own, 1.0)
        found = excess.solve(value - offset, weights, 0.1 * search.tolerance_at(value, x) * (lowest / weights).min())
        noise = 1e-4 * search.tolerance * bool(search.problem.poles)
        if noise and found.bound >= -noise and (weights > 100 * excess.sizes).any():
            # Beside a pole no shortfall but zero is a proof, and the weights of a far point would make any look so.
            found = excess.solve(value - offset, weights := excess.sizes, 0.0)
        if found.status is Status.INFEASIBLE:
            return math.inf
        if not offer_solution(search, found):
            break
        shortfall = found.bound if found.bound < -noise else 0.0
        search.raise_floor(value + (shortfall * (weights / lowest).max() if shortfall else 0.0))
        if search.floor >= search.goal(search.best):
            if search.limit:  # a point may attain it
                offer_solution(search, excess.solve(search.best - offset, weights, 0.0))
            return search.floor
        if search.best == math.inf or value == search.goal(search.best):
            break
        value, x = search.goal(search.best), x if search.x is None else search.x
    raise Undecided("Dinkelbach's method stalled")


def _start(search: Search, structure: LargestRatio) -> np.ndarray:
    """A point of the region; with integers the optimum without them, whose value is the best first guess."""
    x = paths.inside(search)[:-1]
    if not len(search.problem.integers):
        search.offer(x)
        return x
    relaxed = Search(
        replace(search.problem, integers=np.zeros(0, dtype=int), floor=-math.inf), search.ranges, search.settings
    )
    relaxed.attempt(lambda: solve(relaxed, structure))
    search.raise_floor(relaxed.bound)
    return x if relaxed.x is None else relaxed.x
