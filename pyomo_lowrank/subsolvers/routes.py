"""Which back ends a program goes to, and in which order."""

from __future__ import annotations

from functools import partial
from typing import Any

import highspy

from pyomo_lowrank.subsolvers import daqp, highs, sifting
from pyomo_lowrank.subsolvers.budget import Budget
from pyomo_lowrank.subsolvers.checked import Checked, Route
from pyomo_lowrank.subsolvers.program import Backend, Program, Subproblem
from pyomo_lowrank.subsolvers.tangents import Tangents

FEW_SQUARES = 40
"""Up to so many squares, tangent cuts on a warm simplex beat interior points on a large model."""


class Subsolvers:
    """`subsolver` is "auto", or a Pyomo solver. The solvers in process stand behind it for what it fails on."""

    def __init__(self, budget: Budget, subsolver: Any = "auto", options: dict[str, Any] | None = None) -> None:
        self.budget, self.managed, self.highs_options = budget, None, {}
        if isinstance(subsolver, str) and subsolver == "auto":
            self.highs_options = options or {}
            if options and (unknown := highs.configure(highspy.Highs(), {"output_flag": False, **options})):
                raise ValueError(f"HiGHS rejects the subsolver_options {unknown}. Check their names and values.")
        else:
            from pyomo_lowrank.subsolvers.managed import Managed

            self.managed = Managed(subsolver, options or {})

    def load(self, program: Program) -> Subproblem:
        if not program.is_linear and self._needs_tangents(program):
            return Tangents(program, self.load)
        return Checked(program, self._routes(program), self.budget)

    def _needs_tangents(self, program: Program) -> bool:
        if self.managed:
            return not self.managed.takes_quadratics
        few = program.hessian is None and len(program.squares or ()) <= FEW_SQUARES
        return few and not program.exact and not daqp.suits(program)

    def _routes(self, program: Program) -> list[Route]:
        routes = []
        if self.managed:
            from pyomo_lowrank.subsolvers.managed import ManagedModel

            vertices = program.is_linear and self.managed.name in ("highs", "appsi_highs")
            routes.append(Route(partial(ManagedModel, self.managed), inexact=not vertices))
        if daqp.suits(program):
            routes.append(Route(daqp.Daqp))
        simplex = partial(
            sifting.Sifting if sifting.suits(program) else highs.Highs, budget=self.budget, options=self.highs_options
        )
        afresh = partial(highs.Highs, budget=self.budget, options={}, warm=False)
        if program.is_linear:
            return [*routes, Route(simplex), Route(afresh)]
        return [*routes, Route(_interior, inexact=True), Route(afresh, inexact=True)]


def _interior(program: Program) -> Backend:
    from pyomo_lowrank.subsolvers.interior import Interior  # SciPy's sparse solvers take long to import

    return Interior(program)
