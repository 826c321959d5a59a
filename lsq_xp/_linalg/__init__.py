"""The least-squares problem, the chain of solvers that `solve` runs on it, and its derivatives."""
