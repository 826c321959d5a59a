"""Exponential growth and decay."""
