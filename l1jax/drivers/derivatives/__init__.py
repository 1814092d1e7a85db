"""Derivatives of the exact solution, from its optimality conditions."""
