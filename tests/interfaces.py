"""What the tests of Pyomo's two solver interfaces share: a model for each outcome, and ways to read results."""

import copy
import pickle
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from models import PLUS, build
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.opt import SolverResults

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
