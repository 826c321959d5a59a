"""Traces a Python model into a graph of elementwise operations, and differentiates it."""
