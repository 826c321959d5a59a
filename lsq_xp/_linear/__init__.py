"""Fits that are linear in their coefficients: `fit`, and the routes that solve it."""
