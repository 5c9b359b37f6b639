"""Seeing through variables that only name an expression.

    v == f(x)       v·D == N       t ≥ f₁(x), t ≥ f₂(x), … with t pushed down by the objective

Each such variable is replaced by its expression wherever it occurs, and its bounds become a row on that expression.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo.core.expr import MaxExpression, replace_expressions

from pyomo_lowrank.reading.rows import Row, Rows
from pyomo_lowrank.reading.terms import Affine, Terms


class Divisor(NamedTuple):
    """A form that a row was divided by, so it must not be zero where the row can hold."""

    component: Any
    form: Affine
    sign: float
    """The sign that an inequality needs it to have; 0 for an equation."""
    numerator: Affine | None


@dataclass
class Definitions:
    rows: Rows
    sign: float
    """+1 to minimise, −1 to maximise."""
    expressions: list[tuple[Any, Any]] = field(default_factory=list)
    """Variables with their expressions, each of which mentions only later ones."""
    divisors: list[Divisor] = field(default_factory=list)
    floor: float = -math.inf

    def eliminate(self) -> None:
        while any(not row.terms.is_affine and not is_orthogonality(row) for row in self.rows.constraints):
            self._mentions = {
                id(row): self._columns(row.terms) for row in (self.rows.objective, *self.rows.constraints)
            }
            self._taken = {int(j) for group in self.rows.exclusive for form in group for j in form.columns}
            self._found: dict[int, tuple[Any, Any]] = {}
            self._by_equations()
            if not self._found:
                self._by_inequalities()
            if not self._found:
                return
            self._substitute()

    def _columns(self, terms: Terms) -> set[int]:
        return {*terms.columns, *self._in_products(terms), *self._in_nodes(terms)}

    def _in_products(self, terms: Terms) -> set[int]:
        return {int(j) for _, *pair in terms.all_products() for form in pair for j in form.columns}

    def _in_nodes(self, terms: Terms) -> set[int]:
        forms = self.rows.reader.table.forms
        return {int(j) for _, node in terms.nodes for index in node.variables for j in forms[index].columns}

    def _coefficient(self, row: Row, column: int) -> Terms | None:
        """D in body = variable·D + rest, if it is affine and neither D nor the rest mentions the variable."""
        terms = row.terms
        if column in self._taken or column in self._in_nodes(terms):
            return None
        if not self.rows.reader.variables[column].is_continuous():
            return None
        found = Terms(float(terms.affine.values[terms.affine.columns == column].sum()))
        for weight, *pair in terms.all_products():
            own, other = sorted(pair, key=lambda form: column not in form.columns)
            if column in other.columns or (column in own.columns and len(own.columns) > 1):
                return None
            if column in own.columns:
                found.add(weight * own.values[0], Terms(other.offset, other.columns.tolist(), other.values.tolist()))
        return None if found.is_constant and not found.constant else found

    def _solved(self, row: Row, column: int, coefficient: Terms, side: float, sign: float) -> Any:
        """The value of the variable at which the row's body equals this side."""
        variables, form = self.rows.reader.variables, coefficient.affine
        rest = side - replace_expressions(row.body, {id(variables[column]): 0})
        if not coefficient.is_constant:
            top = self.rows.read(row.component, rest).terms
            self.divisors.append(Divisor(row.component, form, sign, top.affine if top.is_affine and not sign else None))
        return rest / sum(
            (v * variables[j] for j, v in zip(form.columns, form.values.tolist(), strict=True)), form.offset
        )

    def _is_fresh(self, rows: list[Row]) -> bool:
        """Whether the rows mention no variable defined in this round, which rules out cycles."""
        return all(self._mentions[id(row)].isdisjoint(self._found) for row in rows)

    def _by_equations(self) -> None:
        rows = self.rows.constraints
        uses = Counter(j for row in rows if len(self._mentions[id(row)]) > 1 for j in self._mentions[id(row)])
        linear = Counter(
            j for row in rows if row.terms.is_affine and len(row.terms.columns) > 1 for j in row.terms.columns
        )
        wanted = self._mentions[id(self.rows.objective)]
        for row in list(rows):
            if row.low != row.high or row.terms.is_affine or is_orthogonality(row) or not self._is_fresh([row]):
                continue
            options = {j: c for j in sorted(self._mentions[id(row)]) if (c := self._coefficient(row, j))}
            if options:
                variables = self.rows.reader.variables
                bounds = {j: sum(side is not None for side in variables[j].bounds) for j in options}
                j = min(
                    options, key=lambda j: (linear[j], j not in wanted, bounds[j], uses[j], not options[j].is_constant)
                )
                self._define(j, self._solved(row, j, options[j], row.low, 0.0), [row])

    def _by_inequalities(self) -> None:
        objective = self.rows.objective.terms
        nonlinear = self._in_products(objective) | self._in_nodes(objective)
        for column, weight in zip(objective.affine.columns.tolist(), objective.affine.values.tolist(), strict=True):
            rows = [row for row in self.rows.constraints if column in self._mentions.get(id(row), ())]
            if column not in nonlinear and self._is_fresh(rows) and not all(row.terms.is_affine for row in rows):
                self._epigraph(column, self.sign * weight, rows)

    def _epigraph(self, column: int, weight: float, rows: list[Row]) -> None:
        """In terms of u = ±t, which the objective pushes down: u is the largest of what the rows hold it above."""
        down, holding = math.copysign(1.0, weight), []
        for row in rows:
            two_sided = math.isfinite(row.low) and math.isfinite(row.high)
            if (c := self._coefficient(row, column)) is None or (two_sided and len(self._mentions[id(row)]) > 1):
                return
            rising = math.copysign(1.0, down * c.constant) if c.is_constant else 1.0 if math.isfinite(row.low) else -1.0
            if math.isfinite(side := row.low if rising > 0 else row.high):
                holding.append((row, c, side, rising * down))
        if all(row.terms.is_affine for row, *_ in holding):
            return
        variable = self.rows.reader.variables[column]
        own = self.rows.side(variable.lb, -math.inf) if down > 0 else -self.rows.side(variable.ub, math.inf)
        parts = [down * self._solved(row, column, c, side, sign) for row, c, side, sign in holding]
        least = max([own, *(part for part in parts if isinstance(part, float))])
        parts = [part for part in parts if not isinstance(part, float)]
        whole = down * _largest([*parts, least] if math.isfinite(least) else parts)
        self._define(column, whole, [row for row, *_ in holding if row.low == -math.inf or row.high == math.inf], down)
        objective = self.rows.objective
        if self._mentions[id(objective)] == {column}:  # the bound then only raises the objective's value
            self.floor = max(self.floor, abs(weight) * least + self.sign * objective.terms.constant)
            body = replace_expressions(objective.body, {id(variable): down * _largest(parts)})
            self.rows.objective = self.rows.read(objective.component, body)

    def _define(self, column: int, expression: Any, used: list[Row], down: float = 0.0) -> None:
        """`down` says which of the variable's bounds the expression keeps by itself."""
        variable, source = self.rows.reader.variables[column], next(r for r in used if not r.terms.is_affine).component
        self._found[column] = expression, source
        self.expressions.append((variable, expression))
        gone = set(map(id, used))
        self.rows.constraints[:] = [row for row in self.rows.constraints if id(row) not in gone]
        bounds = self.rows.read(source, variable, None if down > 0 else variable.lb, None if down < 0 else variable.ub)
        self.rows.constraints.append(bounds)

    def _substitute(self) -> None:
        variables = self.rows.reader.variables
        replacements: dict[int, Any] = {}
        for column, (expression, _) in reversed(self._found.items()):
            replacements[id(variables[column])] = replace_expressions(expression, replacements)

        def updated(row: Row) -> Row:
            columns = self._columns(row.terms)
            if not (defined := columns & self._found.keys()):
                return row
            new = self.rows.read(row.component, replace_expressions(row.body, replacements), row.low, row.high)
            new.is_bound = row.is_bound or (row.terms.is_affine and len(columns) == 1)
            new.sources = row.sources + [self._found[column][1] for column in defined]
            return new

        self.rows.objective = updated(self.rows.objective)
        self.rows.constraints[:] = map(updated, self.rows.constraints)


def is_orthogonality(row: Row) -> bool:
    """Whether the row compares a sum of products with zero."""
    terms = row.terms
    if terms.is_affine or terms.nodes or len(terms.affine.columns) or row.is_bound:
        return False
    return {row.low, row.high} - {-math.inf, math.inf} == {terms.constant}


def _largest(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else MaxExpression(tuple(parts))
