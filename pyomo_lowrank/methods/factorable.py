"""The tree's relaxation of any function of a few forms: a variable for each atom, held by linear cuts.

Cuts that would need an infinite bound are left out, so open regions get no box of our making. Boxes are narrowed by
interval arithmetic, by multipliers, and by optimising single quantities among the points that could still improve.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_lowrank.calculus import graph
from pyomo_lowrank.methods import local, paths
from pyomo_lowrank.methods.atoms import NO_CUT, Atom, Quotient
from pyomo_lowrank.methods.chain import middle
from pyomo_lowrank.methods.discrete import Discrete
from pyomo_lowrank.methods.factored import Factored
from pyomo_lowrank.methods.image import Image
from pyomo_lowrank.methods.search import Search
from pyomo_lowrank.methods.tree import Branch, Cell, Relaxation, halves
from pyomo_lowrank.problem import matrices
from pyomo_lowrank.problem.polyhedron import Forms, point
from pyomo_lowrank.problem.structures import Ratio
from pyomo_lowrank.subsolvers.program import Cuts, Program, Solution, Status

ROUNDS = 6
"""How often one cell is solved again with better cuts or a narrower box."""
GAIN = 0.5
"""A round is followed by another if it raised the bound by this share of the gap that is left."""
MOST_NARROWED = 40
"""With more branching quantities, two subproblems for each cost more than they save."""


class Factorable(Relaxation):
    def __init__(self, search: Search) -> None:
        problem = search.problem
        self.search, self.size = search, problem.region.size
        self.convex = problem.base.convex if not problem.base.is_affine and not problem.outer.is_constant else None
        forms, root = self._objective()
        used = sorted({*root.variables, *(k for r in problem.restrictions for k in r.node.variables)})
        self.low, self.high = self._ranges(forms, used, root)
        renumbered = {graph.variable(old): graph.variable(new) for new, old in enumerate(used)}
        self.factored = factored = Factored(forms[used], self.low > 0)
        self.objective = factored.quantity(graph.substitute(root, renumbered))
        self.restricted = [factored.quantity(graph.substitute(r.node, renumbered)) for r in problem.restrictions]
        self.atoms, self.discrete = factored.atoms, Discrete(problem, factored.count)
        self._complete_box()
        extra = np.full(len(self.atoms), np.inf)
        self.forms = Forms.join([factored.lifted(self.units), self.discrete.forms.widened(len(extra))])
        pattern = np.array([atom.quantities for atom in self.atoms for _ in range(atom.cut_count)] or [(0, 0, 0)])
        program = Program(problem.region.widened(-extra, extra), self.forms, pattern)
        if self.convex:
            hessian = None if self.convex.hessian is None else matrices.padded(self.convex.hessian, len(extra))
            program = replace(program, hessian=hessian, squares=self.convex.squares.widened(len(extra)))
        self.subproblem = search.subsolvers.load(program)
        self.cost, self.constant = self._row(self.objective), float(self.forms.offset[self.objective])
        self.branching = sorted({q for atom in self.atoms for q in atom.branching})

    def _objective(self) -> tuple[Forms, graph.Node]:
        """The objective, less the curvature that the subproblem takes."""
        problem = self.search.problem
        if self.convex:
            problem = replace(problem, base=type(problem.base).affine(self.convex.linear, self.convex.constant))
        return problem.unrolled(most_products=30)

    def _ranges(self, forms: Forms, used: list[int], root: graph.Node) -> tuple[np.ndarray, np.ndarray]:
        """Only the forms inside nonlinear operations are worth two subproblems each."""
        graphs = [root, *(restriction.node for restriction in self.search.problem.restrictions)]
        inner = {k for whole in graphs for term in graph.summands(whole)[1] if term.op != "var" for k in term.variables}
        low, high = self.search.ranges.loose(forms[used])
        chosen = np.isin(used, list(inner))
        low[chosen], high[chosen] = self.search.ranges.tight(forms[used][chosen])
        return low, high

    def _complete_box(self) -> None:
        factored, problem, first = self.factored, self.search.problem, len(self.low)
        low = [*self.low.tolist(), *[-math.inf] * len(factored.steps), *self.discrete.low.tolist()]
        high = [*self.high.tolist(), *[math.inf] * len(factored.steps), *self.discrete.high.tolist()]
        for atom in self.atoms:
            if (
                isinstance(atom, Quotient)
                and max(atom.args) < first
                and math.isinf(sum(map(abs, atom.enclose(low, high))))
            ):
                ratio = Ratio(*factored.forms[list(atom.args)].vectors())
                low[atom.result], high[atom.result] = Image(self.search, graph.variable(0), [ratio]).span(0)
        for q, restriction in zip(self.restricted, problem.restrictions, strict=True):
            low[q], high[q] = max(low[q], restriction.low), min(high[q], restriction.high)
        factored.propagate(low, high)
        self.low, self.high = np.array(low), np.array(high)
        # Units come from a typical point where they can: the ends of a range may be extreme.
        typical = factored.forms(paths.inside(self.search)[:-1]).tolist() + [0.0] * len(factored.steps)
        factored.complete(typical)
        ends = np.nan_to_num(np.maximum(abs(self.low), abs(self.high))[: factored.count], posinf=0.0)
        sizes = np.nan_to_num(abs(np.array(typical)), posinf=0.0)
        self.units = matrices.power_of_two(
            np.where(sizes > 0, np.clip(sizes, np.minimum(1e-3 * ends, 1e3 * sizes), None), ends)
        ).tolist()

    def _row(self, quantity: int) -> np.ndarray:
        return matrices.dense(self.forms.matrix[[quantity]])[0]

    def root(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.search.problem.is_discrete:
            for x in [paths.inside(self.search)[:-1], *self.search.ranges.points]:
                self.search.offer(x)
            local.descend(self.search)
            local.try_rays(self.search)
        return self.low.copy(), self.high.copy()

    def bound(self, boxes: list[Cell]) -> list[Cell]:
        return [self._bound(box.low, box.high) for box in boxes]

    def _bound(self, low: np.ndarray, high: np.ndarray) -> Cell:
        search, bound = self.search, -math.inf
        for turn in range(ROUNDS):
            if (cuts := self._cuts(low, high)) is None:
                return Cell(math.inf, low, high)
            found = self.subproblem.solve(
                self.cost, *self._passed(low, high, math.inf), cuts, gap=0.1 * search.tolerance
            )
            if found.status is Status.INFEASIBLE:
                return Cell(math.inf, low, high)
            if not found.optimal:
                if not turn and found.status is Status.UNBOUNDED and self._narrow(cuts, low, high, None):
                    continue
                return self._without_solution(
                    found, max(bound, -math.inf if self.convex else low[self.objective]), low, high
                )
            discrete = self.discrete.violated(found.forms) if len(self.discrete.forms) else ()
            if not discrete:
                self._improve(found.x[: self.size])
            gain, bound = found.bound + self.constant - bound, max(bound, found.bound + self.constant)
            if (room := search.goal(search.best) - bound) <= 0:
                return Cell(bound, low, high)
            y = found.forms.tolist()
            errors = self.factored.errors(y, self._seeds(found.x))
            self._shrink(found, room, low, high)
            if turn == ROUNDS - 1 or gain < GAIN * room < math.inf:
                break
            worst = max((error for error, _ in errors), default=0.0)
            refined = [atom.refine(y) for error, atom in errors if error > 0.1 * worst]
            if not any(refined) and (discrete or not self._narrow(cuts, low, high, found.forms)):
                break
        if discrete and sum(error for error, _ in errors) < 0.5 * room:
            return Cell(bound, low, high, discrete)
        return Cell(bound, low, high, self._branches(errors, found.forms, low, high) or discrete)

    def _cuts(self, low: np.ndarray, high: np.ndarray) -> Cuts | None:
        """The cuts of the box, once interval arithmetic has narrowed it; None if that leaves nothing."""
        lows, highs = low.tolist(), high.tolist()
        if (
            not (low <= high).all()
            or np.isposinf(low).any()
            or np.isneginf(high).any()
            or not self.factored.propagate(lows, highs)
        ):
            return None
        low[:], high[:] = lows, highs
        table = np.array([cut for atom in self.atoms for cut in atom.cuts(lows, highs, self.units)] or [NO_CUT])
        return Cuts(table[:, :3], table[:, 3], table[:, 4])

    def _passed(self, low: np.ndarray, high: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
        """The box as the subsolver gets it, without the bounds too large for it, and with a limit on the objective."""
        reach = 1e15 * np.append(self.units, np.ones(len(self.discrete.forms)))
        low, high = (
            np.where(low < -reach, -np.inf, np.minimum(low, reach)),
            np.where(high > reach, np.inf, np.maximum(high, -reach)),
        )
        high[self.objective] = min(high[self.objective], most)
        return low, high

    def _improve(self, x: np.ndarray) -> None:
        search = self.search
        before = search.value
        if search.problem.restrictions:
            local.restore(search, x)
        if not search.problem.value(x) >= before and paths.visit(search, point(x)) < before - search.tolerance:
            local.descend(search)

    def _seeds(self, x: np.ndarray) -> dict[int, float]:
        """How much an error in each quantity matters: in a violated restriction, as much as the whole objective."""
        seeds = {self.objective: 1.0}
        if self.restricted and not self.search.problem.excess(x[: self.size]) <= 1e-8:
            seeds |= {q: self.units[self.objective] / self.units[q] for q in self.restricted}
        return seeds

    def _shrink(self, found: Solution, room: float, low: np.ndarray, high: np.ndarray) -> None:
        duals, y = found.form_duals, found.forms
        reach = room / abs(duals)
        np.minimum(high, y + reach, out=high, where=duals > 0)
        np.maximum(low, y - reach, out=low, where=duals < 0)
        self.discrete.round_in(low, high)

    def _narrow(self, cuts: Cuts, low: np.ndarray, high: np.ndarray, y: np.ndarray | None) -> bool:
        """Optimise each branching quantity among the points that could improve. Returns whether the box shrank.

        `y` is such a point, so an end that it is near cannot move.
        """
        if self.convex or self.search.best == math.inf or not 0 < len(self.branching) <= MOST_NARROWED:
            return False
        quantities, signs = np.tile(self.branching, 2), np.repeat([1.0, -1.0], len(self.branching))
        ends, widths = np.where(signs > 0, low[quantities], -high[quantities]), (high - low)[quantities]
        if y is not None:
            useful = np.isinf(widths) | (signs * y[quantities] - ends > 0.1 * widths)
            quantities, signs, ends, widths = quantities[useful], signs[useful], ends[useful], widths[useful]
        if not len(quantities):
            return False
        costs = signs[:, None] * matrices.dense(self.forms.matrix[quantities])
        found = self.subproblem.solve_many(costs, *self._passed(low, high, self.search.goal(self.search.best)), cuts)
        new = found.bound + signs * self.forms.offset[quantities] - 1e-10 * np.take(self.units, quantities)
        for row, other in found.others.items():
            new[row] = other.bound
        new = np.fmax(new, ends)
        low[quantities[signs > 0]], high[quantities[signs < 0]] = new[signs > 0], -new[signs < 0]
        return bool(
            (np.isfinite(new) & np.isinf(ends)).any() or (new - ends > 0.1 * widths).any() or new.max() == np.inf
        )

    def _branches(
        self, errors: list[tuple[float, Atom]], y: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[Branch, ...]:
        for error, atom in sorted(errors, key=lambda pair: -pair[0]):
            q = max(atom.branching, key=lambda q: self._share(q, low, high))
            if error > 0 and (branches := self._split(q, y[q], low, high)):
                return branches
        return ()

    def _share(self, q: int, low: np.ndarray, high: np.ndarray) -> float:
        """How much of its first range the quantity still has. An endless one counts for less the farther out it is."""
        width, whole = high[q] - low[q], self.high[q] - self.low[q]
        if math.isinf(width):
            return 2 / (1 + math.log2(1 + max(low[q], -high[q], 0.0) / self.units[q]))
        return (
            width / (whole if math.isfinite(whole) else max(abs(low[q]), abs(high[q]), self.units[q])) if width else 0.0
        )

    def _split(self, q: int, value: float, low: np.ndarray, high: np.ndarray) -> tuple[Branch, ...]:
        least, most, unit = float(low[q]), float(high[q]), self.units[q]
        place = middle(least, most, unit)
        if most - least <= 1e-12 * max(abs(place), 1e-3 * unit) or (
            math.isinf(most - least) and abs(place) > 1e9 * unit
        ):
            return ()
        alpha = 0.5 if self.search.settings.alpha is None else min(self.search.settings.alpha, 0.9)
        return halves(
            q, place + alpha * (value - place) if math.isfinite(most - least) and least <= value <= most else place
        )

    def _without_solution(self, found: Solution, bound: float, low: np.ndarray, high: np.ndarray) -> Cell:
        if found.status is Status.UNBOUNDED:
            self._improve(x := found.x[: self.size])
            local.escape(self.search, x, found.direction[: self.size])
        elif self.search.budget.failures > 100:
            return Cell(bound, low, high)
        widest = max(
            self.branching, key=lambda q: (math.isinf(high[q] - low[q]), self._share(q, low, high)), default=None
        )
        branches = self.discrete.unsettled(low, high) if widest is None else self._split(widest, math.nan, low, high)
        return Cell(bound, low, high, branches)
