"""The ranges of affine forms on a region, each found once."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_lowrank.problem.polyhedron import Forms, Polyhedron, point
from pyomo_lowrank.subsolvers.program import Program, Solution, Status, Subproblem
from pyomo_lowrank.subsolvers.routes import Subsolvers


class Empty(Exception):
    """The region is proved empty."""


class Undecided(Exception):
    """A method cannot go on. The message says why, in a user's words."""


def needed(solution: Solution) -> Solution:
    """A subproblem that the method cannot do without."""
    if solution.status is Status.FAILED:
        raise Undecided("a subproblem failed on every subsolver")
    return solution


class Ranges:
    def __init__(self, region: Polyhedron, subsolvers: Subsolvers) -> None:
        self.region, self.subsolvers = region, subsolvers
        self.points: list[np.ndarray] = []
        """The points met so far."""
        self.rays: list[np.ndarray] = []
        self._known: dict[bytes, Solution] = {}
        if (region.low > region.high).any() or (region.row_low > region.row_high + 1e-9).any():
            raise Empty

    @cached_property
    def subproblem(self) -> Subproblem:
        return self.subsolvers.load(Program(self.region, Forms.none(self.region.size)))

    def lowest(self, cost: np.ndarray) -> Solution:
        """Where cost·x is least: optimal, with the value for that cost, or unbounded."""
        key = (cost + 0.0).tobytes()
        if key not in self._known:
            solution = needed(self.subproblem.solve(cost))
            if solution.status is Status.INFEASIBLE:
                raise Empty
            solution.x = self.region.settle(solution.x)
            self._known[key] = solution
            self.rays += [] if solution.optimal else [solution.direction]
            self.points.append(solution.x if solution.optimal else solution.x + solution.direction)
        return self._known[key]

    def least(self, vector: np.ndarray) -> float:
        """The infimum of an affine form."""
        solution = self.lowest(vector[:-1])
        return float(Forms.of(vector).at(point(solution.x))[0]) if solution.optimal else -np.inf

    def loose(self, forms: Forms) -> tuple[np.ndarray, np.ndarray]:
        """Ranges from the variables' bounds alone, which cost no subproblem."""
        return forms.on_box(self.region.low, self.region.high)

    def tight(self, forms: Forms) -> tuple[np.ndarray, np.ndarray]:
        vectors = (forms[[index]].vectors()[0] for index in range(len(forms)))
        ends = np.array([(self.least(vector), -self.least(-vector)) for vector in vectors]).reshape(-1, 2)
        return ends.min(axis=1), ends.max(axis=1)

    def inside(self) -> np.ndarray:
        """The mean of the points met: a form that is positive at any of them is positive here."""
        if not self.points:
            self.lowest(np.zeros(self.region.size))
        return np.mean(self.points, axis=0)
