"""`ols` in Pyomo's two solver factories. NumPy, SciPy and the subsolvers are imported only at the first solve."""

from __future__ import annotations

import ast
import datetime
import shlex
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus as ClassicSolutionStatus
from pyomo.opt import SolverResults, SolverStatus

from pyomo_lowrank._version import __version__
from pyomo_lowrank.solver import options as known


class Ols(SolverBase):
    """Proved global optima of objectives that depend on a few linear forms, by optimal level solutions."""

    CONFIG = known.OlsConfig()

    def __init__(self, **options: Any) -> None:
        name = {"name": options.pop("name")} if "name" in options else {}
        SolverBase.__init__(self, **name)
        known.apply(self.config, options)

    def __reduce__(self) -> tuple:
        return (
            type(self),
            (),
            {item.name(): item.value() for item in self.config.user_values() if item.name() in self.config},
        )

    def __setstate__(self, options: dict[str, Any]) -> None:
        known.apply(self.config, options)

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".")[:3])

    def solve(self, model: Any, **options: Any) -> Results:
        results = self._run(model, options)
        config, message = results.solver_config, results.extra_info.message
        if config.raise_exception_on_nonoptimal_result and results.solution_status is not SolutionStatus.optimal:
            advice = (
                "Set raise_exception_on_nonoptimal_result=False, and load_solutions=False if there may be no point."
            )
            raise NoOptimalSolutionError(f"ols ended with {message}. {advice}")
        if config.load_solutions:
            if results.solution_status is SolutionStatus.noSolution:
                raise NoFeasibleSolutionError(f"ols ended with {message}. Set load_solutions=False to get the results.")
            results.solution_loader.load_solution()
        return results

    def _run(self, model: Any, *layers: Mapping[str, Any]) -> Results:
        """Solve without loading. Later layers of options win over earlier ones, and all of them end with the call."""
        started, clock = datetime.datetime.now(datetime.timezone.utc), time.perf_counter()
        from pyomo_lowrank.solver import driver

        config = self.config()
        for layer in (self.config.solver_options.value(), *layers):
            known.apply(config, {**(layer.get("solver_options") or {}), **layer})
        results = driver.solve(model, config, clock)
        results.solver_name, results.solver_version, results.solver_config = self.name, self.version(), config
        results.timing_info.start_timestamp, results.timing_info.wall_time = started, time.perf_counter() - clock
        return results


class ClassicOls(LegacySolverWrapper, Ols):
    """The interface of `pyomo.environ.SolverFactory`. An infeasible or unbounded model is a result, not an error."""

    def __init__(self, options: Mapping[str, Any] | None = None, solver_io: str | None = None, **more: Any) -> None:
        Ols.__init__(self, **more)
        self.__dict__.update(options=Bunch(), _capabilities=LegacySolverWrapper._all_true())
        self.set_options(options or {})

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "options":
            value = Bunch(**dict(value))
        object.__setattr__(self, name, value)

    def __reduce__(self) -> tuple:
        return type(self), (dict(self.options),), Ols.__reduce__(self)[2]

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        """Also from a string such as "method=sweep rel_gap=1e-8", as `pyomo solve --solver-options` passes."""
        options = _parsed(options)
        if options:
            known.apply(self.config(), options)
            self.options.update(options)

    def warm_start_capable(self) -> bool:
        return False

    def solve(
        self,
        model: Any,
        *,
        options: str | Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        logfile: str | None = None,
        **keywords: Any,
    ) -> SolverResults:
        call = {name: value for name, value in keywords.items() if name not in WITHOUT_EFFECT}
        call |= {} if timelimit is None else {"time_limit": timelimit}
        results = self._run(model, self.options, _parsed(options_string), _parsed(options or {}), call)
        config, found = results.solver_config, results.solution_status is not SolutionStatus.noSolution
        if logfile:
            with open(logfile, "w", encoding="utf-8") as file:
                file.write(results.solver_log)
        if call.get("raise_exception_on_nonoptimal_result") and results.solution_status is not SolutionStatus.optimal:
            raise NoOptimalSolutionError(f"ols ended with {results.extra_info.message}.")
        classic, solution = self._map_results(model, results)
        _complete(classic, results)
        classic._smap_id = None
        if found and config.load_solutions:
            results.solution_loader.load_solution()
        elif found:
            _attach(classic, solution, model, results.solution_loader)
        return classic


WITHOUT_EFFECT = ("suffixes", "warmstart", "keepfiles", "solnfile", "report_timing", "solver_io", "file_determinism")
"""Keywords of the classic interface that concern files or starting points, of which this solver has none."""


def _parsed(options: str | Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(options, str):
        return dict(options.value() if isinstance(options, ConfigDict) else options)
    parsed: dict[str, Any] = {}
    for token in shlex.split(options):
        name, equals, parsed_value = token.partition("=")
        if not equals:
            raise ValueError(f"The option '{token}' has no value. Write it as {token}=value.")
        parsed[name] = parsed_value
        with suppress(ValueError, SyntaxError):
            parsed[name] = ast.literal_eval(parsed_value)
    return parsed


def _complete(classic: SolverResults, results: Results) -> None:
    """Add our fields. A status must be one that `load_from` accepts wherever there is a point."""
    solver, extra = classic.solver, results.extra_info
    for name in ("outcome", "structure", "method", "subproblems", "nodes", "direction"):
        solver.declare(name)
        setattr(solver, name, extra[name])
    solver.name, solver.termination_message = "ols", extra.message
    solver.wallclock_time = results.timing_info.wall_time
    if solver.status in (SolverStatus.error, SolverStatus.unknown):
        solver.status = SolverStatus.warning


def _attach(classic: SolverResults, solution: Any, model: Any, loader: Any) -> None:
    """Put the solution into the results, for `model.solutions.load_from`."""
    symbols = SymbolMap()
    for index, (variable, value) in enumerate(loader.get_vars().items()):
        symbols.addSymbol(variable, f"x{index}")
        solution.variable[f"x{index}"] = {"Value": value}
    wanted = {name for name in ("dual", "rc") if getattr(model.component(name), "import_enabled", bool)()}
    if "dual" in wanted and loader.has_multipliers:
        for index, (constraint, value) in enumerate(loader.get_duals().items()):
            symbols.addSymbol(constraint, f"c{index}")
            solution.constraint[f"c{index}"] = {"Dual": value}
    if "rc" in wanted and loader.has_multipliers:
        for variable, value in loader.get_reduced_costs().items():
            solution.variable[symbols.byObject[id(variable)]]["Rc"] = value
    if solution.status in (ClassicSolutionStatus.error, ClassicSolutionStatus.unknown):
        solution.status = ClassicSolutionStatus.feasible
    classic.solution.insert(solution)
    classic._smap = symbols


SolverFactory.register("ols", doc="Global optima of low-rank nonconvex objectives")(Ols, ClassicOls)
