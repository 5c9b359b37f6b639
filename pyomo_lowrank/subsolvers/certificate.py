"""Scaling a subproblem on its way to a back end, and checking the answer on its way back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_lowrank.problem import matrices
from pyomo_lowrank.problem.polyhedron import Forms
from pyomo_lowrank.subsolvers.program import Answer, Cuts, Program, Query, Solution, Status

PRIMAL = 5e-9
"""How far an accepted point may lie outside a scaled constraint."""
DUAL = 2e-8
"""How large its duality gap may be, beside the size of the point and of the gradient."""


class Certifier:
    """`program` is the given one with forms and curvature of size one, which is what back ends receive."""

    def __init__(self, given: Program) -> None:
        self.offset = given.forms.offset
        self.units = matrices.power_of_two(matrices.row_sizes(given.forms.matrix))
        sizes = [0.0 if given.hessian is None else given.hessian.diagonal().max()]
        sizes.append(matrices.row_sizes(given.squares.matrix).max() ** 2 if given.squares else 0.0)
        root = float(matrices.power_of_two(np.sqrt(max(sizes))))
        self.curvature_unit = 0.0 if given.is_linear else root**2
        self.program = program = replace(
            given,
            forms=Forms.linear(matrices.scaled(given.forms.matrix, 1 / self.units)),
            hessian=None if given.hessian is None else given.hessian / root**2,
            squares=Forms.linear(given.squares.matrix / root) if given.squares else None,
        )
        region = program.region
        self.rows = Forms.linear(matrices.stack([region.matrix, program.forms.matrix]))
        free = np.full(len(program.forms) + len(program.pattern), np.inf)
        self.low = np.concatenate([region.low, region.row_low, -free])
        self.high = np.concatenate([region.high, region.row_high, free])
        self.no_weights = np.zeros(program.pattern.shape)
        self.cost_unit, self.cut_units = 1.0, np.ones(len(program.pattern))

    def query(self, cost: np.ndarray, low: Any, high: Any, cuts: Cuts | None, gap: float) -> Query:
        """The scaled question. The certifier remembers its scales until the next one."""
        _, _, forms, cut_rows = self.program.parts
        all_low, all_high, weights = self.low.copy(), self.high.copy(), self.no_weights
        if low is not None:
            all_low[forms], all_high[forms] = (low - self.offset) / self.units, (high - self.offset) / self.units
        if cuts is not None:
            pattern = self.program.pattern
            weights, shift = cuts.weights * self.units[pattern], (cuts.weights * self.offset[pattern]).sum(axis=1)
            self.cut_units = units = matrices.power_of_two(abs(weights).max(axis=1))
            weights = weights / units[:, None]
            all_low[cut_rows], all_high[cut_rows] = (cuts.low - shift) / units, (cuts.high - shift) / units
        self.cost_unit = self.curvature_unit or float(abs(cost).max()) or 1.0
        return Query(cost / self.cost_unit, all_low, all_high, weights, gap / self.cost_unit)

    def activities(self, query: Query, x: np.ndarray) -> np.ndarray:
        """The values of all constraints."""
        values = self.rows.matrix @ x
        if not len(query.weights):
            return np.concatenate([x, values])
        forms = values[len(values) - len(self.units) :]
        return np.concatenate([x, values, (query.weights * forms[self.program.pattern]).sum(axis=1)])

    def certify(self, query: Query, answer: Answer) -> Solution | None:
        """The answer in the caller's units, if its point is feasible and its multipliers prove it optimal."""
        x, (variables, rows, forms, cuts) = answer.x, self.program.parts
        if len(x) != variables.stop:
            return None
        values = self.activities(query, x)
        below, above = values - query.low, query.high - values
        reach = 1 + float(abs(x).max())
        if not np.minimum(below, above).min() >= -PRIMAL - 1e-13 * reach or reach > 1e30:
            return None
        unit, form_values = self.cost_unit, values[forms] * self.units + self.offset
        gradient = query.cost + self.program.curvature(x) if self.curvature_unit else query.cost
        value = float((query.cost + gradient) @ x) / 2
        if len(integers := self.program.integers):
            if abs(x[integers] - x[integers].round()).max() > 1e-6:
                return None
            return Solution(answer.status, x, value * unit, min(answer.bound, value) * unit, form_values)
        duals = np.concatenate([self._reduced_costs(query, gradient, answer.duals), answer.duals])
        # Weak duality: the value can fall by at most multiplier × distance to its bound, summed over constraints.
        gap = float(abs(duals) @ np.minimum(np.where(duals > 0, below, above), reach))
        if not gap <= DUAL * reach * (abs(query.cost).max() + reach * bool(self.curvature_unit) + 1e-3):
            return None
        duals *= unit
        form_duals, cut_duals = duals[forms] / self.units, duals[cuts] / self.cut_units
        bound = (value - max(gap, 0.0)) * unit
        return Solution(Status.OPTIMAL, x, value * unit, bound, form_values, form_duals, cut_duals, duals[: rows.stop])

    def _reduced_costs(self, query: Query, gradient: np.ndarray, duals: np.ndarray) -> np.ndarray:
        if count := len(query.weights):
            shares = (query.weights * duals[-count:, None]).ravel()
            duals = duals[:-count].copy()
            duals[len(duals) - len(self.units) :] += np.bincount(self.program.pattern.ravel(), shares, len(self.units))
        return gradient - self.rows.transposed @ duals
