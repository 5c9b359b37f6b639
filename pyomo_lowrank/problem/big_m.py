"""Big M: the coefficient of an integer variable that dwarfs the rest of its row, as in x ≤ M·b.

The tolerance on such a row must not grow with M, and M says nothing about the size of x.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lowrank.problem import matrices
from pyomo_lowrank.problem.polyhedron import Forms, Polyhedron

BIG = 100.0


def is_big(rows: np.ndarray, columns: np.ndarray, sizes: np.ndarray, integers: np.ndarray) -> np.ndarray:
    """Which of these entries of a matrix are a big M."""
    if not len(integers):
        return np.zeros(len(rows), dtype=bool)
    is_whole = np.isin(columns, integers)
    others = matrices.largest_by(rows, sizes * ~is_whole)[rows]
    return is_whole & (others > 0) & (sizes > BIG * others)


def tightened(region: Polyhedron, integers: np.ndarray) -> Polyhedron:
    """The same integer points, with each M of a binary variable no larger than the bounds of the others need."""
    if not len(integers):
        return region
    rows, columns, values = matrices.entries(region.matrix)
    is_binary, is_one_sided = (region.low == 0) & (region.high == 1), np.isinf(region.row_high - region.row_low)
    big = np.flatnonzero(is_big(rows, columns, abs(values), integers) & is_binary[columns] & is_one_sided[rows])
    big = big[np.unique(rows[big], return_index=True)[1]]
    others = ~np.isin(np.arange(len(rows)), big)
    rest = matrices.from_entries(rows[others], columns[others], values[others], region.matrix.shape)
    # Written as rest + m·b ≤ side, the row is loosest at one value of b, where it need only allow the most of the rest.
    own, signs = rows[big], np.where(np.isfinite(region.row_high[rows[big]]), 1.0, -1.0)
    most = Forms.linear(rest[own]).scaled(signs).on_box(region.low, region.high)[1]
    m, side = signs * values[big], np.where(signs > 0, region.row_high[own], -region.row_low[own])
    at_zero, at_one = np.minimum(side, most), np.minimum(side - m, most)
    values, row_low, row_high = values.copy(), region.row_low.copy(), region.row_high.copy()
    changed = np.isfinite(side) & (np.maximum(side, side - m) > most)
    values[big[changed]] = (signs * (at_zero - at_one))[changed]
    row_high[own[changed & (signs > 0)]] = at_zero[changed & (signs > 0)]
    row_low[own[changed & (signs < 0)]] = -at_zero[changed & (signs < 0)]
    matrix = matrices.from_entries(rows, columns, values, region.matrix.shape)
    return replace(region, matrix=matrix, row_low=row_low, row_high=row_high)
