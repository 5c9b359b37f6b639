"""Best-first branch and bound, for every relaxation.

A cell is a box on the relaxation's branching forms, so its size does not depend on the model's.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_lowrank.methods.ranges import Undecided
from pyomo_lowrank.methods.search import Search

Branch = tuple[Any, float, float]
"""Some of the forms, with the further bounds that one child gives them."""


class Cell(NamedTuple):
    bound: float
    low: np.ndarray
    high: np.ndarray
    branches: tuple[Branch, ...] = ()
    """How to split it; nothing if it cannot be."""

    def children(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for forms, least, most in self.branches:
            low, high = self.low.copy(), self.high.copy()
            low[forms], high[forms] = np.maximum(low[forms], least), np.minimum(high[forms], most)
            if not (low > high).any():
                yield low, high


class Relaxation(Protocol):
    def root(self) -> tuple[np.ndarray, np.ndarray]: ...

    def bound(self, low: np.ndarray, high: np.ndarray) -> Cell:
        """Bound the box, and offer the search what turns up. The cell may leave out what cannot beat the best value."""


def explore(search: Search, relaxation: Relaxation) -> float:
    queue = Queue(search, Cell(search.floor, *relaxation.root(), (([], 0.0, 0.0),)))
    search.running_bound = queue.bound
    while cell := queue.next():
        for low, high in cell.children():
            search.budget.count_node()
            child = relaxation.bound(low, high)
            queue.add(child if child.bound >= cell.bound else child._replace(bound=cell.bound))
    return queue.bound()


class Queue:
    """The open cells: the newest first until there is a point to prune with, and then the one with the least bound."""

    def __init__(self, search: Search, root: Cell) -> None:
        self.search, self.serial = search, count()
        self.cells: list[tuple[float, int, Cell]] = [(root.bound, 0, root)]
        self.current: Cell | None = None
        self.closed, self.is_heap = math.inf, False

    def bound(self) -> float:
        least = min((bound for bound, _, _ in (self.cells[:1] if self.is_heap else self.cells)), default=math.inf)
        return min(
            least, self.closed, self.search.goal(self.search.best), self.current.bound if self.current else least
        )

    def add(self, cell: Cell) -> None:
        if cell.bound >= self.search.goal(self.search.best) or not cell.branches:
            self.closed = min(self.closed, cell.bound)
            if cell.bound == -math.inf:
                raise Undecided("the objective could not be bounded where its forms have no finite range")
        elif self.is_heap:
            heapq.heappush(self.cells, (cell.bound, -next(self.serial), cell))
        else:
            self.cells.append((cell.bound, -next(self.serial), cell))

    def next(self) -> Cell | None:
        if not self.is_heap and (self.search.best < math.inf or next(self.serial) > 1000):
            heapq.heapify(self.cells)
            self.is_heap = True
        if not self.cells or (self.is_heap and self.cells[0][0] >= self.search.goal(self.search.best)):
            self.current = None
        else:
            self.current = self.cells[0 if self.is_heap else -1][2]
            heapq.heappop(self.cells) if self.is_heap else self.cells.pop()
        return self.current


def halves(form: int, place: float) -> tuple[Branch, ...]:
    return (form, -math.inf, place), (form, place, math.inf)
