"""The least-squares problem, its operators and factors, its solvers, and their derivatives."""
