"""The tree's relaxation for integers or complementarity on an open region or at poles: drop only those conditions.

Each cell is then a continuous problem, which gets the full treatment of limits from its own method.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_lowrank.methods import paths
from pyomo_lowrank.methods.ranges import Empty, Ranges
from pyomo_lowrank.methods.search import Search
from pyomo_lowrank.methods.tree.discrete import Discrete
from pyomo_lowrank.methods.tree.loop import Cell, Relaxation
from pyomo_lowrank.problem.polyhedron import Forms
from pyomo_lowrank.subsolvers.program import Program, Status

MOST_OPEN = 200
"""Integer variables can be branched on for ever: give up after so many cells without a bound."""
MOST_NODES = 100
"""For the continuous problem of a cell that can still be split, which may be far harder than its parts."""


class Nested(Relaxation):
    def __init__(self, search: Search, run: Callable[[Search], object]) -> None:
        self.search, self.run, self.discrete = search, run, Discrete(search.problem, 0)
        self.open = 0

    def root(self) -> tuple[np.ndarray, np.ndarray]:
        """Endless integer variables can be branched on for ever without meeting a point, so find one first."""
        search, problem = self.search, self.search.problem
        if len(problem.integers):
            program = Program(problem.region, Forms.none(problem.region.size), integers=problem.integers)
            found = search.subsolvers.load(program).solve(np.zeros(problem.region.size))
            if found.status is Status.INFEASIBLE:
                raise Empty
            if len(found.x):
                search.offer(found.x)
        return self.discrete.low, self.discrete.high

    def bound(self, boxes: list[Cell]) -> list[Cell]:
        return [self._bound(box.low, box.high) for box in boxes]

    def _bound(self, low: np.ndarray, high: np.ndarray) -> Cell:
        search, discrete = self.search, self.discrete
        if (inner := self._solved(low, high)) is None:
            return Cell(math.inf, low, high)
        outcome = inner.outcome()
        if inner.limit and not discrete.unsettled(low, high):
            search.offer_limit(inner.limit)
        elif inner.limit:
            paths.approach(search, inner.limit.generators[:3])
            if search.x is not None and inner.limit.direction is not None:
                rays = [g[:-1] / abs(g).max() for g in inner.limit.generators if not g[-1] and g.any()]
                for direction in (inner.limit.direction, np.sum(rays, axis=0)):
                    paths.leave_along(search, search.x, direction)
        y = None if inner.x is None else discrete.forms(inner.x)
        self.open += outcome.bound == -math.inf and bool(len(search.problem.integers))
        if self.open > MOST_OPEN:
            return Cell(outcome.bound, low, high)
        return Cell(
            outcome.bound, low, high, (y is not None and discrete.violated(y)) or discrete.unsettled(low, high, y)
        )

    def _solved(self, low: np.ndarray, high: np.ndarray) -> Search | None:
        problem, held = self.search.problem, np.isfinite(low) | np.isfinite(high)
        region = problem.region.restricted(self.discrete.forms[held], low[held], high[held])
        settings = replace(self.search.settings, rel_gap=self.search.settings.rel_gap / 4)
        try:
            ranges = Ranges(region, self.search.subsolvers)
            inner = Search(
                replace(problem, region=region, integers=np.zeros(0, dtype=int), exclusive=()), ranges, settings
            )
            anchor = paths.inside(inner)
            if any(vector @ anchor <= 1e-12 * (abs(vector) @ abs(anchor)) for vector in paths.pole_forms(inner)):
                return None  # the objective is defined nowhere in this cell
            self._run_briefly(inner, MOST_NODES if self.discrete.unsettled(low, high) else math.inf)
        except Empty:
            return None
        return inner

    def _run_briefly(self, inner: Search, nodes: float) -> None:
        try:
            with inner.budget.at_most(nodes):
                self.run(inner)
        finally:
            if inner.x is not None:
                self._round(inner.x)

    def _round(self, x: np.ndarray) -> None:
        self.search.offer(x)
        integers = self.search.problem.integers
        for rounding in (np.floor, np.ceil)[: 2 * bool(len(integers))]:
            self.search.offer(np.where(np.isin(np.arange(len(x)), integers), rounding(x), x))
