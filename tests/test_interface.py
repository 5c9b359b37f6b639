"""`ols` behaves like a Pyomo solver: factories, options, results, the log, pickling and the command line."""

import copy
import io
import json
import logging
import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
import yaml
from models import PLUS, build, near, printed, solve
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoDualsError, NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.opt import SolverResults

from pyomo_lowrank import RankTwoObjective, level_curve
from pyomo_lowrank.subsolvers import budget

LENIENT = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
either_factory = pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory], ids=["classic", "new"])
either_copy = pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))], ids=["deepcopy", "pickle"]
)


def product():
    """Least at x = 0, y = 2, where it is 4."""
    return build(lambda x=(0, 4), y=(0, 4): ((x + 1) * (y + 2), x + y >= 2))


def saddles():
    return build(
        lambda x=(-1, 1), y=(-1, 1), z=(-1, 1): (x * y + y * z + x * z - x * x - y * y - z * z + x, x + y + z == 0.1)
    )


ENDINGS = {
    "optimal": (product, "optimal", "convergenceCriteriaSatisfied"),
    "infeasible": (lambda: build(lambda x=(1, 2): (1 / x, x >= 3)), "infeasible", "provenInfeasible"),
    "unbounded": (lambda: build(lambda x=PLUS, y=(1, 2): (-x * y,)), "unbounded", "unbounded"),
    "not_attained": (lambda: build(lambda x=(1, None): (1 / x,)), "minFunctionValue", "objectiveLimit"),
}


def fields(results):
    return results.solver if isinstance(results, SolverResults) else results.extra_info


def python(*arguments, cwd=None):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=cwd, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


# Options


@either_factory
def test_it_is_available_and_solves(factory):
    with factory("ols") as opt:
        assert opt.available() and opt.name == "ols" and len(opt.version()) == 3
        results = opt.solve(m := product())
    assert (m.x.value, m.y.value) == near((0, 2))
    assert (fields(results).outcome, fields(results).method, fields(results).direction) == ("optimal", "level", None)
    assert fields(results).structure == "rank two: a function of two affine forms"
    assert fields(results).subproblems > 0 and fields(results).nodes >= 0


def changed(opt, change):
    change(opt)
    return opt


WAYS = {
    "constructor keyword": lambda o: pyo.SolverFactory("ols", **o).solve(product()),
    "constructor options": lambda o: pyo.SolverFactory("ols", options=o).solve(product()),
    "constructor solver_options": lambda o: pyo.SolverFactory("ols", solver_options=o).solve(product()),
    "options updated": lambda o: changed(pyo.SolverFactory("ols"), lambda s: s.options.update(o)).solve(product()),
    "options assigned": lambda o: changed(pyo.SolverFactory("ols"), lambda s: setattr(s, "options", o)).solve(
        product()
    ),
    "set_options": lambda o: changed(pyo.SolverFactory("ols"), lambda s: s.set_options(o)).solve(product()),
    "call options": lambda o: pyo.SolverFactory("ols").solve(product(), options=o),
    "call string": lambda o: pyo.SolverFactory("ols").solve(product(), options_string="{}={}".format(*o, *o.values())),
    "call keyword": lambda o: pyo.SolverFactory("ols").solve(product(), **o),
    "new constructor": lambda o: NewFactory("ols", **o).solve(product()),
    "new config": lambda o: changed(NewFactory("ols"), lambda s: s.config.set_value(o)).solve(product()),
    "new keyword": lambda o: NewFactory("ols").solve(product(), **o),
    "new solver_options": lambda o: NewFactory("ols").solve(product(), solver_options=o),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_to_give_an_option(way):
    assert fields(WAYS[way]({"method": "sweep"})).method == "sweep"
    with pytest.raises(ValueError, match="mehtod"):
        WAYS[way]({"mehtod": "sweep"})
    with pytest.raises(ValueError, match="method"):
        WAYS[way]({"method": "guess"})


@pytest.mark.parametrize(
    "option",
    [
        {"rel_gap": -1},
        {"rel_gap": math.nan},
        {"abs_gap": math.nan},
        {"time_limit": math.nan},
        {"alpha": 2},
        {"node_limit": 1.5},
        {"subsolver": 3},
        {"skip": "perhaps"},
    ],
    ids=str,
)
def test_a_bad_value_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        solve(product(), **option)


def test_the_call_wins_and_its_options_end_with_it():
    opt = pyo.SolverFactory("ols", method="partition")
    assert opt.solve(product()).solver.method == "partition"
    opt.options["method"] = "sweep"
    results = opt.solve(product(), options={"method": "branch_and_bound"})
    assert results.solver.method == "branch_and_bound"
    assert opt.solve(product(), timelimit=0, load_solutions=False).solver.outcome == "unproved"
    results = opt.solve(m := product())
    assert (results.solver.outcome, results.solver.method, m.y.value) == ("optimal", "sweep", near(2))
    assert pyo.SolverFactory("ols").solve(product()).solver.method == "level"


def test_keywords_of_the_new_interface_end_with_the_call():
    opt = NewFactory("ols", rel_gap=1e-3)
    assert opt.solve(product(), method="sweep", solver_options={"rel_gap": 0.1}).solver_config.rel_gap == 0.1
    results = opt.solve(product())
    assert (results.extra_info.method, results.solver_config.rel_gap) == ("level", 1e-3)


def test_the_classic_keywords_of_other_solvers_are_accepted():
    keywords = {"warmstart": True, "keepfiles": False, "symbolic_solver_labels": True, "suffixes": ["dual"]}
    assert pyo.check_optimal_termination(pyo.SolverFactory("ols").solve(product(), report_timing=False, **keywords))


def test_the_serial_solver_manager_runs_it():
    with pyo.SolverManagerFactory("serial") as manager:
        assert manager.solve(m := product(), opt="ols").solver.outcome == "optimal"
    assert m.y.value == near(2)


def test_it_runs_outside_the_main_thread():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(solve, product()).result().solver.outcome == "optimal"


# Results


@pytest.mark.parametrize("outcome", ENDINGS)
def test_conditions_in_both_interfaces(outcome):
    model, classic_condition, new_condition = ENDINGS[outcome]
    classic, new = solve(model()), NewFactory("ols").solve(model(), **LENIENT)
    assert classic.solver.outcome == new.extra_info.outcome == outcome
    assert str(classic.solver.termination_condition) == classic_condition
    assert new.termination_condition is TerminationCondition[new_condition]
    assert pyo.check_optimal_termination(classic) == pyo.check_optimal_termination(new) == (outcome == "optimal")
    bound = {"optimal": 4, "infeasible": math.inf, "unbounded": -math.inf, "not_attained": 0}[outcome]
    assert classic.problem.lower_bound == new.objective_bound == near(bound)


def test_the_new_interface_raises_unless_told_not_to():
    infeasible = ENDINGS["infeasible"][0]()
    with pytest.raises(NoOptimalSolutionError, match="infeasible"):
        NewFactory("ols").solve(infeasible)
    with pytest.raises(NoFeasibleSolutionError, match="load_solutions=False"):
        NewFactory("ols").solve(infeasible, raise_exception_on_nonoptimal_result=False)
    assert NewFactory("ols").solve(infeasible, **LENIENT).solution_status is SolutionStatus.noSolution


def test_bounds_change_places_when_maximising():
    m = saddles()
    m.objective.expr, m.objective.sense = -m.objective.expr, pyo.maximize
    best = -solve(saddles()).problem.upper_bound
    results = solve(m, node_limit=1, method="branch_and_bound")
    assert (results.solver.outcome, str(results.solver.termination_condition)) == ("unproved", "maxIterations")
    assert results.problem.lower_bound == near(pyo.value(m.objective))
    assert results.problem.lower_bound - 1e-9 <= best < results.problem.upper_bound


def test_the_problem_is_counted():
    problem = solve(product()).problem
    assert (problem.number_of_variables, problem.number_of_constraints, problem.number_of_objectives) == (2, 1, 1)


@either_factory
def test_the_direction_is_a_ray_by_name_and_by_variable(factory):
    m = build(lambda x=PLUS, y=PLUS: (-x * y, y == 2 * x))
    direction = fields(factory("ols").solve(m, **LENIENT)).direction
    assert direction == {"x": near(0.5), "y": near(1)}
    assert direction[m.x] == direction["x"]


@pytest.mark.parametrize("outcome", ["optimal", "unbounded", "not_attained"])
def test_a_solution_can_be_loaded_later(outcome):
    m, loaded = ENDINGS[outcome][0](), ENDINGS[outcome][0]()
    results = pyo.SolverFactory("ols").solve(m, load_solutions=False)
    assert m.x.value is None
    m.solutions.load_from(results)
    solve(loaded)
    assert m.x.value == loaded.x.value is not None


def test_a_solution_loads_into_a_copy_of_the_model_by_name():
    m = product()
    m.solutions.store_to(results := solve(m))
    (other := product()).solutions.load_from(pickle.loads(pickle.dumps(results)))
    assert other.y.value == near(2)


@pytest.mark.parametrize("outcome", ENDINGS)
@pytest.mark.parametrize("load", [True, False])
def test_results_are_written_as_json_and_yaml(outcome, load, tmp_path):
    results = pyo.SolverFactory("ols").solve(ENDINGS[outcome][0](), load_solutions=load)
    for ending, parse in (("json", json.loads), ("yaml", yaml.safe_load)):
        results.write(filename=str(path := tmp_path / f"results.{ending}"), format=ending)
        solver = parse(path.read_text())["Solver"][0]
        assert solver["Outcome"] == outcome and solver["Termination message"].startswith(outcome)
        assert results.solver.direction in (None, solver.get("Direction"))
        assert solver["Structure"].replace(r"\x3a", ":") == results.solver.structure  # Pyomo escapes colons
    assert outcome in str(results)


def test_only_the_values_of_variables_change():
    m = build(lambda t, r, unused, x=(0, 4), y=(1, 3): (t, t >= r * y - x, r * (x + y) == 2, x / y <= 2))
    m.unused.value = 7
    reference = m.clone()
    solve(m)
    assert m.unused.value == 7 and m.unused.stale and not m.t.stale
    for name in "trxy":
        reference.component(name).value = m.component(name).value
    assert printed(m).replace("False", "True").split() == printed(reference).replace("False", "True").split()


def test_an_infeasible_model_keeps_its_values():
    m = ENDINGS["infeasible"][0]()
    m.x.value = 1.5
    solve(m)
    assert m.x.value == 1.5


# Multipliers


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("load", [True, False])
def test_multipliers_are_the_slopes_of_the_optimal_value(sense, load):
    def model(need=3000.0, most=1000.0):
        return build(lambda x=(0, most), y=(1, 9): (int(sense) * (x + 5e3 * y) / (x + 900), x + 1e3 * y >= need), sense)

    m = model()
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory("ols").solve(m, load_solutions=load)
    if not load:
        m.solutions.load_from(results)
    for slope, moved in ((m.dual[m.c[1]], model(need=3000.1)), (m.rc[m.x], model(most=1000.1))):
        solve(moved)
        assert slope == pytest.approx((pyo.value(moved.objective) - pyo.value(m.objective)) / 0.1, rel=1e-3)


def test_without_multipliers_the_suffix_is_emptied_and_the_loader_says_why():
    m = product()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert m.dual[m.c[1]] == near(1)
    m.x.domain = pyo.Integers
    assert solve(m).solver.outcome == "optimal" and len(m.dual) == 0
    with pytest.raises(NoDualsError, match="continuous"):
        NewFactory("ols").solve(m).solution_loader.get_duals()


# The log


@either_factory
def test_it_is_silent_without_tee(factory, capfd, caplog):
    with caplog.at_level(logging.INFO):
        for model, *_ in ENDINGS.values():
            factory("ols").solve(model(), **LENIENT)
    assert capfd.readouterr() == ("", "") and not caplog.records


@either_factory
def test_tee_shows_the_structure_rows_and_a_closing_line(factory, capsys, monkeypatch):
    monkeypatch.setattr(budget.Budget, "elapsed", property(lambda self: 0.6 * self.subproblems))
    factory("ols").solve(product(), tee=True)
    first, structure, method, header, *rows, last = capsys.readouterr().out.splitlines()
    assert first.endswith("2 variables, 1 constraint")
    assert (structure, method) == ("structure: rank two: a function of two affine forms", "method: level")
    assert header.split() == ["subproblems", "incumbent", "bound", "gap", "time"]
    assert len(rows) >= 2 and all(len(row.split()) == 5 for row in rows)
    assert last.startswith("optimal: objective 4 ")


@either_factory
def test_tee_takes_a_stream_or_a_logger(factory, caplog):
    factory("ols").solve(product(), tee=(stream := io.StringIO()))
    with caplog.at_level(logging.INFO):
        factory("ols").solve(product(), tee=logging.getLogger("mine"))
    assert "optimal: objective 4" in stream.getvalue() and "optimal: objective 4" in caplog.text


def test_the_log_goes_to_a_file_and_into_the_results(tmp_path, capsys):
    pyo.SolverFactory("ols").solve(product(), logfile=tmp_path / "ols.log")
    for text in ((tmp_path / "ols.log").read_text(), NewFactory("ols").solve(product()).solver_log):
        assert "structure: rank two" in text and "optimal: objective 4" in text
    assert not capsys.readouterr().out


# Copies


@either_factory
@either_copy
def test_a_solver_is_copied_with_its_options(factory, duplicate):
    opt = factory("ols", method="sweep", subsolver_options={"presolve": "off"})
    opt.config.tee = True
    opt.config.solver_options["rel_gap"] = 0.5
    opt.solve(product())
    twin = duplicate(opt)
    opt.config.method = "partition"
    assert fields(twin.solve(product())).method == "sweep"
    assert twin.name == "ols"
    assert twin.config.solver_options["rel_gap"] == 0.5 and twin.config.tee == [sys.stdout]


@either_copy
def test_classic_options_are_copied(duplicate):
    opt = pyo.SolverFactory("ols")
    opt.options.method = "sweep"
    assert duplicate(opt).solve(product()).solver.method == "sweep"


@either_factory
@either_copy
@pytest.mark.parametrize("outcome", ENDINGS)
@pytest.mark.parametrize("tee", [True, False])
def test_results_are_copied(factory, duplicate, outcome, tee):
    results = factory("ols").solve(ENDINGS[outcome][0](), tee=tee, **LENIENT)
    twin = duplicate(results)
    assert (fields(twin).outcome, fields(twin).direction) == (outcome, fields(results).direction)


@either_copy
def test_results_that_travel_with_their_model_still_load(duplicate):
    m = product()
    twin, results = duplicate((m, NewFactory("ols").solve(m, load_solutions=False)))
    results.solution_loader.load_vars()
    assert (twin.y.value, m.y.value) == (near(2), None)
    twin, results = duplicate((m, pyo.SolverFactory("ols").solve(m, load_solutions=False)))
    twin.solutions.load_from(results)
    assert (twin.y.value, m.y.value) == (near(2), None)


@either_copy
def test_a_solved_model_is_copied_and_solved_again(duplicate):
    m = product()
    del m.objective
    m.objective = RankTwoObjective(phi=lambda theta, xi: theta * xi, theta=m.x + 1, xi=m.y + 2)
    m.solutions.load_from(pyo.SolverFactory("ols").solve(m, load_solutions=False))
    twin = duplicate(m)
    twin.y.setub(0)
    assert solve(twin).problem.upper_bound == near(6)


@either_copy
def test_a_copied_model_has_the_same_level_curve(duplicate):
    m = product()
    del m.objective
    m.cost = pyo.Expression(expr=10 * m.x + 3 * m.y + 1)
    m.objective = RankTwoObjective([1], phi=lambda theta, xi: theta * xi, theta=m.cost, xi=m.y + 2)
    curve, twin = level_curve(m), level_curve(duplicate(m))
    assert curve.theta_name == twin.theta_name == "cost"
    assert twin.trade_off[0] == near(curve.trade_off[0])


# Outside this process


def test_importing_it_loads_nothing_heavy():
    code = "import sys, pyomo.environ; old = set(sys.modules); import pyomo_lowrank; print(*set(sys.modules) - old)"
    packages = {name.partition(".")[0] for name in python("-c", code).split()}
    assert packages - sys.stdlib_module_names <= {"pyomo", "pyomo_lowrank"}


def test_the_pyomo_command(tmp_path):
    lines = [
        "import pyomo.environ as pyo",
        "model = pyo.ConcreteModel()",
        "model.x = pyo.Var([1, 2], bounds=(0, 4))",
        "model.need = pyo.Constraint(expr=model.x[1] + model.x[2] >= 2)",
        "model.cost = pyo.Objective(expr=(model.x[1] + 1) * (model.x[2] + 2))",
    ]
    (tmp_path / "model.py").write_text("\n".join(lines))
    command = ["-c", "import sys; from pyomo.scripting.pyomo_main import main_console_script as m; sys.exit(m())"]
    options = ["--solver=ols", "--solver-options=method=sweep rel_gap=1e-8 skip=False", "--solver-suffix=dual"]
    output = python(*command, "solve", *options, "--stream-solver", "model.py", cwd=tmp_path)
    assert "method: sweep" in output
    results = yaml.safe_load((tmp_path / "results.yml").read_text())
    assert (results["Solver"][0]["Outcome"], results["Solver"][0]["Method"]) == ("optimal", "sweep")
    assert results["Solution"][1]["Variable"]["x[2]"]["Value"] == near(2)
    assert results["Solution"][1]["Constraint"]["need"]["Dual"] == near(1)
