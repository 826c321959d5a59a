"""Choosing the degree of a polynomial for each signal."""
