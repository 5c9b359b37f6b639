"""Rewrites of a Pyomo model: an exact one for ratios, and two relaxations of quadratics."""
