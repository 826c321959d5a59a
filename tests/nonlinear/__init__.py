"""Nonlinear fits and the search for periods."""
