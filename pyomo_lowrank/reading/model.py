"""A whole model as a scaled `Problem`, with what it takes to carry a solution back."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_lowrank.calculus import graph
from pyomo_lowrank.calculus.graph import Node
from pyomo_lowrank.errors import UnsupportedModelError
from pyomo_lowrank.problem import big_m, matrices, scaling
from pyomo_lowrank.problem.polyhedron import Forms, Polyhedron
from pyomo_lowrank.problem.problem import Problem, Restriction
from pyomo_lowrank.reading.definitions import Definitions, Division, is_orthogonality
from pyomo_lowrank.reading.expressions import Reader
from pyomo_lowrank.reading.functions import Condition
from pyomo_lowrank.reading.refusals import CHECK_DATA, refusal
from pyomo_lowrank.reading.rows import Row, Rows
from pyomo_lowrank.reading.terms import forms_of
from pyomo_lowrank.reading.variables import INFINITY, columns_of


class Divided(NamedTuple):
    """A `Division`, with graphs for its two parts."""

    division: Division
    denominator: Node
    numerator: Node | None
    """If it is affine."""


class Nonlinear(NamedTuple):
    """A nonlinear row, which is linear if its node is a ratio."""

    restriction: Restriction
    row: Row


class Orthogonal(NamedTuple):
    """Σ products compared with zero: each product is zero if none of them can be negative."""

    row: Row
    products: list[tuple[Node, Node]]


@dataclass
class Pending:
    """What can be settled only with the ranges of forms on the region."""

    conditions: list[Condition] = field(default_factory=list)
    divided: list[Divided] = field(default_factory=list)
    nonlinear: list[Nonlinear] = field(default_factory=list)
    orthogonal: list[Orthogonal] = field(default_factory=list)


@dataclass
class Reading:
    problem: Problem
    """A minimisation in the variables (x − origin)/units."""
    pending: Pending
    variables: list[Any]
    units: np.ndarray
    origin: np.ndarray
    objective: Any
    sign: float
    """The model's objective is this times the problem's."""
    constraints: list[Any]
    """The component of each row of the region."""
    row_factors: np.ndarray
    definitions: list[tuple[Any, Any]]
    has_variables: bool
    """Whether the model uses any, even a fixed one."""
    constraint_count: int
    """Of the model as written."""


def read(model: Any, centred: bool = False) -> Reading:
    """The origin is zero unless `centred` lets it move to the region."""
    try:
        with PauseGC(), np.errstate(all="ignore"):
            return _read(model, centred)
    except RecursionError:
        raise UnsupportedModelError(
            f"The model '{model.name}' has an expression that is nested too deeply. Write it as a flat sum."
        ) from None


def _read(model: Any, centred: bool) -> Reading:
    rows = Rows(model)
    objective, sign = rows.objective.component, rows.sign
    for row in (rows.objective, *(row for row in rows.constraints if not row.terms.is_affine)):
        _check_finite(row, rows)
    constraint_count, definitions = len(rows.constraints), Definitions(rows)
    defined = definitions.eliminate()
    size, table = max(len(rows.reader.variables), 1), rows.reader.table
    linear = [row for row in rows.constraints if _is_linear(row)]
    pending, outer = _pending(rows, definitions), graph.times(sign, table.nonlinear(rows.objective.terms))
    offset = graph.summands(outer)[0]
    base = rows.objective.terms.quadratic(size).scaled(sign, np.ones(size))
    low, high, integers = columns_of(rows.reader.variables, {id(variable) for variable, _ in defined})
    problem = Problem(
        Polyhedron(*_matrix(linear, size), low, high),
        replace(base, constant=base.constant + offset),
        forms_of(table.forms, size),
        graph.total([(1.0, outer)], -offset),
        integers,
        tuple(forms_of(group, size) for group in rows.exclusive),
        floor=definitions.floor,
        level=_declared_level(objective, rows, size),
    )
    problem = replace(problem, region=big_m.tightened(problem.region, integers))
    problem, origin = scaling.centred(problem) if centred else (problem, np.zeros(size))
    units = scaling.column_units(problem)
    problem, factors = scaling.scale(problem, units)
    components = [row.component for row in linear]
    return Reading(
        problem,
        pending,
        rows.reader.variables,
        units,
        origin,
        objective,
        sign,
        components,
        factors,
        defined,
        rows.reader.has_variables,
        constraint_count,
    )


def _is_linear(row: Row) -> bool:
    """A row that a definition's quotient has cancelled out of must wait until that division is known to be valid."""
    return row.terms.is_affine and not (row.conditions and (row.sources or row.is_bound))


def _pending(rows: Rows, definitions: Definitions) -> Pending:
    table = rows.reader.table
    pending = Pending([condition for row in (*rows.constraints, rows.objective) for condition in row.conditions])
    for division in sorted(definitions.divisions, key=lambda d: len(d.denominator.conditions)):  # inner ones first
        bottom, top = division.denominator.terms, division.numerator.terms
        pending.divided.append(
            Divided(division, table.graph_of(bottom), table.node(top.affine) if top.is_affine else None)
        )
    for row in rows.constraints:
        if _is_linear(row) or (math.isinf(row.low) and math.isinf(row.high)):
            continue
        if not is_orthogonality(row):
            pending.nonlinear.append(Nonlinear(Restriction(table.graph_of(row.terms), row.low, row.high), row))
            continue
        products = row.terms.all_products()
        rows.exclusive += [[left, right] for _, left, right in products]
        if len(products) > 1 or row.low != row.high:
            sign = 1.0 if math.isfinite(row.high) else -1.0
            nodes = [(graph.times(sign * w, table.node(left)), table.node(right)) for w, left, right in products]
            pending.orthogonal.append(Orthogonal(row, nodes))
    return pending


def _check_finite(row: Row, rows: Rows) -> None:
    terms, table = row.terms, rows.reader.table
    nodes = {node for _, root in terms.nodes for node in root.nodes}
    forms = [terms.affine, *(form for _, *pair in terms.products for form in pair)]
    forms += [table.forms[node.data] for node in nodes if node.op == "var"]
    numbers: list[Any] = [np.append(form.values, form.offset) for form in forms]
    numbers += [[entry[2] for entry in terms.entries], [part[0] for part in (*terms.products, *terms.nodes)]]
    numbers += [
        np.hstack(node.data if node.op == "sum" else [node.data]) for node in nodes if node.op in ("sum", "pow")
    ]
    if not np.isfinite(np.concatenate(numbers)).all():
        raise _not_finite(row)


def _not_finite(row: Row) -> UnsupportedModelError:
    return refusal(row.component, "has a coefficient that is NaN or infinite", CHECK_DATA)


def _matrix(rows: list[Row], size: int) -> tuple[Any, np.ndarray, np.ndarray]:
    counts = [len(row.terms.columns) for row in rows]
    places = np.repeat(np.arange(len(rows)), counts)
    columns = np.fromiter(chain.from_iterable(row.terms.columns for row in rows), np.int64, len(places))
    values = np.fromiter(chain.from_iterable(row.terms.values for row in rows), float, len(places))
    constants = np.array([row.terms.constant for row in rows], dtype=float)
    if len(bad := np.append(places[~np.isfinite(values)], np.flatnonzero(~np.isfinite(constants)))):
        raise _not_finite(rows[bad[0]])
    sides = np.array([(row.low, row.high) for row in rows], dtype=float).reshape(-1, 2).T
    shifted = np.where(abs(sides - constants) < 1e-15 * abs(constants), 0.0, sides - constants)
    shifted = np.where(shifted * [[-1], [1]] >= INFINITY, shifted * np.inf, shifted)
    return matrices.from_entries(places, columns, values, (len(rows), size)), *shifted


def _declared_level(objective: Any, rows: Rows, size: int) -> np.ndarray | None:
    """The coefficients of the declared level, or of its numerator. It may be stale, so it only settles choices."""
    if (level := getattr(objective, "declared_level", None)) is None:
        return None
    reader = Reader()
    try:
        terms = reader.read(objective, level)[0]
    except UnsupportedModelError:
        return None
    factors = [factor for _, node in terms.nodes for factor in graph.factors(graph.multiple(node)[1])]
    tops = [base.data for base, exponent in factors if exponent > 0 and base.op == "var"]
    form = reader.table.forms[tops[0]] if tops else terms.affine
    columns = [rows.reader.columns.get(id(reader.variables[j])) for j in form.columns]
    if None in columns or not columns:
        return None
    return Forms.vectors(forms_of([form._replace(columns=np.array(columns))], size))[0, :-1]
