"""Factorisations of stacks of matrices, and the solvers built on them."""
