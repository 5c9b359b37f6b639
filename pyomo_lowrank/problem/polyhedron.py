"""Affine forms, and the region that linear constraints describe.

A *generator* of a region is a vector (z, t) with t ≥ 0. It stands for the point z/t, or for the direction z if t = 0.
Generators form a cone, so points and directions mix by plain addition.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_lowrank.problem import matrices
from pyomo_lowrank.problem.matrices import Matrix

FEASIBLE = 1e-8
"""How far a point may lie outside a row of the scaled problem."""
NOISE = 1e-11
"""A sum this small beside its terms, which come from a subsolver, is zero."""


@dataclass(frozen=True, eq=False)
class Forms:
    """The affine functions matrix·x + offset."""

    matrix: Matrix
    offset: np.ndarray

    @classmethod
    def linear(cls, matrix: Matrix) -> Forms:
        return cls(matrix, np.zeros(matrix.shape[0]))

    @classmethod
    def none(cls, size: int) -> Forms:
        return cls.linear(np.zeros((0, size)))

    @classmethod
    def of(cls, vectors: Any) -> Forms:
        """From rows that hold the coefficients and then the offset."""
        vectors = np.atleast_2d(vectors)
        return cls(vectors[:, :-1], vectors[:, -1])

    @classmethod
    def join(cls, parts: Sequence[Forms]) -> Forms:
        return cls(matrices.stack([p.matrix for p in parts]), np.concatenate([p.offset for p in parts]))

    def __len__(self) -> int:
        return len(self.offset)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x + self.offset

    def __getitem__(self, rows: Any) -> Forms:
        """The forms at a list, mask or slice of positions."""
        rows = np.arange(len(self))[rows]
        return Forms(self.matrix[rows], self.offset[rows])

    @cached_property
    def magnitudes(self) -> Matrix:
        return abs(self.matrix)

    @cached_property
    def transposed(self) -> Matrix:
        return self.matrix.T

    def vectors(self) -> np.ndarray:
        """Dense rows of the coefficients and then the offset."""
        return np.column_stack([matrices.dense(self.matrix), self.offset])

    def scaled(self, factors: np.ndarray, columns: np.ndarray | None = None) -> Forms:
        return Forms(matrices.scaled(self.matrix, factors, columns), self.offset * factors)

    def widened(self, extra: int) -> Forms:
        return Forms(matrices.widened(self.matrix, extra), self.offset)

    def homogeneous(self) -> Forms:
        """As linear functions of a generator."""
        return Forms.linear(matrices.stack([self.matrix, self.offset[:, None]], axis=1))

    def at(self, generator: np.ndarray) -> np.ndarray:
        """Homogeneous values at a generator, with those that are only rounding made zero."""
        z, t = generator[:-1], generator[-1]
        values = self.matrix @ z + self.offset * t
        return np.where(abs(values) > NOISE * (self.magnitudes @ abs(z) + abs(self.offset) * t), values, 0.0)

    def on_box(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The range of each form where only these bounds hold."""
        up, down = (self.magnitudes + self.matrix) * 0.5, (self.matrix - self.magnitudes) * 0.5

        def least(low: np.ndarray, high: np.ndarray) -> np.ndarray:
            endless = up @ np.isinf(low) - down @ np.isinf(high) > 0
            finite = up @ np.where(np.isinf(low), 0.0, low) + down @ np.where(np.isinf(high), 0.0, high)
            return np.where(endless, -np.inf, finite)

        return self.offset + least(low, high), self.offset - least(-high, -low)


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """row_low ≤ matrix·x ≤ row_high and low ≤ x ≤ high."""

    matrix: Matrix
    row_low: np.ndarray
    row_high: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def size(self) -> int:
        return len(self.low)

    @cached_property
    def rows(self) -> Forms:
        return Forms.linear(self.matrix)

    def restricted(self, forms: Forms, low: Any, high: Any) -> Polyhedron:
        """With the further rows low ≤ forms ≤ high."""
        scale = 1 / matrices.power_of_two(matrices.row_sizes(forms.matrix))
        return replace(
            self,
            matrix=matrices.stack([self.matrix, matrices.scaled(forms.matrix, scale)]),
            row_low=np.concatenate([self.row_low, (low - forms.offset) * scale]),
            row_high=np.concatenate([self.row_high, (high - forms.offset) * scale]),
        )

    def widened(self, low: Any, high: Any) -> Polyhedron:
        """With further variables between these bounds."""
        matrix = matrices.widened(self.matrix, len(low))
        return replace(self, matrix=matrix, low=np.append(self.low, low), high=np.append(self.high, high))

    def directions(self) -> Polyhedron:
        """The recession cone."""
        sides = (self.row_low, self.row_high, self.low, self.high)
        return Polyhedron(self.matrix, *(np.where(np.isinf(side), side, 0.0) for side in sides))

    def cone(self) -> Polyhedron:
        """The generators (z, t): the Charnes–Cooper region before it is normalised. Nonzero bounds become rows."""
        bounded = np.flatnonzero(
            (np.isfinite(self.low) & (self.low != 0)) | (np.isfinite(self.high) & (self.high != 0))
        )
        matrix = matrices.stack([self.matrix, matrices.units(bounded, self.size)])
        low = np.append(self.row_low, np.where(self.low[bounded] == 0, -np.inf, self.low[bounded]))
        high = np.append(self.row_high, np.where(self.high[bounded] == 0, np.inf, self.high[bounded]))
        above, below = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high) & (low != high))
        rows = Forms(matrix[np.append(above, below)], -np.append(low[above], high[below])).homogeneous()
        signs = Polyhedron(
            np.zeros((0, self.size + 1)),
            np.zeros(0),
            np.zeros(0),
            np.append(np.where(self.low >= 0, 0.0, -np.inf), 0.0),
            np.append(np.where(self.high <= 0, 0.0, np.inf), np.inf),
        )
        row_low = np.append(np.zeros(len(above)), np.full(len(below), -np.inf))
        row_high = np.append(np.where(low[above] == high[above], 0.0, np.inf), np.zeros(len(below)))
        return signs.restricted(rows, row_low, row_high)

    def settle(self, x: np.ndarray) -> np.ndarray:
        """The point inside the variables' bounds, and on those that it misses only by rounding."""
        noise = 1e-13 * (1 + abs(x))
        x = np.where(x - self.low <= noise, self.low, x * (abs(x) > noise))
        return np.where(self.high - x <= noise, self.high, x)

    def sharpened(self, x: np.ndarray, zeros: Forms) -> np.ndarray:
        """The point put exactly on the bounds, rows and `zeros` that it is within the tolerance of, if it can be.

        At a pole, a limit depends on which forms vanish, so no trace of a subsolver's error may be left in them.
        """
        near = FEASIBLE * (1 + abs(x).max())
        moved = np.where(x - self.low <= near, self.low, np.where(self.high - x <= near, self.high, x))
        values = self.matrix @ x
        sides = np.where(values - self.row_low < self.row_high - values, self.row_low, self.row_high)
        held = Forms.join([Forms(self.matrix, -sides), zeros])
        held = held[abs(held(x)) <= near * matrices.row_sizes(held.matrix)]
        free = np.flatnonzero((moved > self.low) & (moved < self.high))
        if held.at(point(moved)).any() and len(held) * len(free) < 1e6:
            moved[free] -= np.linalg.lstsq(matrices.dense(held.matrix[:, free]), held(moved), rcond=1e-12)[0]
            moved = self.settle(moved)
        return x if held.at(point(moved)).any() else moved

    def contains(self, x: np.ndarray) -> bool:
        """Whether a point within the variables' bounds satisfies the rows."""
        values = self.matrix @ x
        excess = np.maximum(self.row_low - values, values - self.row_high)
        if excess.max(initial=0.0) <= FEASIBLE:
            return True
        return bool((excess <= FEASIBLE + np.minimum(1e-13 * (self.rows.magnitudes @ abs(x)), 1e-3)).all())

    def room(self, x: np.ndarray, move: np.ndarray) -> float:
        """How many times the move fits into the region from a point of it."""
        values, rates = np.append(x, self.matrix @ x), np.append(move, self.matrix @ move)
        sides = np.where(rates > 0, np.append(self.high, self.row_high), np.append(self.low, self.row_low))
        moving = abs(rates) > 1e-10 * abs(move).max()
        return max(float(((sides - values) / rates)[moving].min(initial=np.inf)), 0.0)

    def recedes(self, direction: np.ndarray) -> bool:
        """Whether the region goes on for ever in this direction."""
        values = np.append(self.rows.at(np.append(direction, 0.0)), direction)
        low, high = np.append(self.row_low, self.low), np.append(self.row_high, self.high)
        return bool(direction.any()) and not (np.isfinite(low[values < 0]).any() or np.isfinite(high[values > 0]).any())


def point(x: np.ndarray) -> np.ndarray:
    """The generator of a point."""
    return np.append(x, 1.0)


def ray(direction: np.ndarray) -> np.ndarray:
    """The generator of a direction, of length one and free of rounding noise."""
    direction = direction / max(abs(direction).max(initial=0.0), 1e-300)
    return np.append(np.where(abs(direction) > 1e-13, direction, 0.0), 0.0)
