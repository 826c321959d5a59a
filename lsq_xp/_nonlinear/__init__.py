"""Fits that are not linear in their parameters, and the search for periods."""
