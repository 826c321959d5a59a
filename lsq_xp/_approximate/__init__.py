"""Least-squares approximation of functions on an interval."""
